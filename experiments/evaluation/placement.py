"""Gets keys into the testbed's caches, and describes what they then hold to the fluid model."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from distcache.agents.admission import PERIOD
from distcache.agents.partition import Partition
from distcache.core.errors import UnavailableError
from distcache.core.protocol.coherence_protocols import CoherenceProtocol
from distcache.core.protocol.keys import BUCKETS, digest_of, server_bucket
from distcache.core.protocol.mechanisms import Mechanism, ReadRouting
from distcache.core.protocol.messages import ReplicaSet
from distcache.experiments.evaluation.cluster import EmulatedCluster
from distcache.experiments.planner import fluid

# This many of the hottest keys are placed one by one. The rest count as evenly divided among the buckets.
_KNOWN_KEYS = 100_000
_FILL_ATTEMPTS = 5
LEARNING_PERIODS = 10
ADVISING_PERIODS = 5
# The most requests in a period. More would tell nothing new, and take longer.
_LEARNING_REQUESTS = 150_000
_ADVISING_REQUESTS = 40_000


class CacheLoader:
    """Prepares the caches of a running testbed, and reports on what they hold."""

    def __init__(self, cluster: EmulatedCluster) -> None:
        setting = cluster.setting
        self._cluster = cluster
        self._mechanism = Mechanism(setting.mechanism)
        known = max(_KNOWN_KEYS, 4 * max(setting.racks, setting.spines_a_layer) * setting.cache_size)
        self._shares, self._write_ratios = cluster.load.mix(
            known, setting.write_ratio, setting.uniform_writes
        )
        self._digests = [digest_of(cluster.keys.pattern % rank) for rank in range(len(self._shares))]
        self._ranks = {digest: rank for rank, digest in enumerate(self._digests)}

    async def prepare(self) -> None:
        """Fill the caches, or let them learn. A mechanism that adapts finds its own changes either way."""
        if self._cluster.setting.learn:
            await self._warm_up(LEARNING_PERIODS, _LEARNING_REQUESTS)
            return
        await self._fill()
        if self._mechanism.adapts:
            await self._warm_up(ADVISING_PERIODS, _ADVISING_REQUESTS)

    def extra_copies(self) -> int:
        """Return the number of spine copies beyond one for each key and upper layer."""
        usual = self._cluster.setting.layers - 1
        return sum(max(0, len(spines) - usual) for spines in self._spine_copies().values())

    def hottest_cached(self) -> int | None:
        """Return the rank of the hottest key that a switch holds, or None if the caches are empty."""
        held = {digest for manager in self._cluster.switches.managers for digest in manager.entries}
        return min((self._ranks[digest] for digest in held & self._ranks.keys()), default=None)

    def model(self) -> fluid.Model:
        """Return the fluid model of the keys that the caches hold now."""
        switches, setting = self._cluster.switches, self._cluster.setting
        partition, owners = Partition(switches.config), np.array(switches.config.server_buckets)
        servers = owners[[server_bucket(digest) for digest in self._digests]]
        in_spines = self._spine_copies()
        in_leaves = {digest for manager in switches.leaves.managers for digest in manager.entries}
        at_random = self._mechanism.traits.routing is ReadRouting.RANDOM
        uncached, cached = self._shares.copy(), []
        digests = sorted((in_leaves | in_spines.keys()) & self._ranks.keys())
        for digest in digests:
            rank = self._ranks[digest]
            own = tuple(partition.spines(digest)) if at_random else ()
            spines = tuple(in_spines.get(digest, ()))
            cached.append(
                fluid.CachedKey(self._shares[rank], servers[rank], digest in in_leaves, spines, own)
            )
            uncached[rank] = 0
        count, rest = len(switches.config.servers), max(0.0, 1 - self._shares.sum())
        return fluid.Model(
            server_racks=[server.leaf for server in switches.config.servers],
            server_capacities=np.ones(count),
            leaf_capacities=np.full(setting.racks, setting.rack_servers),
            spine_capacities=np.full(setting.spine_count, setting.rack_servers * setting.spine_capacity),
            uncached=np.bincount(servers, uncached, count)
            + np.bincount(owners, minlength=count) * rest / BUCKETS,
            cached=cached,
            write_ratio=self._write_ratios[[self._ranks[digest] for digest in digests]],
            spines_only=self._mechanism.traits.routing is ReadRouting.SPINE,
            coherence=CoherenceProtocol(setting.coherence),
        )

    def _spine_copies(self) -> dict[bytes, list[int]]:
        copies = defaultdict(list)
        for manager in self._cluster.switches.spines.managers:
            for digest in manager.entries:
                copies[digest].append(manager.id.node)
        return copies

    async def _fill(self) -> None:
        """Have each agent insert its hottest keys and register them with their shims, which fill them."""
        cluster, switches, size = self._cluster, self._cluster.switches, self._cluster.setting.cache_size
        partition = Partition(switches.config)
        for chip, nodes_of in (
            (switches.spines, partition.spines),
            (switches.leaves, lambda digest: [partition.server(digest).leaf]),
        ):
            if self._mechanism.chooses_keys(chip.layer):
                hottest = defaultdict(list)
                for digest in self._digests:
                    for node in nodes_of(digest):
                        hottest[node].append(digest)
                for manager in chip.managers:
                    manager.insert(dict.fromkeys(hottest[manager.id.node][:size], 0.0), cluster.seconds)
        if self._mechanism.replicates:
            switches.set_replicas(
                [ReplicaSet(digest, partition.serving) for digest in self._digests[:size]], cluster.seconds
            )
        await cluster.control.update_directories()

        # A shim knows only the digest until someone asks for the key.
        rng = np.random.default_rng(cluster.setting.seed)
        for _ in range(_FILL_ATTEMPTS):
            ranks = np.array([self._ranks[digest] for digest in await self._unnamed()], np.int64)
            if not len(ranks):
                return
            times = cluster.arrivals(len(cluster.servers.shims) / 8, len(ranks), rng)
            await cluster.offer(times, rng.permutation(ranks), np.zeros(len(ranks), np.bool_))
        raise UnavailableError("requests do not reach the servers; check the cables, ports and interfaces")

    async def _unnamed(self) -> list[bytes]:
        """Return the cached digests whose shims have yet to see their keys."""
        switches, shims = self._cluster.switches, self._cluster.control.shims
        partition = Partition(switches.config)
        cached: dict[str, list[bytes]] = {server: [] for server in shims}
        for digest in dict.fromkeys(d for manager in switches.managers for d in sorted(manager.entries)):
            cached[partition.server(digest).name].append(digest)
        unnamed = []
        for server, digests in cached.items():
            named = {name.digest for name in await shims[server].names(digests)}
            unnamed += [digest for digest in digests if digest not in named]
        return unnamed

    async def _warm_up(self, periods: int, most_requests: int) -> None:
        """Offer load while the caches adapt. The rate rises while little is lost, and falls otherwise."""
        cluster, setting = self._cluster, self._cluster.setting
        ceiling = min(len(cluster.servers.shims) / 2, most_requests / PERIOD / cluster.server_rate)
        rng, rate = np.random.default_rng([setting.seed, 1]), ceiling / 4
        cluster.control.learning, cluster.control.advising = setting.learn, True
        for _ in range(periods):
            count = max(1, round(rate * cluster.server_rate * PERIOD))
            writes = rng.random(count) < setting.write_ratio
            times, numbers = cluster.arrivals(rate, count, rng), cluster.load.draw(count, rng)
            run = await cluster.offer(times, cluster.aim_writes(numbers, writes, rng), writes)
            rate = min(ceiling, rate * (2 if run.served(cluster.timeout).mean() > 0.99 else 0.5))
        cluster.control.learning = cluster.control.advising = False
