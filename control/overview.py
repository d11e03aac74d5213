"""Works out a running cluster's loads and hottest keys, for `distcache top` and the controller's metrics.

The fields of `HotKey`, `NodeLoad` and `Overview` are JSON keys of `distcache top`.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from dataclasses import dataclass, field

from distcache.control.state import State
from distcache.core.protocol.keys import server_bucket
from distcache.core.protocol.services import AGENT, SHIM
from distcache.core.runtime import daemon, rpc

TIMEOUT = 2.0


@dataclass(frozen=True)
class CounterSample:
    """The counters of all caches and shims at one time."""

    time: float
    # By switch and by server. One that has not answered is missing.
    counters: dict[str, dict[str, int]]


@dataclass(frozen=True)
class HotKey:
    """A cached key, with its reads a second and the switches that hold it."""

    # None until a request has told the shim.
    key: bytes | None
    digest: bytes
    reads: float
    server: str
    switches: list[str]


@dataclass(frozen=True)
class NodeLoad:
    """One node's rates, each per second. A rate is None if the daemon has not answered or has restarted."""

    name: str
    role: str
    requests: float | None
    # Only a server has this.
    writes: float | None = None
    # Only a switch has this.
    keys: int | None = None
    # And this. The leaves are layer 1.
    layer: int | None = None


@dataclass(frozen=True)
class Overview:
    """The loads of a cluster between two samples."""

    switches: list[NodeLoad]
    servers: list[NodeLoad]
    hit_ratio: float | None
    # The busiest over the mean, for `spines`, `leaves` and `servers`, and for `third_layer` if there is one.
    imbalance: dict[str, float | None] = field(default_factory=dict)


async def sample(network: rpc.Network, state: State) -> CounterSample:
    layout = state.topology
    asked = {
        s.name: rpc.stub(network, AGENT, s.agent, TIMEOUT).counters() for s in layout.switches if s.caches
    }
    asked |= {
        server.name: rpc.stub(network, SHIM, server.shim, TIMEOUT).counters()
        for server in layout.live_servers
    }
    answers = zip(asked, await rpc.gather_or_none(asked.values()), strict=True)
    return CounterSample(daemon.now(), {name: counters for name, counters in answers if counters is not None})


def compare(state: State, before: CounterSample, after: CounterSample) -> Overview:
    def rate(name: str, *counters: str) -> float | None:
        if name not in before.counters or name not in after.counters:
            return None
        growth = [after.counters[name].get(each, 0) - before.counters[name].get(each, 0) for each in counters]
        return None if min(growth) < 0 else sum(growth) / (after.time - before.time)

    layout = state.topology
    spines, leaves = (
        [
            NodeLoad(
                s.name,
                s.program,
                rate(s.name, "packets"),
                keys=after.counters.get(s.name, {}).get("keys"),
                layer=layout.layer_of(s),
            )
            for s in layer
            if s.caches
        ]
        for layer in (layout.spines, layout.leaves)
    )
    servers = [
        NodeLoad(s.name, "server", rate(s.name, "reads", "part_reads", "writes"), rate(s.name, "writes"))
        for s in layout.live_servers
    ]

    def total(nodes: list[NodeLoad], *counters: str) -> float:
        return sum(rate(node.name, *counters) or 0.0 for node in nodes)

    if layout.tunnels:
        hits = total(spines + leaves, "hits")
    else:
        # Every request crosses one spine, and so does every coherence packet except those that visit only a
        # leaf. A packet that a spine has seen and no shim has, was answered by a switch.
        hits = max(0.0, total(spines, "packets") - total(servers, "datagrams") + total(servers, "leaf_tours"))
    misses, hit_ratio = total(servers, "reads", "part_reads"), None
    if all(server.requests is not None for server in servers):
        hit_ratio = hits / (hits + misses) if hits + misses else None
    serving = [spine for spine in spines if state.spines[spine.name].phase == "serving"]
    groups = {"spines": [spine for spine in serving if spine.layer == 2]}
    if layout.third_layer:
        groups["third_layer"] = [spine for spine in serving if spine.layer == 3]
    groups |= {"leaves": leaves, "servers": servers}
    return Overview(
        spines + leaves, servers, hit_ratio, {name: _imbalance(group) for name, group in groups.items()}
    )


async def hot_keys(network: rpc.Network, state: State, count: int) -> list[HotKey]:
    """Return the hottest of the cached keys.

    A read that passes both copies counts in both, so the rates are upper bounds.
    """
    caches = [switch for switch in state.topology.switches if switch.caches]
    # A wide value has up to four parts beside it.
    reports = await rpc.gather_or_none(
        rpc.stub(network, AGENT, switch.agent, TIMEOUT).load_report(5 * count, []) for switch in caches
    )
    holders: defaultdict[bytes, list[str]] = defaultdict(list)
    in_spines: defaultdict[bytes, float] = defaultdict(float)
    in_leaves: defaultdict[bytes, float] = defaultdict(float)
    for switch, report in zip(caches, reports, strict=True):
        for rate in report.keys if report else ():
            holders[rate.digest].append(switch.name)
            (in_spines if switch.name in state.spines else in_leaves)[rate.digest] += rate.reads
    reads = Counter({digest: round(in_spines[digest] + in_leaves[digest]) for digest in holders})
    hottest = [digest for digest, rate in reads.most_common(5 * count) if rate]
    owners = {digest: state.server_buckets[server_bucket(digest)] for digest in hottest}
    answers = await rpc.gather_or_none(
        rpc.stub(network, SHIM, server.shim, TIMEOUT).names(theirs)
        for server in state.topology.live_servers
        if (theirs := [digest for digest in hottest if owners[digest] == server.name])
    )
    names = {name.digest: name for answer in answers for name in answer or ()}
    return [
        HotKey(names[d].key if d in names else None, d, reads[d], owners[d], holders[d])
        for d in hottest
        if d not in names or not names[d].part
    ][:count]


def _imbalance(loads: list[NodeLoad]) -> float | None:
    rates = [load.requests for load in loads if load.requests is not None]
    return max(rates) * len(rates) / sum(rates) if any(rates) else None
