"""A lab with three layers, over cables and over tunnels."""

import itertools
import json
import socket

import pytest

from distcache.core.address import Address
from distcache.core.protocol import wire
from distcache.core.protocol.keys import digest_of
from distcache.core.protocol.wire import Copy, Op
from support import proxies
from support.labs import THREE_LAYERS, eventually, running

pytestmark = pytest.mark.lab

KEY = b"hot"
# The spines, by their node numbers, which a reply has at this offset.
SPINES, VIA = ("second", "third"), 44


def read_until_answered_by(lab, value, switches):
    """Read the key until each of these switches has answered. Every answer must be this value."""
    sequence, answered = itertools.count(1), set()
    with socket.socket(type=socket.SOCK_DGRAM) as sender:
        sender.settimeout(30)
        sender.connect(Address.parse(lab.service))

        def read():
            sender.send(wire.request(Op.GET, 1, next(sequence), digest_of(KEY), KEY, b""))
            reply = wire.decode(datagram := sender.recv(9000))
            assert reply.value == value
            if reply.copy != Copy.SERVER:
                answered.add("rack" if reply.copy == Copy.LEAF else SPINES[datagram[VIA]])

        eventually(lambda: [read() for _ in range(50)] and answered == switches, 60)


def shown(lab, *command):
    return " ".join(lab.run(*command).stdout.split())


@pytest.fixture
def lab(links, tmp_path):
    """A lab in which three copies have followed a write."""
    with running(tmp_path, f"{THREE_LAYERS}links: {links}\n") as lab, lab.client(timeout=20) as client:
        for value in (b"first", b"second"):
            client.set(KEY, value)
            read_until_answered_by(lab, value, {"rack", *SPINES})
        yield lab


@pytest.mark.parametrize("links", ["cables"])
def test_the_commands_show_the_layers_and_one_layer_can_go(lab):
    places = json.loads(lab.run("explain", "hot", "--json").stdout)["places"]
    assert {place["switch"]: place["layer"] for place in places} == {"rack": 1, "second": 2, "third": 3}
    assert "third layer" in shown(lab, "top", "--interval", "0.1")
    assert "Its spines are second and, in the third layer, third." in shown(lab, "trace", "get", "hot")
    lab.run("switch", "drain", "second")
    assert "third 3 serving" in shown(lab, "switch", "status")
    with lab.client(timeout=20) as client:
        client.set(KEY, b"last")
    read_until_answered_by(lab, b"last", {"rack", "third"})


@pytest.mark.parametrize("links", ["tunnels"])
def test_a_proxys_own_client_leaf_reads_from_the_third_layer(lab):
    def packets():
        return lab.call("agent-third", "counters")["packets"]

    folder = lab.folder / ".distcache/lab"
    with proxies.running(None, "--dir", folder) as (address, _, _), proxies.Raw(address) as ask:
        before = packets()
        eventually(lambda: ask("GET", "hot") and packets() > before + 20)
