"""Cases for the packets that a switch drops, and the reason under which it counts each."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from distcache.core.protocol import wire
from distcache.core.protocol.keys import digest_of
from distcache.core.protocol.wire import Copy, InvalidationPath, Op
from distcache.p4_16 import PROGRAMS
from distcache.verify.packets import clients, rounds, storage
from distcache.verify.packets.case import case, expect
from distcache.verify.packets.frames import Datagram, plain
from distcache.verify.packets.framework import packet
from distcache.verify.packets.rig import Rig
from distcache.verify.packets.storage import CachedCopy, expect_hit
from distcache.verify.packets.wiring import (
    CACHES,
    CLIENT_LEAVES,
    LEAF,
    OTHER_LEAF,
    OTHER_SPINE,
    SERVICE,
    SPINE,
    STORAGE_LEAVES,
    SWITCH_MAC,
    Peer,
)


def _reads(rig: Rig) -> list[tuple[Peer, Datagram]]:
    """Return a valid read for each kind of port that takes them."""
    reads = [(client, clients.request(rig, client, rig.key())) for client in rig.wiring.clients]
    if rig.wiring.program in CACHES:
        reads.append((rig.wiring.readers[0], storage.request(rig, rig.key())))
    return reads


@case(CLIENT_LEAVES)
def coherence_from_a_client(rig: Rig) -> None:
    client = rig.wiring.clients[0]
    cached = CachedCopy.filled(rig, b"true") if rig.wiring.program in CACHES else None
    digest, path = (
        (cached.entry.digest, cached.path) if cached else (digest_of(b"key"), InvalidationPath(LEAF, 1))
    )
    # Long enough for the widest program.
    update = wire.coherence(digest, wire.valid_stamp(2, b"false"), path, b"false".ljust(256, b"\0"))
    invalidation = wire.coherence(digest, wire.invalid_stamp(2), path)
    for dst in (SERVICE, rig.wiring.uplinks[SPINE].address):
        sent = Datagram.sent_by(client, dst, invalidation)
        rig.expect_dropped("a client's invalidation", client, sent, "forbidden")
        rig.expect_dropped("a client's acknowledgement", client, replace(sent, op=Op.ACK), "forbidden")
        for op in (Op.UPDATE, Op.REPLACE, Op.INSTALL):
            for copy in Copy:
                sent = replace(Datagram.sent_by(client, dst, update), op=op, copy=copy)
                rig.expect_dropped(f"a client's {op.name}", client, sent, "forbidden")
    if cached:
        expect_hit(rig, "after a client's coherence packets", cached.key, b"true")


@case(CLIENT_LEAVES)
def load_report_from_a_client(rig: Rig) -> None:
    client, key = rig.wiring.clients[0], rig.key()
    report = replace(clients.reply(rig, SPINE, client), src_mac=client.mac, src=client.address, via_load=9999)
    rig.expect_dropped("a client's reply", client, report, "forbidden")

    def choice(sent: Datagram) -> Copy:
        clients.report_loads(rig, SPINE, 10, 1000)
        if sent.op == Op.REPLY:
            rig.send(client, sent)
        else:
            clients.expect_dispatched(rig, client, sent)
        return Copy(clients.send_request(rig, key).copy)

    request = replace(clients.request(rig, client, key), leaf=LEAF, via=SPINE, via_load=9999)
    for what, sent in (("reply", report), ("request", request)):
        found = clients.while_fresh(rig, partial(choice, sent))
        expect(f"the choice after a load in a client's {what}", found, Copy.SPINE)


@case(PROGRAMS)
def a_port_outside_the_topology(rig: Rig) -> None:
    outsider, receiver = rig.wiring.peers[:2]
    config, name = rig.agent.config, str(outsider.port)
    without = replace(
        config,
        ports=[port for port in config.ports if port.name != name],
        routes={host: hop for host, hop in config.routes.items() if hop.port != name},
        uplinks={spine: hop for spine, hop in config.uplinks.items() if hop.port != name},
    )
    rig.configure(without)
    sent = plain(outsider, receiver.address, packet.ICMP() / bytes(56))
    rig.expect_dropped("a ping", outsider, sent, "forbidden")
    rig.wire(rig.wiring)


@case(STORAGE_LEAVES)
def wrong_direction(rig: Rig) -> None:
    cached, server, uplink = CachedCopy.filled(rig, b"true"), rig.wiring.server, rig.wiring.readers[0]
    update = storage.update(rig, cached.key, 2, b"false", cached.path)
    rig.expect_dropped("an update from a spine", uplink, update, "forbidden")
    rig.expect_dropped("a read from a server", server, storage.request(rig, cached.key), "forbidden")
    expect_hit(rig, "after an update from a spine", cached.key, b"true")


@case(STORAGE_LEAVES)
def a_replace_from_a_spine(rig: Rig) -> None:
    cached, uplink = CachedCopy.filled(rig, b"true"), rig.wiring.readers[0]
    for path in (cached.path, cached.path_of_both):
        sent = rounds.replacement(cached, 2, b"false", path)
        rig.expect_dropped("a REPLACE from a spine", uplink, sent, "forbidden")
    expect_hit(rig, "after a REPLACE from a spine", cached.key, b"true")


@case(CACHES)
def an_install_from_below(rig: Rig) -> None:
    """Only a last holder makes one. Any other would update a copy before the rest are invalid."""
    cached = CachedCopy.filled(rig, b"true")
    sent = replace(rounds.replacement(cached, 2, b"false"), op=Op.INSTALL)
    rig.expect_dropped("an INSTALL from the server's side", rig.wiring.server, sent, "forbidden")
    expect_hit(rig, "after an INSTALL from the server's side", cached.key, b"true")


def _one_packet_rounds(cached: CachedCopy) -> list[tuple[str, Peer, Datagram]]:
    """Return a valid REPLACE, and for a leaf an INSTALL, each with its name and the peer that sends it."""
    wiring, sent = cached.rig.wiring, rounds.replacement(cached, 2, b"false")
    packets = [("REPLACE", wiring.server, sent)]
    if wiring.program in STORAGE_LEAVES:
        packets.append(("INSTALL", wiring.readers[0], rounds.turned_back(sent)))
    return packets


@case(CACHES)
def another_nodes_packets(rig: Rig) -> None:
    """An acknowledgement would tell the shim that the other node's copy is invalid."""
    cached = CachedCopy.filled(rig, b"true")
    for what, peer, sent in (
        ("read", rig.wiring.readers[0], storage.request(rig, cached.key)),
        ("invalidation", rig.wiring.server, storage.invalidation(rig, cached.key, 2, cached.path)),
        ("update", rig.wiring.server, storage.update(rig, cached.key, 2, b"false", cached.path)),
        *_one_packet_rounds(cached),
    ):
        misdirected = replace(sent, leaf=OTHER_LEAF, spine=OTHER_SPINE, via=OTHER_SPINE)
        rig.expect_dropped(f"another node's {what}", peer, misdirected, "wrong_node")
    expect_hit(rig, "after another node's packets", cached.key, b"true")


