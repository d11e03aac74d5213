"""Helpers for the cases of a client leaf. They act as its clients and as the rest of the fabric."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from distcache.core.protocol import wire
from distcache.core.protocol.keys import digest_of
from distcache.core.protocol.wire import Copy, Op, Status
from distcache.verify.packets.case import FailedError, expect
from distcache.verify.packets.frames import Datagram
from distcache.verify.packets.rig import Rig
from distcache.verify.packets.storage import CLIENT_ID, CLIENT_PORT
from distcache.verify.packets.wiring import LEAF, OTHER_LEAF, OTHER_SERVER, SERVICE, THIRD_SPINE, Peer

T = TypeVar("T")

WITNESS_LOAD = 3_000_000_000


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
    server, spine = rig.homes(wire.decode(sent.payload).key)
    wanted = replace(
        sent,
        dst=server.address,
        copy=Copy.SERVER,
        origin_address=client.address,
        origin_port=sent.src_port,
        leaf=server.leaf,
        spine=spine,
        via=found.via,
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
