"""examples/cache-nodes.yaml as a lab, with proxies that have client leaves of their own."""

import asyncio
import json
import random
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import psutil
import pytest
import redis

from distcache import Client, RequestTimeoutError, UnavailableError
from distcache.clients.stats import hits_between, reads_between
from distcache.core.runtime import tunnel_keys
from distcache.lab import status
from distcache.lab.record import LabRecord
from support import labs, proxies, release, stores
from support.labs import eventually

pytestmark = [pytest.mark.process, pytest.mark.switch]

EXAMPLE = (Path(__file__).parents[2] / "examples/cache-nodes.yaml").read_text()
UPPER, LOWER = ("upper1", "upper2"), ("lower1", "lower2")


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with labs.running(tmp_path_factory.mktemp("lab"), EXAMPLE) as lab:
        lab.record = LabRecord.require(lab.folder / ".distcache/lab")
        yield lab


@pytest.fixture(scope="module")
def proxy(lab):
    """The address and the process of a proxy that is given nothing but the lab."""
    with proxies.running(None, "--dir", lab.record.folder, "--timeout", "30") as (address, process, _):
        yield address, process


def application(address):
    return redis.Redis(*address)


def sources(address, key, reads=100):
    """Read a key, and return who has answered."""
    before = proxies.counters(address)
    with proxies.Raw(address) as ask:
        for _ in range(reads):
            ask("GET", key)
    counts = proxies.counters(address) - before
    return {name for name in ("spine_hits", "leaf_hits", "server_reads") if counts[name]}


def heat(address, key):
    eventually(lambda: sources(address, key) == {"spine_hits", "leaf_hits"}, 60)


def upper_packets(lab):
    return sum(lab.call(f"agent-{name}", "counters")["packets"] for name in UPPER)


def test_both_layers_answer_a_long_value_that_expires_and_follow_a_write(proxy):
    app, value = application(proxy[0]), b"v" * 1000
    app.set("wide", value, ex=600)
    heat(proxy[0], "wide")
    assert app.get("wide") == value
    for number in range(20):
        app.set("wide", value := b"%1000d" % number, ex=600)
        assert [app.get("wide") for _ in range(4)] == [value] * 4
    app.set("long", value := bytes(range(256)) * 4096)
    assert app.get("long") == value


def test_a_node_answers_a_value_of_every_length_in_one_round_trip(lab):
    def is_hit(value):
        before = client.stats()
        assert client.get("length") == value
        return hits_between(before, after := client.stats()) == reads_between(before, after) == 1

    with lab.client(timeout=30) as client:
        lab.heat(client, "length")
        for length in range(1009):
            # Every other value expires, up to the longest that may.
            expiry = {"ex": 600} if length <= 1000 and length % 2 == 0 else {}
            client.set("length", value := random.Random(length).randbytes(length), **expiry)
            eventually(partial(is_hit, value))
    assert lab.total("shim", "part_reads") == 0


@pytest.mark.parametrize(
    ("length", "expiry", "limit"), [(1009, None, "1008"), (1001, 600, "1000 of one that expires")]
)
def test_explain_gives_the_nodes_limit(lab, length, expiry, limit):
    with lab.client(timeout=30) as client:
        client.set("too long", bytes(length), ex=expiry)
    places = json.loads(lab.run("explain", "too long", "--json").stdout)["places"]
    assert {place["reason"] for place in places} == {
        f"the value has {length} bytes, and switches serve at most {limit}"
    }


@pytest.mark.release
def test_a_released_client_reads_the_longest_values_from_the_nodes(lab, tmp_path_factory):
    with lab.client(timeout=30) as client:
        client.set("1008", b"v" * 1008)
        client.set("1000", b"v" * 1000, ex=600)
        lab.heat(client, "1008", "1000")
    program = f"""
from distcache import Client
with Client("{lab.service}", timeout=30) as client:
    print([client.get(key) == b"v" * int(key) for key in ("1008", "1000")], client.stats().server_reads)
"""
    assert release.installed(tmp_path_factory).run("-c", program).stdout == "[True, True] 0\n"


def test_writes_and_misses_bypass_the_upper_layer(lab, proxy):
    app, keys = application(proxy[0]), [f"cold:{number}" for number in range(320)]
    before = upper_packets(lab)
    assert all(app.set(key, key) for key in keys)
    assert upper_packets(lab) == before
    assert all(app.get(key) == key.encode() for key in keys)
    # At most one in 16 is sent up, so that the upper layer can find hot keys.
    assert 0 < upper_packets(lab) - before < len(keys) / 5


