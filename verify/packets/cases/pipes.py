"""Cases for a switch with several pipes. Each has its own registers, and yet they must act as one."""

from __future__ import annotations

import itertools
from dataclasses import replace
from functools import partial

from distcache.agents import cache, hot_keys
from distcache.agents.telemetry import TIME_CONSTANT
from distcache.core.protocol import wire
from distcache.core.protocol.keys import digest_of
from distcache.core.protocol.wire import Copy, Op
from distcache.verify.packets import clients, rounds, storage, walks
from distcache.verify.packets.case import FailedError, case, expect, expect_between
from distcache.verify.packets.rig import Rig
from distcache.verify.packets.storage import CachedCopy, expect_acknowledged, expect_hit, expect_miss
from distcache.verify.packets.wiring import (
    CACHES,
    CLIENT_LEAVES,
    COST,
    SPINE,
    STORAGE_LEAVES,
    THRESHOLD,
    Far,
    Peer,
)


def _expect_everywhere(rig: Rig, key: bytes, value: bytes | None) -> None:
    """Check a read in every pipe, where None means a miss. The pipe that is updated last is read first."""
    for reader in sorted(rig.wiring.readers, key=lambda peer: -peer.port):
        if value is None:
            expect_miss(rig, f"on dev_port {reader.port}, once the copy is invalidated,", key, reader)
        else:
            expect_hit(rig, f"on dev_port {reader.port}, once the copy is updated,", key, value, reader)


def _write(rig: Rig, cached: CachedCopy, version: int, through: Peer) -> None:
    expect_acknowledged(rig, storage.invalidation(rig, cached.key, version, cached.path), through)
    _expect_everywhere(rig, cached.key, None)
    value = b"version %d" % version
    expect_acknowledged(rig, storage.update(rig, cached.key, version, value, cached.path), through)
    _expect_everywhere(rig, cached.key, value)


def _ingresses(rig: Rig) -> list[Peer]:
    """Return the peers that may bring a shim's packet. At a spine, any may."""
    return [rig.wiring.server, *(rig.wiring.readers if rig.wiring.program == "spine" else ())]


def _held(rig: Rig, key: bytes) -> set[bytes]:
    """Return the values with which the pipes answer a read."""
    found = (rig.exchange("a read", peer, storage.request(rig, key, peer))[1] for peer in rig.wiring.readers)
    return {wire.decode(each.payload).value for each in found if each.op == Op.REPLY}


@case(CACHES, Far.READERS)
def every_pipe_before_the_acknowledgement(rig: Rig) -> None:
    cached = CachedCopy.filled(rig, b"first")
    _expect_everywhere(rig, cached.key, b"first")
    for version, through in enumerate(_ingresses(rig), 2):
        _write(rig, cached, version, through)
    cached.invalidate(100)
    cached.update(99, b"delayed")
    _expect_everywhere(rig, cached.key, None)


@case(STORAGE_LEAVES, Far.READERS)
def every_pipe_before_the_spine(rig: Rig) -> None:
    cached = CachedCopy.filled(rig, b"first")
    sent = storage.invalidation(rig, cached.key, 2, replace(cached.path, spine_generation=1))
    storage.expect_onward(
        rig, "an invalidation of both layers", rig.wiring.server, sent, rig.wiring.uplinks[SPINE], sent
    )
    _expect_everywhere(rig, cached.key, None)


@case(CACHES, Far.READERS)
def a_replace_reaches_every_pipe(rig: Rig) -> None:
    cached = CachedCopy.inserted(rig)
    for version, through in enumerate(_ingresses(rig), 2):
        value = b"version %d" % version
        for sent in (
            rounds.replacement(cached, version, value),
            rounds.replacement(cached, 1, b"delayed"),
        ) * 2:
            rounds.expect_turned_back(rig, sent, through)
            _expect_everywhere(rig, cached.key, value)
    cached.evict()
    after = CachedCopy.inserted(rig, key=cached.key)
    rounds.replace_alone(after, 1, b"fresh")
    rounds.replace_alone(cached, 100, b"stale")
    _expect_everywhere(rig, after.key, b"fresh")


@case(CACHES, Far.READERS)
def no_pipe_is_new_while_another_is_old(rig: Rig) -> None:
    """A REPLACE is lost at each step of its walk in turn. The shim's repeat then completes the round."""
    old, ports = b"version 1", walks.recirculation_ports(rig)
    expect("the pipes of the walk", len(ports), len(rig.wiring.far) + 1)
    cached = CachedCopy.filled(rig, old)
    for version, (through, port) in enumerate(itertools.product(_ingresses(rig), ports), 2):
        new = b"version %d" % version
        sent, what = rounds.replacement(cached, version, new), f"a REPLACE that is lost at {port.key}"
        with walks.closed(rig, port):
            rig.expect_dropped(what, through, sent, "forbidden")
        if (held := _held(rig, cached.key)) not in (set(), {old}, {new}):
            raise FailedError(f"after {what}, the pipes answer with {sorted(held)}")
        rounds.expect_turned_back(rig, sent, through)
        _expect_everywhere(rig, cached.key, new)
        old = new


def _replace_through_each_spine(rig: Rig) -> None:
    """Check that all of a leaf's pipes miss while a REPLACE is at a spine, and all hit after its INSTALL."""
    cached = CachedCopy.filled(rig, b"first")
    for version, spine in enumerate(rig.wiring.uplinks, 2):
        value, path = b"version %d" % version, replace(cached.path_of_both, spine=spine)
        install = rounds.expect_sent_up(rig, rounds.replacement(cached, version, value, path))
        _expect_everywhere(rig, cached.key, None)
        rounds.expect_installed(rig, install)
        _expect_everywhere(rig, cached.key, value)


