"""A lab that the first release ran opens with every value, its placement and its daemons' state."""

import json
import pickle
import random
import subprocess
import time
from contextlib import ExitStack, contextmanager

import psutil
import pytest

from distcache import DistCacheError
from distcache.core.protocol.messages import AgentConfig, ShimConfig
from distcache.core.runtime.persisted_config import ConfigFile
from support import labs, release
from support.labs import eventually
from support.release import CURRENT, lost

pytestmark = [pytest.mark.release, pytest.mark.lab]

GROWN = labs.SMALL.replace("rack2, servers: 1", "rack2, servers: 2")
_bytes = random.Random(1).randbytes
# Sizes on both sides of one slot, of the widest cached value and of one datagram, and the largest of all.
VALUES = {b"size:%d" % size: _bytes(size) for size in (0, 1, 128, 129, 512, 513, 20_000, 1 << 20)}
VALUES |= {b"key:%d" % number: _bytes(30) for number in range(150)}
VALUES |= {b"\x00\xff binary\r\n": b"\x00", b"k" * 1024: b"the longest key"}
EXPIRING = {b"expiring:%d" % number: _bytes(30) for number in range(20)}
EXPECTED = VALUES | EXPIRING | {b"counter": b"42", b"float": b"1.5", b"deleted": None, b"expired": None}
DEADLINE_MS = int(time.time() + 86_400) * 1000
STORE = """
import pickle, sys
from distcache import Client
values, expiring, deadline = pickle.load(open("values.pickle", "rb"))
with Client(sys.argv[1], timeout=60) as client:
    client.mset({**values, "deleted": "soon"})
    for key, value in expiring.items():
        client.set(key, value, pxat=deadline)
    client.set("expired", "soon", px=500)
    client.incr("counter", 40), client.incr("counter", 2), client.incrbyfloat("float", 1.5)
    client.delete("deleted")
"""
# The release's own reader says whether two state files hold the same configuration.
SAME_CONFIGURATION = """
import pathlib, sys
from distcache.core import memory, messages
for kind, *files in zip(*[iter(sys.argv[1:])] * 3):
    original, copy = (memory.FileMemory(pathlib.Path(file), getattr(messages, kind)).load() for file in files)
    print(original is not None and original == copy)
"""


@contextmanager
def used_lab(first_release, folder, *flags):
    """Yield a lab of the release that has stored the values, grown by a server and drained a spine."""
    with release.running(first_release, folder, labs.SMALL, *flags) as lab:
        (folder / "values.pickle").write_bytes(pickle.dumps((VALUES, EXPIRING, DEADLINE_MS)))
        first_release.run("-c", STORE, lab.service, cwd=folder)
        lab.up(topology=GROWN)
        eventually(lambda: not state_of(lab)["moves"], 120)
        lab.run("switch", "drain", "spine2")
        lab.up()
        assert len(set(state_of(lab)["server_buckets"])) == 3
        assert {psutil.Process(node["pid"]).cmdline()[0] for node in lab.nodes("shim")} == {
            str(first_release.python)
        }
        yield lab


def state_of(lab):
    """Return the leading controller's state, once there is a leader that has one."""

    def ask():
        for node in lab.nodes("controller"):
            try:
                return json.loads(lab.call(node["name"], "state"))
            except DistCacheError:
                continue
        return None

    return eventually(ask, 120)


def placement_of(lab):
    state = state_of(lab)
    return {name: state[name] for name in ("cluster", "server_buckets")}


def keys_by_store(lab):
    """Return the keys that each Redis has, of those that should exist."""
    return [
        {key for key in store.scan_iter(count=1000) if EXPECTED.get(key) is not None}
        for store in lab.stores()
    ]


def assert_values_intact(lab):
    with lab.client(timeout=60) as client:
        assert [key for key, value in EXPECTED.items() if client.get(key) != value] == []
        assert client.pttl(b"size:1") == -1
        for key in EXPIRING:
            before, left, after = time.time(), client.pttl(key), time.time()
            # A migration carries a key's deadline over, to the millisecond or so.
            assert before * 1000 - 1000 <= DEADLINE_MS - left <= after * 1000 + 1000


