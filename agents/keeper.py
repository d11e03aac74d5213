"""Keeps one cache node's slots filled (paper, section 4.3). Its only I/O is the driver.

A shim hears of a copy after it is listed, and only that shim can make it valid. It hears of an
eviction after the entry is gone. So no copy can answer without its shim knowing of it.
"""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping

from distcache.agents import cache, hot_keys, values
from distcache.agents.cache import Listing
from distcache.agents.notices import Notices
from distcache.agents.policy import Policy
from distcache.core.errors import ConfigError
from distcache.core.keys import server_bucket, spine_bucket
from distcache.core.messages import AgentConfig, CacheConfig, Holding, Layer, Server
from distcache.tofino.driver import Digest, Driver


def tenancies(start: int) -> Iterator[int]:
    """Every 32-bit number but zero. A random start keeps a restarted agent clear of its old ones."""
    while True:
        start = start % (2**32 - 1) + 1
        yield start


class Keeper:
    """Starts from what the switch holds, so it is made anew after any doubt."""

    def __init__(
        self, driver: Driver, config: AgentConfig, settings: CacheConfig, tenancy: Iterator[int], now: float
    ) -> None:
        slots = cache.slots(driver)
        if settings.size > slots:
            raise ConfigError(f"cache_size is {settings.size} and the program has {slots} slots; lower it")
        self.id = settings.id
        self.width = values.width(driver)
        self.counters: Counter[str] = Counter()
        self.listed: dict[bytes, Listing] = {}
        self._driver = driver
        self._config = config
        self._tenancy = tenancy
        self._policy = Policy(settings.size, settings.threshold, now)
        self.servers = [s for s in config.servers if self.id.layer == Layer.SPINE or s.leaf == self.id.node]
        self.notices = {server.name: Notices() for server in self.servers}

        present = cache.listings(driver)
        ours = (item for item in present if item.node == self.id.node and self._owns(item.digest))
        kept = dict.fromkeys(itertools.islice(ours, settings.size))
        cache.remove(driver, [item for item in present if item not in kept])
        self._free = sorted(set(range(slots)) - {item.slot for item in kept}, reverse=True)
        for listing, count in zip(kept, cache.hit_counts(driver, list(kept)), strict=True):
            self._adopt(listing, now, settings.threshold, count)
        hot_keys.set_threshold(driver, self.id.node, self._policy.threshold)

    def hear(self, records: Iterable[Digest], now: float) -> None:
        reported = [digest for digest in hot_keys.reported(records, self.id.node) if self._owns(digest)]
        self.counters["reports"] += len(reported)
        self._insert(self._policy.admit(reported, now), now)
        self.counters["shed_reports"] = self._policy.shed

    def review(self, now: float, silent: bool) -> None:
        """End a period: swap cold keys for hotter ones. The caller then renews the sketch."""
        policy = self._policy
        if silent:
            policy.observe_silence(now)
        else:
            watched = [self.listed[digest] for digest in policy.watched()]
            for listing, count in zip(watched, cache.hit_counts(self._driver, watched), strict=True):
                policy.observe(listing.digest, count, cache.HIT_COUNT_RANGE, now)
            candidates = policy.candidates()
            swaps = policy.swaps(
                dict(zip(candidates, hot_keys.estimate(self._driver, candidates), strict=True)), now
            )
            self._evict(victim for victim, _, _ in swaps)
            self._insert({newcomer: rate for _, newcomer, rate in swaps}, now)
        before = policy.threshold
        policy.end_period(now)
        if policy.threshold != before:
            hot_keys.set_threshold(self._driver, self.id.node, policy.threshold)

    def repartition(self, config: AgentConfig) -> None:
        """Evict the keys that pass to another spine or server. The servers themselves are the same."""
        old = self._config

        def passes_on(digest: bytes) -> bool:
            at_server, at_spine = server_bucket(digest), spine_bucket(digest)
            if self.id.layer == Layer.SPINE and config.spine_buckets[at_spine : at_spine + 1] != [
                self.id.node
            ]:
                return True
            return config.server_buckets[at_server] != old.server_buckets[at_server]

        self._evict(filter(passes_on, self.listed))
        self._policy.drop_candidates(passes_on)
        self._config = config

    def sweep(self, server: str) -> None:
        self._evict(digest for digest in self.listed if self._server(digest).name == server)

    def evict(self, holdings: Iterable[Holding], now: float | None = None) -> None:
        """End these tenancies. Given the time, also keep their keys out for a while."""
        digests = [holding.digest for holding in holdings if self._is_current(holding)]
        self._evict(digests)
        if now is not None:
            for digest in digests:
                self._policy.bar(digest, now)

    def ended(self, holdings: Iterable[Holding]) -> list[Holding]:
        return [holding for holding in holdings if not self._is_current(holding)]

    def _is_current(self, holding: Holding) -> bool:
        listing = self.listed.get(holding.digest)
        return listing is not None and listing.tenancy == holding.tenancy

    def _server(self, digest: bytes) -> Server:
        return self._config.servers[self._config.server_buckets[server_bucket(digest)]]

    def _owns(self, digest: bytes) -> bool:
        if self.id.layer == Layer.SPINE:
            owners = self._config.spine_buckets
            return bool(owners) and owners[spine_bucket(digest)] == self.id.node
        return self._server(digest).leaf == self.id.node

    def _insert(self, rates: Mapping[bytes, float], now: float) -> None:
        new = [Listing(self.id.node, digest, self._free.pop(), next(self._tenancy)) for digest in rates]
        left_out = set(cache.add(self._driver, new))
        self._free += [listing.slot for listing in left_out]
        self.counters["shed_insertions"] += len(left_out)
        for listing in new:
            if listing not in left_out:
                self._adopt(listing, now, rates[listing.digest])
                self.counters["insertions"] += 1

    def _adopt(self, listing: Listing, now: float, rate: float, count: int = 0) -> None:
        self.listed[listing.digest] = listing
        self._policy.added(listing.digest, now, rate, count)
        self.notices[self._server(listing.digest).name].holds.add(Holding(listing.digest, listing.tenancy))

    def _evict(self, digests: Iterable[bytes]) -> None:
        old = [self.listed[digest] for digest in dict.fromkeys(digests)]
        cache.remove(self._driver, old)
        for listing in old:
            del self.listed[listing.digest]
            self._policy.removed(listing.digest)
            self._free.append(listing.slot)
            self.notices[self._server(listing.digest).name].evicted(Holding(listing.digest, listing.tenancy))
        self.counters["evictions"] += len(old)
