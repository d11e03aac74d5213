"""Cases for the hints by which a client leaf knows that only a spine holds a key."""

from __future__ import annotations

from dataclasses import replace

from distcache.core.protocol import wire
from distcache.core.protocol.keys import digest_of
from distcache.core.protocol.mechanisms import Mechanism
from distcache.core.protocol.wire import Copy, Op, Status
from distcache.verify.packets import clients, storage
from distcache.verify.packets.case import FailedError, case, expect
from distcache.verify.packets.clients import SPINE_ONLY, expect_hint, hinted, report_hint, send_request
from distcache.verify.packets.frames import Datagram
from distcache.verify.packets.rig import Rig
from distcache.verify.packets.wiring import CACHES, CLIENT_LEAVES, SERVICE


def _read(rig: Rig, key: bytes) -> Datagram:
    return clients.request(rig, rig.wiring.clients[0], key)


@case(CLIENT_LEAVES)
def learned_from_a_reply(rig: Rig) -> None:
    key = rig.key()
    expect_hint(rig, "before any hint", _read(rig, key), False)
    with hinted(rig, key):
        expect_hint(rig, "after a hint", _read(rig, key), True)
        expect_hint(rig, "of another key", _read(rig, rig.key()), False)
        expect("the copy that a write asks", send_request(rig, key, Op.SET).copy, Copy.SERVER)


@case(CLIENT_LEAVES)
def ended_by_a_reply_without_one(rig: Rig) -> None:
    for answered_by in (Copy.SERVER, Copy.LEAF):
        with hinted(rig, key := rig.key()):
            report_hint(rig, digest_of(key), 0, answered_by)
            expect_hint(rig, f"after a plain reply from the {answered_by.name}", _read(rig, key), False)


@case(CLIENT_LEAVES)
def kept_through_a_spines_hit(rig: Rig) -> None:
    with hinted(rig, key := rig.key()):
        report_hint(rig, digest_of(key), 0, Copy.SPINE)
        expect_hint(rig, "after a hit in the spine", _read(rig, key), True)


@case(CLIENT_LEAVES)
def keys_that_share_a_cell(rig: Rig) -> None:
    """The digest's last word picks the cell, and its third word tells the keys in it apart."""
    with hinted(rig, key := rig.key()):
        digest = bytearray(digest_of(key))
        digest[11] ^= 1
        expect_hint(
            rig, "of a key that shares the cell", replace(_read(rig, key), digest=bytes(digest)), False
        )
        report_hint(rig, bytes(digest), 0)
        expect_hint(rig, "after a plain reply about a key that shares the cell", _read(rig, key), True)


@case(CLIENT_LEAVES)
def ignored_by_a_few_reads(rig: Rig) -> None:
    """Otherwise the spine would answer them all, and no reply would ever end the hint."""
    with hinted(rig, key := rig.key()):
        client, read = rig.wiring.clients[0], _read(rig, key)
        expect_hint(rig, "after a hint", read, True)
        if all(
            clients.read_past_busy_spine(rig, read, client) == Copy.SPINE for _ in range(clients.MANY_READS)
        ):
            raise FailedError(f"all of {clients.MANY_READS} reads have followed the hint")


@case(CLIENT_LEAVES)
def no_part_of_a_fixed_choice(rig: Rig) -> None:
    rig.configure(rig.wiring.config(rig.links, Mechanism.PARTITION))
    with hinted(rig, key := rig.key()):
        expect("the copies asked", {send_request(rig, key).copy for _ in range(8)}, {Copy.LEAF})


@case(CLIENT_LEAVES)
def clients_cannot_set_one(rig: Rig) -> None:
    """A reply echoes its request's fabric area, so a hint must not leave in a request either."""
    client, key = rig.wiring.clients[0], rig.key()
    for op in (Op.GET, Op.SET):
        sent = replace(clients.request(rig, client, key, op), hint=SPINE_ONLY)
        clients.expect_dispatched(rig, client, sent)
    forged = replace(_read(rig, key), op=Op.REPLY, hint=SPINE_ONLY)
    rig.expect_dropped("a client's reply with a hint", client, forged, "forbidden")
    expect_hint(rig, "after a client's hints", _read(rig, key), False)


@case(CACHES)
def a_shims_hint_passes_the_caches(rig: Rig) -> None:
    asked = wire.with_spine_only_hint(wire.decode(storage.request(rig, rig.key()).payload))
    server, reader = rig.wiring.server, rig.wiring.readers[0]
    sent = Datagram.sent_by(server, SERVICE, wire.reply(asked, Status.OK, b"value"))
    wanted = replace(sent, dst=reader.address, hint=SPINE_ONLY)
    storage.expect_onward(rig, "a reply with a hint", server, sent, reader, wanted)
