"""Measures a cache node's process on hits, beside a Redis that answers the same reads itself.

One generator drives both, with the same values and as many reads in flight. Ours pass a client leaf in this
process, as an application's pass that of its proxy, and reach the node through a sealed tunnel.
"""

from __future__ import annotations

import asyncio
from collections.abc import Iterator
from functools import partial

import redis

from distcache.core.address import Address
from distcache.core.protocol.services import AGENT
from distcache.core.runtime import daemon, rpc
from distcache.core.runtime.tcp import Tcp
from distcache.core.runtime.tunnel_keys import KeyFile
from distcache.deploy.node.client_leaf import ClientLeaf
from distcache.experiments.bench import fixture
from distcache.experiments.bench.fixture import Server
from distcache.experiments.bench.method import Comparison, Effort, Figure, Goal, WrongResultError, cpu_seconds
from distcache.experiments.bench.servers import UNIT, rate
from distcache.experiments.bench.switch import KEYS
from distcache.experiments.bench.traffic import VALUE, Load
from distcache.lab.record import LabRecord
from distcache.tofino.soft import Fabric

_ROW = Comparison("a cache node's hits, sealed", "Redis's own GETs", UNIT, Goal("at least", 2))
# A run counts only if the node has answered this share of its reads.
_LEAST_HITS = 0.99
_HEATING_SECONDS = 0.1


def figures(effort: Effort) -> Iterator[Figure]:
    with fixture.set_up() as bench, Fabric() as fabric:
        # With this mechanism the one lower node gets every read. The idle upper node is in its process too.
        lab = bench.lab(fixture.shape(1, 1, 1, links="tunnels", mechanism="partition"))
        fixture.fill(lab, KEYS)
        store = bench.redis()
        with redis.Redis(*store) as direct:
            direct.mset(dict.fromkeys(KEYS, VALUE))
            peer = Server(store, direct.info("server")["process_id"])
        yield asyncio.run(_with_client_leaf(fabric, lab, partial(_measure, lab, peer, effort)))


async def _with_client_leaf(fabric: Fabric, lab: LabRecord, measure: partial[Figure]) -> Figure:
    """Run a client leaf while another thread measures through its address."""
    leaf = ClientLeaf(fabric, Tcp(), lab.controller_addresses, KeyFile(lab.tunnel_key))
    finished, figures = asyncio.Event(), list[Figure]()

    async def client(address: Address) -> None:
        figures.append(await asyncio.to_thread(measure, address))
        finished.set()

    async with daemon.Tasks() as tasks:
        tasks.spawn("client leaf", leaf.run(client))
        await tasks.watch(finished)
    return figures[0]


def _measure(lab: LabRecord, peer: Server, effort: Effort, leaf: Address) -> Figure:
    load, pid = Load.of(KEYS, 0.0, datagrams=True), lab.processes["switches"].pid

    def offer(seconds: float) -> tuple[int, int, float]:
        """Return the reads, the hits among them, and the node's CPU time."""
        hits, cpu = asyncio.run(_hits(lab)), cpu_seconds(pid)
        reads = load.offer(leaf, seconds).requests
        cpu = cpu_seconds(pid) - cpu
        return reads, asyncio.run(_hits(lab)) - hits, cpu

    def is_cached() -> bool:
        reads, hits, _ = offer(_HEATING_SECONDS)
        return len(KEYS) <= reads <= hits

    def ours() -> float:
        reads, hits, cpu = offer(effort.seconds)
        if hits < _LEAST_HITS * reads:
            raise WrongResultError(f"the node answered {hits:,} of {reads:,} reads that were timed as hits")
        return hits / cpu

    fixture.until("the node caches the hot keys", is_cached)
    return _ROW.measure(
        effort, ours, partial(rate, peer, Load.of(KEYS, 0.0, datagrams=False), effort.seconds)
    )


async def _hits(lab: LabRecord) -> int:
    with rpc.Connection(Tcp(), AGENT, str(lab.address("agent", "rack1"))) as agent:
        return (await agent.stub().counters())["hits"]
