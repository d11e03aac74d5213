"""Labs for tests, driven through the command line as a user would."""

import asyncio
import json
import os
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import psutil
import redis

from distcache import Client, UnavailableError
from distcache.core.protocol.keys import digest_of
from distcache.core.protocol.services import AGENT, CONTROLLER, SHIM
from distcache.core.runtime import processes, rpc
from distcache.core.runtime.tcp import Tcp
from distcache.lab import planning
from support.programs import require

SERVICES = {"agent": AGENT, "shim": SHIM, "controller": CONTROLLER}
COMMAND = [sys.executable, "-m", "distcache"]
DEFAULT = planning.DEFAULT_TOPOLOGY
SMALL = """
version: 1
spines: 2
leaves:
  - {name: rack1, servers: 1}
  - {name: rack2, servers: 1}
  - {name: edge, clients: 1}
"""
FOUR_SERVERS = SMALL.replace("servers: 1", "servers: 2")
WITH_TAGS = FOUR_SERVERS + "hash_tags: true\n"
THREE_LAYERS = """
version: 1
spines: [{name: second}, {name: third, layer: 3}]
leaves: [{name: rack, servers: 1}, {name: edge, clients: 1}]
"""
TINY = "version: 1\nspines: 1\nleaves: [{name: rack, servers: 1, clients: 1}]\n"
_NEEDS_OF_FLAGS = {"--controllers": ["etcd"], "--netns": ["root", "ip"], "memcached": ["memcached"]}


def distcache(*arguments, cwd=None, env=None, status=0):
    """Run a command, which has to end with `status` and without a traceback."""
    ours = {name: value for name, value in os.environ.items() if not name.startswith("DISTCACHE_")}
    result = subprocess.run(
        [*COMMAND, *map(os.fspath, arguments)],
        cwd=cwd,
        env={**ours, **(env or {})},
        capture_output=True,
        text=True,
        errors="surrogateescape",
        timeout=540,
    )
    assert result.returncode == status, result.stdout + result.stderr
    assert "Traceback" not in result.stderr
    return result


def report(cluster, *arguments, **options):
    """Return what a command prints with --json, on a lab or on a deployment's machines."""
    return json.loads(cluster.run(*arguments, "--json", **options).stdout)


def eventually(condition, seconds=30):
    """Poll `condition`, and return its first true result."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"still false after {seconds} s"
        time.sleep(0.01)
    return result


def working_in(folder):
    """Return the live processes whose working directory is under `folder`, as all of a lab's are."""
    found = psutil.process_iter(["cwd", "status"])
    return [
        p for p in found if (p.info["cwd"] or "").startswith(str(folder)) and p.info["status"] != "zombie"
    ]


class Lab:
    """A lab in a folder, with the status that its last `up` printed."""

    def __init__(self, folder):
        self.folder = folder
        self.status = None

    def run(self, *arguments, **options):
        return distcache(*arguments, cwd=self.folder, **options)

    def up(self, *flags, topology=None, **options):
        require(*(name for flag in flags for name in _NEEDS_OF_FLAGS.get(flag, ())))
        if topology is not None:
            (self.folder / "topology.yaml").write_text(topology)
            flags = ("topology.yaml", *flags)
        self.status = json.loads(self.run("lab", "up", "--json", *flags, **options).stdout)
        return self

    @property
    def service(self):
        return self.status["service"]

    def client(self, **options):
        return Client(self.service, **options)

    def nodes(self, role):
        return [node for node in self.status["nodes"] if node["role"] == role]

    def node(self, name):
        return next(node for node in self.status["nodes"] if node["name"] == name)

    def kill(self, name):
        process = processes.Process.of(self.node(name)["pid"])
        assert process.alive, f"{name} is not running"
        assert not processes.kill([process], 30)

    def call(self, name, method, *arguments):
        node = self.node(name)
        return asyncio.run(
            getattr(rpc.stub(Tcp(), SERVICES[node["role"]], node["address"]), method)(*arguments)
        )

    def answer(self, name, method):
        """Return the call's result, or None while the daemon is not there."""
        with suppress(UnavailableError):
            return self.call(name, method)

    def total(self, role, counter):
        return sum(self.call(node["name"], "counters").get(counter, 0) for node in self.nodes(role))

    def holders(self, key):
        """Return the switches that have a table entry for the key."""
        names = [
            node["name"] for node in self.nodes("agent") if "keys" in self.call(node["name"], "counters")
        ]
        return [
            name.removeprefix("agent-") for name in names if self.call(name, "holds", [digest_of(key)])[0]
        ]

    def stores(self):
        return [redis.Redis.from_url(f"redis://{node['address']}") for node in self.nodes("store")]

    def lookups(self):
        """Return how many key lookups the stores have served, by Redis's own statistics."""
        stats = [store.info("stats") for store in self.stores()]
        return sum(s["keyspace_hits"] + s["keyspace_misses"] for s in stats)

    def heat(self, client, *keys):
        """Read the keys until both layers answer them, and no server does."""

        def cached():
            before = client.stats()
            client.mget(keys * (100 // len(keys) + 2))
            after = client.stats()
            both = after.spine_hits > before.spine_hits and after.leaf_hits > before.leaf_hits
            return both and after.server_reads == before.server_reads

        eventually(cached)


@contextmanager
def running(folder, topology=SMALL, *flags, **options):
    """Run a lab on a port of its own during the block."""
    lab = Lab(folder)
    try:
        yield lab.up("--port", "0", *flags, topology=topology, **options)
    finally:
        lab.run("lab", "down")