def test_proxies_come_and_go_without_a_new_epoch_and_see_each_others_writes(lab, proxy):
    before = lab.call("controller", "status")
    replicas = ",".join([lab.node("controller")["address"]] * 2)
    flags = ("--controllers", replicas, "--tunnel-key", lab.record.tunnel_key)
    with proxies.proxy(None, *flags, "--timeout", "30") as second:
        eventually(lambda: "client leaves with a lease: 3" in lab.run("switch", "status").stdout)

        def follows(number):
            key, ends = f"shared:{number}", [application(proxy[0]), application(second)]
            for version in range(60):
                ends[version % 2].set(key, version)
                assert [int(end.get(key)) for end in ends * 2] == [version] * 4

        with ThreadPoolExecutor(4) as pool:
            list(pool.map(follows, range(4)))
        assert proxies.counters(second)["leaf_hits"] > 0
    eventually(lambda: lab.call("controller", "status").leases == 2)
    assert lab.call("controller", "status").epoch == before.epoch


def test_only_the_proxy_can_use_its_client_leaf(proxy):
    ports = [one.laddr.port for one in psutil.Process(proxy[1].pid).net_connections("udp")]
    # The leaf's port and its tunnels', Python's and the read thread's.
    assert len(ports) == 4
    for port in ports:
        with (
            Client(f"127.0.0.1:{port}", timeout=0.3) as client,
            pytest.raises((UnavailableError, RequestTimeoutError)),
        ):
            client.get("wide")


def test_a_proxy_with_another_key_says_so_and_waits_for_the_right_one(lab, tmp_path):
    (key := tmp_path / "tunnel.key").write_text(tunnel_keys.generate())
    command = (*labs.COMMAND, "proxy", "--dir", lab.record.folder, "--tunnel-key", key, "--listen")
    with (
        stores.free_address() as address,
        subprocess.Popen([*command, str(address)], stderr=subprocess.PIPE, text=True) as process,
    ):
        try:
            news = (line for line in process.stderr if "Serving" in line or "no answer" in line)
            assert "have the key of --tunnel-key" in next(news)
            assert lab.call("agent-lower1", "counters")["dropped_unauthenticated"] > 0
            key.write_bytes(lab.record.tunnel_key.read_bytes())
            assert any("Serving" in line for line in news)
        finally:
            process.terminate()


def test_a_frozen_proxy_neither_holds_up_a_fence_nor_reads_from_the_fenced_node(lab, proxy):
    address, process = proxy
    application(address).set("fenced", "old")
    heat(address, "fenced")
    (node,) = set(lab.holders(b"fenced")).intersection(UPPER)
    with proxies.Raw(address) as ask, lab.client(timeout=30) as writer:
        assert ask("PING") == b"+PONG\r\n"
        process.send_signal(signal.SIGSTOP)
        try:
            # The node keeps its copy, and its tunnel to the proxy.
            lab.kill(f"agent-{node}")
            for leaf in LOWER:
                asyncio.run(status.switches(lab.record, 30).set_cable(leaf, node, False))
            eventually(
                lambda: {s.name: s.phase for s in lab.call("controller", "status").spines}[node] == "out"
            )
            writer.set("fenced", "new")
            lab.kill("controller")
        finally:
            process.send_signal(signal.SIGCONT)
        assert {ask("GET", "fenced") for _ in range(200)} == {b"$3\r\nnew\r\n"}
    eventually(lambda: sources(address, "fenced") == {"leaf_hits"})
    # The renewal that was waiting has brought a lease for the new epoch, which outlasts the old by a moment.
    eventually(lambda: proxies.counters(address)["lease"] == 0)
    lab.up()
    heat(address, "fenced")


def test_the_lab_follows_its_key_file_and_a_removed_node_can_return(lab, proxy):
    app, logs = application(proxy[0]), lab.record.folder / "logs"
    lab.record.tunnel_key.write_text(tunnel_keys.generate())
    # The four shims, and the process of the switches.
    eventually(lambda: sum("tunnel keys: took" in log.read_text() for log in logs.iterdir()) == 5)
    app.set("rekeyed", "value")
    lab.up(topology=EXAMPLE.replace("  - {name: upper2}\n", ""))
    lab.up(topology=EXAMPLE)
    assert app.get("rekeyed") == b"value"


def test_a_proxy_follows_the_keys_to_a_new_lower_node(lab, proxy):
    app, keys = application(proxy[0]), [f"moved:{number}" for number in range(100)]
    app.mset({key: key for key in keys})
    lab.up(topology=EXAMPLE + "  - {name: lower3, servers: 1, cores: 2}\n")
    assert [app.get(key).decode() for key in keys] == keys
    assert all(store.keys("moved:*") for store in lab.stores())


@pytest.mark.parametrize(
    ("arguments", "error"),
    [
        (("lab", "up", "topology.yaml", "--netns", "--dir", "other"), "this topology has tunnels"),
        (("proxy", "--service", "127.0.0.1:1", "--controller", "127.0.0.1:1"), "add --tunnel-key"),
        (("proxy", "--tunnel-key", "topology.yaml"), "topology.yaml"),
    ],
)
def test_a_refusal_names_its_cause(lab, arguments, error):
    assert error in lab.run(*arguments, status=1).stderr
