"""The appliance's program on the software switch, frame by frame, as its agent sets it up."""

import socket
import struct

import pytest

from distcache.agents import cache, drops, replies
from distcache.agents.agent import Agent
from distcache.agents.cache_manager import slot_generations
from distcache.agents.ports import Ports
from distcache.control import growth, plan
from distcache.core import topology
from distcache.core.protocol import wire
from distcache.core.protocol.keys import digest_of
from distcache.core.protocol.slots import NODE_SLOT_BYTES
from distcache.core.protocol.wire import InvalidationPath, Op
from distcache.tofino import software_fabric
from distcache.tofino.soft import Fabric
from distcache.tofino.soft.bfrt import LocalDriver
from support.soft_p4 import udp_frame

pytestmark = pytest.mark.switch

TOPOLOGY = """
version: 1
links: tunnels
spines:
  - name: chip
    mac: 02:00:00:00:00:aa
    agent: 127.0.0.1:1
    tunnel: 192.0.2.1:7900
    appliance: {port: 2/0, speed: 100G, fec: rs, gateway_mac: 02:00:00:00:00:bb}
leaves:
  - {name: lower1, tunnel: 198.51.100.1:7901, servers: [{address: 198.18.1.1}]}
  - {name: lower2, tunnel: 198.51.100.2:7902, servers: [{address: 198.18.1.2}]}
  - {name: edge, clients: [{address: 198.18.2.1}]}
"""
OWN, MAC, GATEWAY = ("192.0.2.1", 7900), bytes.fromhex("0200000000aa"), bytes.fromhex("0200000000bb")
LOWER1, LOWER2, READER = ("198.51.100.1", 7901), ("198.51.100.2", 7902), ("203.0.113.9", 40000)
SERVER1, SERVER2, CLIENT, SERVICE = "198.18.1.1", "198.18.1.2", "198.18.2.1", "198.18.0.1"
KEY, GENERATION = b"key", 7
PATH = InvalidationPath(0, 0, 0, GENERATION)
ETHERNET, INNER = 14, 54


def wrapped(sender, source, destination, payload, target=OWN, header=b"\1\1" + bytes(10)):
    """Return the frame of an unprotected datagram. Like a host's, it has an outer UDP checksum."""
    inner = udp_frame((source, wire.SERVICE_PORT), (destination, wire.SERVICE_PORT), payload)[ETHERNET:]
    return udp_frame(sender, target, header + inner, summed=True)


def request(op=Op.GET):
    """Return a request as a client leaf sends it up."""
    fabric = wire.reply_route(socket.inet_aton(CLIENT), 0, 0)
    return wire.encode(wire.Packet(op, 0, wire.Copy.SPINE, 5, 1, digest_of(KEY), fabric, KEY, b""))


def replacement(version, value):
    stamp = wire.valid_stamp(version, value)
    return wire.replacement(digest_of(KEY), stamp, PATH, value.ljust(NODE_SLOT_BYTES, b"\0"))


class Appliance:
    def __init__(self, fabric, layout):
        self.fabric, (spine,) = fabric, layout.spines
        self.switch = fabric.add_switch("chip", software_fabric.program_of(spine, layout))
        self.driver, self.port = LocalDriver(self.switch), software_fabric.device_port(self.switch, "2/0")
        Agent(
            self.driver,
            plan.Planner(growth.initial_state("ours", layout)).agent(spine),
            slot_generations(0),
            0.0,
        )
        cache.add(self.driver, [cache.TableEntry(0, digest_of(KEY), 3, GENERATION)])

    def send(self, frame):
        """Check the headers of what comes out, and return its outer destination and its packet."""
        self.switch.inject(self.port, frame)
        if not (emitted := self.fabric.collect()):
            return None
        (out,) = emitted
        target = socket.inet_ntoa(out.frame[30:34]), struct.unpack("!H", out.frame[36:38])[0]
        inner = out.frame[INNER:]
        expected = udp_frame(OWN, target, b"\1\1\0\0" + MAC + b"\0\0" + inner)
        assert (out.port, out.frame) == (self.port, GATEWAY + MAC + expected[12:])
        assert struct.unpack("!H", inner[2:4]) == (len(inner),)
        return target, wire.decode(inner[28:])

    def fill(self, version, value):
        return self.send(wrapped(LOWER1, SERVER1, SERVICE, replacement(version, value)))

    def read(self):
        return self.send(wrapped(READER, CLIENT, SERVER2, request()))

    def drops(self):
        return {reason: count for reason, count in drops.read(self.driver).items() if count}


@pytest.fixture
def appliance():
    with Fabric(virtual_time=True) as fabric:
        yield Appliance(fabric, topology.parse(TOPOLOGY))


def test_a_miss_goes_on_to_the_lower_node_of_its_server(appliance):
    target, packet = appliance.read()
    assert (target, packet.op, packet.key) == (LOWER2, Op.GET, KEY)
    assert replies.hits(appliance.driver) == 0


