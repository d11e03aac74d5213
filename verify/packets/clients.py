"""Helpers for the cases of a client leaf. They act as its clients and as the rest of the fabric."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import TypeVar

from distcache.core.protocol import wire
from distcache.core.protocol.keys import digest_of, own_spines
from distcache.core.protocol.wire import Copy, Op, Status
from distcache.verify.packets.case import FailedError, expect, expect_between
from distcache.verify.packets.frames import Datagram
from distcache.verify.packets.rig import Rig
from distcache.verify.packets.storage import CLIENT_ID, CLIENT_PORT
from distcache.verify.packets.wiring import LEAF, OTHER_LEAF, OTHER_SERVER, SERVICE, SPINE, THIRD_SPINE, Peer

T = TypeVar("T")

WITNESS_LOAD = 3_000_000_000
SPINE_ONLY = 1
# One read in 64 ignores a hint. More than half of this many do so less than once in a billion.
HINTED_READS = 12
# None of this many does so less than once in a billion.
MANY_READS = 1400


def request(rig: Rig, client: Peer, key: bytes, op: int = Op.GET, value: bytes = b"") -> Datagram:
    payload = wire.request(op, CLIENT_ID, rig.number(), digest_of(key), key, value)
    return Datagram.sent_by(client, SERVICE, payload, CLIENT_PORT)


def expect_dispatched(rig: Rig, client: Peer, sent: Datagram) -> Datagram:
    """Check that the request leaves for its server by the spine that it names. It may ask either copy."""
    what = "a client's request"
    port, found = rig.exchange(what, client, sent)
    if found.via not in rig.wiring.uplinks:
        raise FailedError(f"{what} names spine {found.via}, which is not in service")
    uplink = rig.wiring.uplinks[found.via]
    key, config = wire.decode(sent.payload).key, rig.agent.config
    server, spine = rig.homes(key)
    # With three layers, either of the key's spines will do.
    if found.spine in own_spines(digest_of(key), config.spine_buckets, config.third_buckets):
        spine = found.spine
    wanted = replace(
        sent,
        dst=server.address,
        copy=Copy.SERVER,
        origin_address=client.address,
        origin_port=sent.src_port,
        leaf=server.leaf,
        spine=spine,
        via=found.via,
        hint=0,
    )
    if sent.op == Op.GET:
        # Only the key's own spine has a copy.
        asks_spine = found.copy == Copy.SPINE
        wanted = (
            replace(wanted, copy=Copy.SPINE, via=spine) if asks_spine else replace(wanted, copy=Copy.LEAF)
        )
    found.expect(what, wanted.routed(uplink), ignoring=["leaf_load", "via_load"])
    expect(f"{what}: dev_port", port, uplink.port)
    return found


def send_request(rig: Rig, key: bytes, op: int = Op.GET, client: Peer | None = None) -> Datagram:
    client = client or rig.wiring.clients[0]
    return expect_dispatched(rig, client, request(rig, client, key, op))


def reply(rig: Rig, spine: int, client: Peer, value: bytes = b"value") -> Datagram:
    """Return a server's reply, as this spine sends it down."""
    asked = wire.decode(request(rig, client, b"answered").payload)
    return replace(
        Datagram.sent_by(rig.wiring.uplinks[spine], client.address, wire.reply(asked, Status.OK, value)),
        origin_address=client.address,
        origin_port=CLIENT_PORT,
        leaf=LEAF,
        spine=spine,
        via=spine,
    )


def expect_delivered(rig: Rig, sent: Datagram, client: Peer) -> None:
    what = "a reply to a client"
    port, found = rig.exchange(what, rig.wiring.uplinks[sent.via], sent)
    wanted = replace(sent, src=SERVICE, src_port=wire.SERVICE_PORT, dst_port=sent.origin_port)
    found.expect(what, wanted.routed(client))
    expect(f"{what}: dev_port", port, client.port)


def report_loads(
    rig: Rig,
    spine: int,
    spine_load: int,
    leaf_load: int,
    *,
    leaf: int = LEAF,
    answered_by: Copy = Copy.SERVER,
    client: Peer | None = None,
) -> None:
    """Report loads to the client leaf in a reply, which is the only way that it learns them."""
    client = client or rig.wiring.clients[0]
    sent = replace(
        reply(rig, spine, client), copy=answered_by, leaf=leaf, via_load=spine_load, leaf_load=leaf_load
    )
    expect_delivered(rig, sent, client)


def while_fresh(rig: Rig, experiment: Callable[[], T], client: Peer | None = None) -> T:
    """Repeat `experiment` until none of the loads that it reports has expired, and return that result.

    THIRD_SPINE is the witness: it is reported as very busy beforehand, and must still be avoided afterwards.
    """
    key = rig.key(OTHER_SERVER, THIRD_SPINE)

    def attempt() -> list[T] | None:
        report_loads(rig, THIRD_SPINE, WITNESS_LOAD, 0, leaf=OTHER_LEAF, client=client)
        result = experiment()
        return [result] if send_request(rig, key, client=client).copy == Copy.LEAF else None

    return rig.eventually_by_its_clock("a read that avoids a busy spine", attempt)[0]


def report_hint(
    rig: Rig, digest: bytes, hint: int, answered_by: Copy = Copy.SERVER, client: Peer | None = None
) -> None:
    """Deliver a reply about a key, which says that only a spine holds it, or with a hint of 0 does not."""
    client = client or rig.wiring.clients[0]
    sent = replace(reply(rig, SPINE, client), digest=digest, hint=hint, copy=answered_by)
    expect_delivered(rig, sent, client)


@contextlib.contextmanager
def hinted(rig: Rig, key: bytes, client: Peer | None = None, hint: int = SPINE_ONLY) -> Iterator[None]:
    """Give the client leaf a hint for the key, and end it afterwards: a later run uses the same keys."""
    report_hint(rig, digest_of(key), hint, client=client)
    try:
        yield
    finally:
        report_hint(rig, digest_of(key), 0, client=client)


def read_past_busy_spine(rig: Rig, sent: Datagram, client: Peer) -> Copy:
    """Report SPINE as busier than the leaf, and return the copy that the read then asks."""
    report_loads(rig, SPINE, 1000, 0, client=client)
    return Copy(expect_dispatched(rig, client, sent).copy)


def expect_hint(rig: Rig, what: str, sent: Datagram, wanted: bool, client: Peer | None = None) -> None:
    """Check whether a read follows a hint, which takes most of them to the spine though it is the busier."""
    read = partial(read_past_busy_spine, rig, sent, client or rig.wiring.clients[0])
    to_spine = sum(while_fresh(rig, read, client) == Copy.SPINE for _ in range(HINTED_READS))
    least, most = (HINTED_READS // 2, HINTED_READS) if wanted else (0, 0)
    expect_between(f"of {HINTED_READS} reads {what}, those that ask the busy spine", to_spine, least, most)
