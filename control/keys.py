"""Explains where one key is cached and why, and drops keys: `distcache explain` and `distcache drop`."""

from __future__ import annotations

import asyncio
from dataclasses import dataclass

from distcache.control import plan
from distcache.control.overview import TIMEOUT
from distcache.control.state import State
from distcache.core.errors import DistCacheError, UnavailableError
from distcache.core.protocol import slots
from distcache.core.protocol.admission_policies import policy_named
from distcache.core.protocol.keys import digest_function, own_spines, server_bucket
from distcache.core.protocol.mechanisms import Mechanism, SpineHash, spine_over
from distcache.core.protocol.messages import AdmissionStatus, EvictionReason, KeyFacts, Layer
from distcache.core.protocol.services import AGENT, SHIM
from distcache.core.runtime import rpc
from distcache.core.topology import Host, Switch, Topology

_EVICTED = {
    EvictionReason.TOO_LONG: "its value was too long",
    EvictionReason.WRITE_HEAVY: "it was written too often",
    EvictionReason.DROPPED: "it was dropped",
}


@dataclass(frozen=True)
class SwitchVerdict:
    """Whether one switch holds a key, and why. The fields are JSON keys of `distcache explain`."""

    switch: str
    holds: bool
    reason: str
    # The leaves are layer 1.
    layer: int


@dataclass(frozen=True)
class Explanation:
    """All that the cluster knows of one key. The fields are JSON keys of `distcache explain`."""

    digest: str
    server: str
    # None if the key is absent or the shim cannot say, which `problem` tells apart.
    value_bytes: int | None
    ttl_milliseconds: int | None
    problem: str
    cached: bool
    places: list[SwitchVerdict]


def _digest(state: State, key: bytes) -> bytes:
    return digest_function(state.topology.hash_tags)(key)


def owner(state: State, key: bytes) -> Host:
    name = state.server_buckets[server_bucket(_digest(state, key))]
    return next(server for server in state.topology.servers if server.name == name)


async def explain(network: rpc.Network, state: State, key: bytes) -> Explanation:
    digest, server, layout = _digest(state, key), owner(state, key), state.topology
    homes = (*spines_of(state, key), server.leaf)
    switches = [s for s in layout.switches if s.name in state.spines or s.name == server.leaf]
    statuses = await rpc.gather_or_none(
        rpc.stub(network, AGENT, switch.agent, TIMEOUT).admission_status(digest) for switch in switches
    )
    try:
        facts, problem = await rpc.stub(network, SHIM, server.shim).describe(key), ""
    except DistCacheError as error:
        facts, problem = KeyFacts(None, None, valid=False, no_cache=False), str(error)
    places = [
        SwitchVerdict(
            switch.name,
            bool(status and status.has_entry),
            _reason(state, key, switch, status, facts),
            layout.layer_of(switch),
        )
        for switch, status in zip(switches, statuses, strict=True)
        if switch.name in homes or (status and status.has_entry)
    ]
    cached = facts.valid and any(place.holds for place in places)
    return Explanation(digest.hex(), server.name, facts.length, facts.lifetime, problem, cached, places)


def spines_of(state: State, key: bytes) -> list[str]:
    """Return the name of the key's own spine in each upper layer, or nothing while no spine is in service."""
    if not (owners := plan.spine_buckets(state)):
        return []
    if Mechanism(state.topology.mechanism).traits.spine_hash is SpineHash.SAME_AS_LEAF:
        nodes = [spine_over(state.leaves[owner(state, key).leaf], sorted(set(owners)))]
    else:
        nodes = own_spines(_digest(state, key), owners, plan.third_buckets(state))
    return [name for name, spine in state.spines.items() if spine.node in nodes]


def _reason(state: State, key: bytes, switch: Switch, status: AdmissionStatus | None, facts: KeyFacts) -> str:
    layout, migration = state.topology, state.migrations.get(owner(state, key).name)
    mechanism = Mechanism(layout.mechanism)
    if status is None:
        return "its agent does not answer"
    if status.has_entry:
        return "it answers reads" if facts.valid else "it has a slot, which is not valid at the moment"
    if not layout.cache_size:
        return "cache_size is 0"
    if not mechanism.chooses_keys(Layer.SPINE if switch.name in state.spines else Layer.LEAF):
        return f"with `mechanism: {mechanism.value}` this switch picks no keys of its own"
    if misfit := _misfit(layout, switch, facts):
        return misfit
    if facts.no_cache:
        return "it is written too often for caching to pay"
    bucket = server_bucket(_digest(state, key))
    if migration and any(bucket in buckets for buckets in migration.targets.values()):
        return "it is moving to another server"
    if status.held_down:
        why = _EVICTED.get(EvictionReason(status.eviction_reason), "it was dropped or declined")
        return f"{why}, and stays out for up to 10 s"
    if status.reads < status.threshold:
        return f"it is not hot: {status.reads} of the {status.threshold} reads that it needs in this second"
    if status.room <= 0:
        return f"the switch is full: it takes {policy_named(layout.admission).requirement(status.coldest)}"
    return "it is hot, and about to be cached"


def _misfit(layout: Topology, switch: Switch, facts: KeyFacts) -> str:
    """Return why the value is too long for the switch, or nothing if it is not."""
    length, expires = facts.length or 0, facts.lifetime is not None
    width, widest = layout.value_bytes_of(switch), max(map(layout.value_bytes_of, layout.switches))
    if length > (longest := slots.longest_value(widest, expires)):
        because = " of one that expires" if longest < slots.longest_value(widest) else ""
        return f"the value has {length} bytes, and switches serve at most {longest}{because}"
    if slots.longest_whole(width, expires) < length <= slots.longest_whole(widest, expires):
        return f"the value has {length} bytes, so it is left to the switches with slots of {widest}"
    return ""


async def drop(network: rpc.Network, state: State, keys: list[bytes] | None) -> int:
    """Take keys out of the switches, or all keys for None, and return how many copies there were.

    Every shim is tried, even if one fails.
    """
    if keys is None:
        calls = [rpc.stub(network, SHIM, s.shim).drop_all() for s in state.topology.servers]
    else:
        calls = [rpc.stub(network, SHIM, owner(state, key).shim).drop(key) for key in keys]
    answers = await asyncio.gather(*calls, return_exceptions=True)
    if failures := [str(answer) for answer in answers if isinstance(answer, BaseException)]:
        raise UnavailableError(f"some copies may be left: {'; '.join(dict.fromkeys(failures))}")
    return sum(answer for answer in answers if isinstance(answer, int))