def assert_takes_writes(lab):
    """Check that the release's keys get cached, and that writes then reach their copies."""
    with lab.client(timeout=60) as client:

        def switches_answer():
            before = client.stats().server_reads
            client.mget([b"key:1", b"counter"] * 50)
            return client.stats().server_reads == before

        eventually(switches_answer)
        assert client.set(b"key:1", b"new") and client.incr(b"counter") == 43
        assert client.mget([b"key:1", b"counter"] * 20) == [b"new", b"43"] * 20


def assert_state_files_intact(first_release, lab):
    arguments = []
    for role, kind in (("agent", AgentConfig), ("shim", ShimConfig)):
        for node in lab.nodes(role):
            original, copy = lab.folder / f".distcache/lab/run/{node['name']}.json", lab.folder / node["name"]
            ConfigFile(copy, kind).save(ConfigFile(original, kind).load())
            arguments += [kind.__name__, original, copy]
    assert first_release.run("-c", SAME_CONFIGURATION, *arguments).stdout.split() == ["True"] * 8


@contextmanager
def on_current_code(commands, folder):
    """Run these command lines of the release's daemons with our Python. None may end by itself."""
    with ExitStack() as stack:
        daemons = []
        for _, *arguments in commands:
            daemons.append(stack.enter_context(subprocess.Popen([CURRENT.python, *arguments], cwd=folder)))
            stack.callback(daemons[-1].kill)
        yield
        assert [daemon.args for daemon in daemons if daemon.poll() is not None] == []


def test_a_stopped_lab_starts_with_its_keys_where_they_were(first_release, tmp_path):
    with used_lab(first_release, tmp_path) as old:
        placement, keys = placement_of(old), keys_by_store(old)
        assert all(keys) and sum(map(len, keys)) == len(EXPECTED) - 2
        old.run("lab", "down")

        new = release.Lab(CURRENT, tmp_path).up("--port", "0", topology=GROWN)
        assert new.status["healthy"]
        assert placement_of(new) == placement and keys_by_store(new) == keys
        assert_values_intact(new)
        assert_takes_writes(new)


@pytest.mark.parametrize(
    "flags", [(), ("--store", "memcached", "--controllers", "2")], ids=["redis-file", "memcached-etcd"]
)
def test_a_running_lab_is_taken_over_and_its_daemons_restart_from_their_state(first_release, tmp_path, flags):
    with used_lab(first_release, tmp_path, *flags) as old:
        state = state_of(old)
        new = release.Lab(CURRENT, tmp_path).up()
        assert new.status["nodes"] == old.status["nodes"] and new.status["drained"] == ["spine2"]
        assert_values_intact(new)

        commands = {}
        for role in ("controller", "agent", "shim"):
            commands[role] = [psutil.Process(node["pid"]).cmdline() for node in new.nodes(role)]
            for node in new.nodes(role):
                new.kill(node["name"])
        assert_state_files_intact(first_release, new)
        if "--controllers" in flags:
            # Only etcd has the state then.
            (tmp_path / ".distcache/lab/data/1/controller.json").unlink()
        with on_current_code(commands["agent"], tmp_path):
            # With no controller, the agents and shims have only their state files to go by.
            with on_current_code(commands["shim"], tmp_path):
                assert_values_intact(new)
            # With no shim, a controller cannot learn the placement anywhere but from its stored state.
            with on_current_code(commands["controller"], tmp_path):
                lasting = ("cluster", "topology", "server_buckets", "leaves", "moves")
                assert lost({name: state[name] for name in lasting}, restored := state_of(new)) == []
                assert restored["epoch"] >= state["epoch"] and restored["spines"]["spine2"]["drained"]

        new.up()
        assert new.status["healthy"] and new.status["drained"] == ["spine2"]
        assert placement_of(new)["server_buckets"] == state["server_buckets"]
        assert_values_intact(new)
        assert_takes_writes(new)