@case(PROGRAMS)
def malformed_reads(rig: Rig) -> None:
    for peer, read in _reads(rig):
        for version in (0, wire.VERSION + 1):
            rig.expect_dropped(f"version {version}", peer, replace(read, version=version), "malformed")
        for name, value in (("flags", "MF"), ("chksum", 0xBAD), ("version", 6), ("ihl", 4)):
            corrupted = read.layers()
            corrupted[packet.IP].setfieldval(name, value)
            rig.expect_dropped(f"a read with IPv4 {name} {value}", peer, corrupted, "malformed")
        rig.expect_dropped("a header cut short", peer, bytes(read)[:80], "malformed")
        rig.expect_dropped("a read with TTL 1", peer, replace(read, ttl=1), "expired")
        rig.expect_dropped("an unknown operation", peer, replace(read, op=0xC0), "forbidden")


@case(CLIENT_LEAVES)
def wrong_lengths(rig: Rig) -> None:
    client = rig.wiring.clients[0]
    sent = clients.request(rig, client, rig.key(), Op.SET, b"value")
    for what, corrupted in (
        ("too long a key", replace(sent, key_length=sent.key_length + 1)),
        ("too long a value", replace(sent, value_length=0x8000)),
        ("bytes to spare", replace(sent, body=sent.body + b"\0")),
    ):
        rig.expect_dropped(f"a request with {what}", client, corrupted, "malformed")


@case(CACHES)
def short_coherence_packets(rig: Rig) -> None:
    cached, server = CachedCopy.filled(rig, b"true"), rig.wiring.server
    for what, peer, sent in (
        ("update", server, storage.update(rig, cached.key, 2, b"false", cached.path)),
        ("invalidation", server, storage.invalidation(rig, cached.key, 2, cached.path)),
        *_one_packet_rounds(cached),
    ):
        # By more than the four bytes of a frame check sequence, which a chip's parser may see.
        short = replace(sent, body=sent.body[:-8])
        rig.expect_dropped(f"a short {what}", peer, short, "malformed")
    expect_hit(rig, "after coherence packets that were cut short", cached.key, b"true")


@case(PROGRAMS)
def unsupported_frames(rig: Rig) -> None:
    sender, receiver = rig.wiring.peers[:2]
    for name, ether_type in (("ARP", 0x0806), ("IPv6", 0x86DD)):
        frame = packet.Ether(src=sender.mac, dst=SWITCH_MAC, type=ether_type) / bytes(60)
        rig.expect_dropped(name, sender, frame, "unsupported")
    # Options would carry an invalidation past the parser.
    hidden = packet.UDP(dport=wire.SERVICE_PORT) / wire.coherence(
        bytes(16), wire.invalid_stamp(1), InvalidationPath(LEAF, 1)
    )
    for words in (1, 10):
        sent = plain(sender, receiver.address, hidden, options=[packet.IPOption(b"\x01")] * 4 * words)
        rig.expect_dropped(f"{words} word(s) of IPv4 options", sender, sent, "unsupported")
