"""Cases for the table entries of the other mechanisms, and for the testbed's rate limits."""

from __future__ import annotations

from distcache.agents import emulation
from distcache.core.protocol.keys import digest_of
from distcache.core.protocol.mechanisms import Mechanism
from distcache.core.protocol.messages import ReplicaSet
from distcache.core.protocol.wire import Copy
from distcache.verify.packets import storage
from distcache.verify.packets.case import case, expect
from distcache.verify.packets.clients import report_loads, request
from distcache.verify.packets.rig import Rig
from distcache.verify.packets.wiring import CLIENT_LEAVES, OTHER_SPINE, SPINE, THIRD_SPINE

# A fair coin shows one side this many times running once in a billion.
_TOSSES = 32


def _routes(rig: Rig, key: bytes) -> set[tuple[Copy, int]]:
    """Return the copies that reads ask, and the spines that they name, while every spine seems idle."""
    found = set()
    for _ in range(_TOSSES):
        for spine in rig.wiring.uplinks:
            report_loads(rig, spine, 0, 1000)
        client = rig.wiring.clients[0]
        _, read = rig.exchange("a read", client, request(rig, client, key))
        found.add((Copy(read.copy), read.spine))
    return found


@case(CLIENT_LEAVES)
def partition_asks_only_the_leaf(rig: Rig) -> None:
    rig.configure(rig.wiring.config(rig.links, Mechanism.PARTITION))
    expect("the copies asked", _routes(rig, rig.key()), {(Copy.LEAF, SPINE)})


@case(CLIENT_LEAVES)
def random_asks_both(rig: Rig) -> None:
    rig.configure(rig.wiring.config(rig.links, Mechanism.RANDOM))
    expect("the copies asked", _routes(rig, rig.key()), {(Copy.LEAF, SPINE), (Copy.SPINE, SPINE)})


@case(CLIENT_LEAVES)
def replication_asks_a_spine_for_its_keys_alone(rig: Rig) -> None:
    rig.configure(rig.wiring.config(rig.links, Mechanism.REPLICATION))
    hot = rig.key()
    rig.agent.set_replicas([ReplicaSet(digest_of(hot), [SPINE, OTHER_SPINE])], 0.0)
    expect("the copies asked for a replicated key", _routes(rig, hot), {(Copy.SPINE, SPINE)})
    expect("the copies asked for another", _routes(rig, rig.key()), {(Copy.LEAF, SPINE)})


@case(CLIENT_LEAVES)
def adaptive_spreads_reads_over_spines_in_service(rig: Rig) -> None:
    rig.configure(rig.wiring.config(rig.links, Mechanism.ADAPTIVE))
    hot = rig.key()
    rig.agent.set_replicas([ReplicaSet(digest_of(hot), [OTHER_SPINE, THIRD_SPINE])], 0.0)
    expect("the spines named", {spine for _, spine in _routes(rig, hot)}, {OTHER_SPINE, THIRD_SPINE})
    expect("the spines named for another key", {spine for _, spine in _routes(rig, rig.key())}, {SPINE})
    rig.agent.adjust(rig.wiring.config(rig.links, Mechanism.ADAPTIVE, serving=(SPINE, THIRD_SPINE)))
    expect("the spines named once one has left", {spine for _, spine in _routes(rig, hot)}, {THIRD_SPINE})


@case(["spine", "leaf"])
def a_rate_limit_stops_requests_and_not_replies(rig: Rig) -> None:
    assert rig.agent.manager is not None
    emulation.limit(rig.driver, {rig.agent.manager.id.node: (0, 0)})
    try:
        storage.expect_reply_passed(rig)
        rig.expect_dropped("a read", rig.wiring.readers[0], storage.request(rig, rig.key()), "over_rate")
    finally:
        emulation.remove(rig.driver, [])
    storage.expect_miss(rig, "once the limit is lifted", rig.key())