@pytest.mark.parametrize(("chip", "width"), [("tofino", 128), ("tofino2", 256)])
def test_a_hit_goes_back_to_whoever_sent_the_read(chip, width):
    layout = topology.parse(
        TOPOLOGY.replace("name: chip", f"name: chip\n    chip: {chip}") + f"value_bytes: {width}"
    )
    with Fabric(virtual_time=True) as fabric:
        appliance = Appliance(fabric, layout)
        for length in range(width + 1):
            value = bytes(range(length))
            target, back = appliance.fill(length + 1, value)
            # The lower node takes its own copy from this packet, so all the padding must return.
            assert (target, back.op, back.value[12:]) == (
                LOWER1,
                Op.INSTALL,
                value.ljust(NODE_SLOT_BYTES, b"\0"),
            )
            target, reply = appliance.read()
            assert (target, reply.op, reply.value, reply.key) == (READER, Op.REPLY, value, KEY)
        assert replies.hits(appliance.driver) == width + 1


def test_an_invalidation_is_acknowledged_and_ends_the_hits(appliance):
    appliance.fill(1, b"old")
    invalidation = wire.coherence(digest_of(KEY), wire.invalid_stamp(2), PATH)
    target, back = appliance.send(wrapped(LOWER1, SERVER1, SERVICE, invalidation))
    assert (target, back.op) == (LOWER1, Op.ACK)
    assert appliance.read()[0] == LOWER2


def damaged(frame, offset, mask):
    return frame[:offset] + bytes([frame[offset] ^ mask]) + frame[offset + 1 :]


def fragment(frame):
    """Set More Fragments, and take as much off the identification, which keeps the checksum right."""
    return frame[:18] + struct.pack("!HH", 0xFFFF - 0x2000, 0x6000) + frame[22:]


NEW = (SERVER1, SERVICE, replacement(2, b"new"))
REFUSED = {
    "an update from a reader": (wrapped(READER, *NEW), "forbidden"),
    "an update from another port of a lower node": (wrapped((LOWER1[0], 7902), *NEW), "forbidden"),
    "an invalidation from a reader": (
        wrapped(READER, SERVER1, SERVICE, wire.coherence(digest_of(KEY), wire.invalid_stamp(2), PATH)),
        "forbidden",
    ),
    "an update for another address": (wrapped(LOWER1, *NEW, target=("192.0.2.2", 7900)), "forbidden"),
    "a read for another port": (wrapped(READER, CLIENT, SERVER1, request(), (OWN[0], 53)), "forbidden"),
    "a write": (wrapped(READER, CLIENT, SERVER1, request(Op.SET)), "forbidden"),
    "a reply": (wrapped(LOWER1, SERVER1, CLIENT, request(Op.REPLY)), "forbidden"),
    "other inner traffic": (damaged(wrapped(LOWER1, *NEW), INNER + 23, 1), "forbidden"),
    "a wrong outer checksum": (damaged(wrapped(LOWER1, *NEW), 24, 1), "malformed"),
    "a wrong inner checksum": (damaged(wrapped(LOWER1, *NEW), INNER + 10, 1), "malformed"),
    "an update that is cut short": (wrapped(LOWER1, *NEW)[:200], "malformed"),
    "an outer fragment": (fragment(wrapped(LOWER1, *NEW)), "unsupported"),
    "another version": (wrapped(LOWER1, *NEW, header=b"\2\1" + bytes(10)), "unsupported"),
    "a tunnel's fragment": (wrapped(LOWER1, *NEW, header=b"\1\1\0\1" + bytes(8)), "unsupported"),
    "a protected datagram": (wrapped(LOWER1, *NEW, header=b"\1\1" + bytes(9) + b"\1"), "unsupported"),
    "ARP": (b"\xff" * 6 + GATEWAY + b"\x08\x06" + bytes(46), "unsupported"),
    "a read for no server": (wrapped(READER, CLIENT, CLIENT, damaged(request(), 20, 1)), "no_route"),
}


@pytest.mark.parametrize(("frame", "reason"), REFUSED.values(), ids=REFUSED)
def test_the_rest_is_dropped_and_counted_and_leaves_the_cache_alone(appliance, frame, reason):
    appliance.fill(1, b"old")
    assert appliance.send(frame) is None
    assert appliance.drops() == {reason: 1}
    assert appliance.read()[1].value == b"old"


@pytest.mark.parametrize(
    ("leaf", "unwanted"), [("lower1", (Op.SET, Op.REPLY, Op.UPDATE)), ("edge", (Op.SET, Op.GET, Op.ACK))]
)
def test_whoever_has_the_appliances_address_gets_no_write_past_the_software_nodes(leaf, unwanted):
    layout = topology.parse(TOPOLOGY)
    node = next(switch for switch in layout.leaves if switch.name == leaf)
    config = plan.Planner(growth.initial_state("ours", layout)).agent(node)
    (peer,) = (peer for peer in config.tunnels if peer.unprotected)
    assert (peer.mac, peer.endpoint) == (MAC.hex(":"), "192.0.2.1:7900")
    datagrams = [(wire.SERVICE_PORT, request(op) + bytes(1100)) for op in unwanted] + [(9, request(Op.SET))]
    with Fabric(virtual_time=True) as fabric:
        switch = fabric.add_switch(leaf, software_fabric.program_of(node, layout))
        (ports := Ports(driver := LocalDriver(switch), config.ports)).install()
        for udp_port, payload in datagrams:
            switch.inject(ports.numbers[peer.port], udp_frame((CLIENT, 1), (SERVER1, udp_port), payload))
        assert fabric.collect() == []
        assert {k: n for k, n in drops.read(driver).items() if n} == {"forbidden": 3, "unsupported": 1}
