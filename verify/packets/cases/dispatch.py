"""Cases for how a client leaf maps requests to servers, and delivers replies to clients."""

from __future__ import annotations

from dataclasses import replace

from distcache.agents import cache, hot_keys
from distcache.core.protocol.wire import Copy, Op, Status
from distcache.verify.packets import clients
from distcache.verify.packets.case import case, expect
from distcache.verify.packets.clients import expect_delivered, expect_dispatched, send_request
from distcache.verify.packets.rig import Rig
from distcache.verify.packets.storage import CachedCopy
from distcache.verify.packets.wiring import CLIENT_LEAVES, OTHER_SERVER, SERVER, SPINES


@case(CLIENT_LEAVES)
def reads_find_their_server_and_spine(rig: Rig) -> None:
    for server in (SERVER, OTHER_SERVER):
        for spine in SPINES * 4:
            send_request(rig, rig.key(server, spine))


@case(CLIENT_LEAVES)
def writes_go_to_the_server(rig: Rig) -> None:
    client = rig.wiring.clients[0]
    for op, value in ((Op.SET, b""), (Op.SET, b"v" * 1300), (Op.DELETE, b""), (0x3F, b"yet to come")):
        expect_dispatched(rig, client, clients.request(rig, client, rig.key(), op, value))


@case(CLIENT_LEAVES)
def clients_cannot_steer(rig: Rig) -> None:
    client = rig.wiring.clients[0]
    for op in (Op.GET, Op.SET):
        sent = clients.request(rig, client, rig.key(), op)
        steered = replace(
            sent, copy=Copy.SPINE, origin_address=SERVER.address, origin_port=1, leaf=99, spine=99, via=99
        )
        expect_dispatched(rig, client, steered)


@case(CLIENT_LEAVES)
def replies_come_from_the_service(rig: Rig) -> None:
    client = rig.wiring.clients[0]
    for spine in rig.wiring.uplinks:
        for copy in Copy:
            sent = clients.reply(rig, spine, client, b"v" * 200 * copy)
            # A hit keeps its request's source port.
            expect_delivered(rig, replace(sent, copy=copy, src_port=sent.origin_port + 1), client)
    expect_delivered(rig, replace(clients.reply(rig, SPINES[0], client), status=Status.RETRY), client)


@case(["leaf"])
def a_cached_key_still_goes_up(rig: Rig) -> None:
    """The two leaves in one switch stay apart: a read reaches the cache only by way of a spine."""
    hot_keys.renew(rig.driver)
    cached = CachedCopy.filled(rig, b"cached")
    send_request(rig, cached.key)
    expect("the hit count", cache.hit_counts(rig.driver, [cached.entry]), [0])
    expect("the sketch's estimate", hot_keys.estimate(rig.driver, [cached.entry.digest]), [0])
