"""Wide, long and expiring values, end to end."""

import json
import random
import time

import pytest

from distcache import CommandError
from distcache.clients.exchange import Exchange, Identity
from distcache.clients.requests import Request
from distcache.core.protocol import wire
from distcache.core.protocol.wire import Op
from support.labs import eventually

pytestmark = pytest.mark.lab


def test_the_clients_commands(client):
    assert client.set("ops", 5 * "7", nx=True) and not client.setnx("ops", "x")
    assert (client.incr("ops", 3), client.decr("ops"), client.incrbyfloat("ops", 0.5)) == (
        77780,
        77779,
        77779.5,
    )
    assert (client.append("ops", "x"), client.strlen("ops"), client.exists("ops")) == (8, 8, True)
    with pytest.raises(CommandError, match="not an integer"):
        client.incr("ops")
    assert client.expire("ops", 1000) and not client.pexpire("ops", 5, gt=True)
    assert 900 < client.ttl("ops") <= 1000 and client.persist("ops") and client.pttl("ops") == -1
    client.mset({"ops": "a", "ops:2": "b"})
    assert (client.getdel("ops"), client.execute("GETSET", "ops:2", "c"), client.ttl("ops")) == (
        b"a",
        b"b",
        -2,
    )


@pytest.mark.parametrize("size", [120, 512])
def test_a_key_that_expires_is_cached_until_then_and_no_longer(lab, client, size):
    key, value = f"expiring:{size}", b"m" * size
    client.set(key, value, ex=1000)
    lab.heat(client, key)
    client.pexpireat(key, deadline := int(time.time() * 1000) + 700)
    while (began := time.time() * 1000) < deadline + 200:
        found = client.get(key)
        assert found in (value, None)
        assert found is None or began <= deadline + 1
        assert found is not None or time.time() * 1000 >= deadline
    lab.heat(client, key)


def test_a_long_value_is_never_torn_when_datagrams_are_lost(lab, client):
    rng, values = random.Random(1), [bytes([n]) * wire.MAX_VALUE for n in range(4)]

    def lossily(request):
        """Another client overwrites the key halfway through."""
        exchange, sent = Exchange(Identity(), [request], lab.service, 120, 0.005), 0
        with client._pool.exchange([]) as (lane, _):
            while not exchange.finished:
                for datagram in exchange.poll(time.monotonic()):
                    if (sent := sent + 1) == 60:
                        client.set("torn", rng.choice(values[2:]))
                    if rng.random() > 0.1:
                        lane.socket.send(datagram)
                time.sleep(0.0005)
                lane.drain(exchange)
        return exchange.results[0]

    for value in values[:2]:
        lossily(Request(Op.SET, b"torn", value))
        assert lossily(Request(Op.GET, b"torn")) == value
        assert eventually(lambda: client.get("torn")) in values[2:]


def test_load_runs_a_workload_at_its_real_size_and_leaves_no_key(lab, tmp_path):
    (file := tmp_path / "workload").write_text(
        "recordcount=200\nrequestdistribution=zipfian\nfieldcount=3\nfieldlength=100\n"
    )
    found = json.loads(lab.run("load", "--ycsb", file, "--requests", "6000", "--json").stdout)
    assert (found["value_bytes"], found["wrong"], found["failed"]) == (300, 0, 0) and found["hit_ratio"] > 0
    assert [store.keys("~*") for store in lab.stores()] == [[], []]