@case(STORAGE_LEAVES, Far.READERS)
def every_pipe_is_invalid_until_the_install(rig: Rig) -> None:
    _replace_through_each_spine(rig)


@case(["leaf"], Far.CLIENTS)
def a_replace_among_pipes_of_clients(rig: Rig) -> None:
    """Here an uplink has a walk of its own, for the replies."""
    _replace_through_each_spine(rig)
    cached = CachedCopy.inserted(rig, 2)
    rounds.replace_alone(cached, 1, b"for the leaf")
    _expect_everywhere(rig, cached.key, b"for the leaf")


@case(CACHES, Far.READERS)
def a_new_tenant_is_invalid_in_every_pipe(rig: Rig) -> None:
    """A slot's new key must not get the value of its old one."""
    CachedCopy.filled(rig, b"old").evict()
    _expect_everywhere(rig, CachedCopy.inserted(rig).key, None)


@case(CACHES, Far.READERS)
def counts_cover_all_pipes(rig: Rig) -> None:
    hot_keys.renew(rig.driver)
    cached, readers = CachedCopy.filled(rig, b"cached"), rig.wiring.readers
    _expect_everywhere(rig, cached.key, b"cached")
    expect("the sketch's estimate", hot_keys.estimate(rig.driver, [cached.entry.digest]), [len(readers)])
    rig.eventually(
        f"a hit count of {len(readers)}",
        lambda: cache.hit_counts(rig.driver, [cached.entry]) == [len(readers)] or None,
    )


@case(CACHES, Far.READERS)
def every_pipe_reports_hot_keys(rig: Rig) -> None:
    unreported = set()
    for reader in rig.wiring.readers:
        key = rig.key()
        unreported.add(digest_of(key))
        for _ in range(THRESHOLD):
            expect_miss(rig, "of an uncached key", key, reader)

    def all_reported() -> bool | None:
        unreported.difference_update(hot_keys.reported(rig.driver.digests(0), rig.wiring.node))
        return not unreported or None

    rig.eventually("a report from every pipe", all_reported)


@case(CACHES, Far.READERS)
def loads_cover_all_pipes(rig: Rig) -> None:
    """The agent reads no clock, so it can be told that a few reads took no time at all."""
    telemetry, key = rig.agent.telemetry, rig.key()
    assert telemetry is not None
    rig.forget_setup()
    reads, seconds = 4, 1e-6
    telemetry.share(now=1.0)
    before = telemetry.packets()
    for _ in range(reads):
        expect_miss(rig, "in another pipe", key, rig.wiring.readers[-1])
    rig.eventually(f"a count of {reads} reads", lambda: telemetry.packets() - before >= reads or None)
    telemetry.share(now=1.0 + seconds)
    wanted = COST * TIME_CONSTANT * reads / seconds
    found = storage.load_in(rig, storage.expect_reply_passed(rig))
    expect_between("the load that the near pipe reports", found, 0.99 * wanted, 1.1 * wanted)


@case(CACHES, Far.SERVER)
def a_server_in_a_pipe_of_its_own(rig: Rig) -> None:
    _write(rig, CachedCopy.filled(rig, b"first"), 2, rig.wiring.server)
    storage.expect_reply_passed(rig)


@case(CACHES, Far.SERVER)
def a_replace_from_a_pipe_of_its_own(rig: Rig) -> None:
    cached = CachedCopy.filled(rig, b"first", 2)
    rounds.replace_alone(cached, 2, b"second")
    _expect_everywhere(rig, cached.key, b"second")
    if rig.wiring.program in STORAGE_LEAVES:
        _replace_through_each_spine(rig)


@case(CLIENT_LEAVES, Far.CLIENTS)
def clients_in_every_pipe_are_served(rig: Rig) -> None:
    for client in rig.wiring.clients:
        for op in (Op.GET, Op.SET):
            clients.send_request(rig, rig.key(), op, client)
        clients.expect_delivered(rig, clients.reply(rig, SPINE, client), client)


@case(CLIENT_LEAVES, Far.CLIENTS)
def clients_in_every_pipe_choose_by_load(rig: Rig) -> None:
    """Replies bring the loads to the uplinks' pipe, and requests look for them in the client's."""
    key = rig.key()

    def choice(client: Peer, spine_load: int, leaf_load: int) -> Copy:
        clients.report_loads(rig, SPINE, spine_load, leaf_load, client=client)
        return Copy(clients.send_request(rig, key, client=client).copy)

    for client in rig.wiring.clients:
        for loads, wanted in (((20, 10), Copy.LEAF), ((10, 20), Copy.SPINE)):
            found = clients.while_fresh(rig, partial(choice, client, *loads), client)
            expect(f"the choice for the client on dev_port {client.port}", found, wanted)


@case(CLIENT_LEAVES, Far.CLIENTS)
def hints_reach_clients_in_every_pipe(rig: Rig) -> None:
    """A reply to one client teaches the pipes of all."""
    key, peers = rig.key(), rig.wiring.clients
    with clients.hinted(rig, key, peers[-1]):
        for client in peers:
            what = f"from dev_port {client.port}"
            clients.expect_hint(rig, what, clients.request(rig, client, key), True, client)
    for client in peers:
        what = f"from dev_port {client.port} once the hint has ended"
        clients.expect_hint(rig, what, clients.request(rig, client, key), False, client)
