"""Keeps one cache node's slots filled (paper, section 4.3). Its only I/O is the driver.

A shim is told of a copy after its table entry is in, and only that shim can make the copy valid. It is told
of an eviction after the entry is gone. So no copy can answer without its shim knowing of it.
"""

from __future__ import annotations

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence

from distcache.agents import cache, coherence, hot_keys, values
from distcache.agents.admission import MAX_EARLY_CANDIDATES, Admission, Swap
from distcache.agents.cache import TableEntry
from distcache.agents.directory_updates import DirectoryUpdates
from distcache.agents.partition import Partition
from distcache.core.errors import ConfigError
from distcache.core.protocol.admission_policies import policy_named
from distcache.core.protocol.messages import (
    AdmissionStatus,
    AgentConfig,
    CacheConfig,
    DirectoryEntry,
    EvictionReason,
    KeyRate,
    Layer,
    ReplicaSet,
)
from distcache.tofino.driver import Digest, Driver


def slot_generations(start: int) -> Iterator[int]:
    """Yield slot generations: the 32-bit numbers but zero. A random start avoids an earlier run's."""
    while True:
        start = start % (2**32 - 1) + 1
        yield start


class CacheManager:
    """Inserts and evicts the keys of one cache node, and queues the notices that tell their shims.

    It starts from what the switch holds, so a new one is made whenever the switch's state is uncertain.
    On a chip that emulates many nodes, each has a `share` of the slots, and leaves the others' alone.
    """

    def __init__(
        self,
        driver: Driver,
        config: AgentConfig,
        settings: CacheConfig,
        generations: Iterator[int],
        now: float,
        share: range | None = None,
    ) -> None:
        slots = range(cache.slots(driver)) if share is None else share
        if settings.size > len(slots):
            raise ConfigError(
                f"cache_size is {settings.size} and the switch has {len(slots)} slots; lower it"
            )
        self.id = settings.id
        self.width = values.width(driver)
        self.can_replace = coherence.can_replace(driver)
        self.counters: Counter[str] = Counter()
        self.entries: dict[bytes, TableEntry] = {}
        self._driver = driver
        self._partition = Partition(config)
        self._generations = generations
        policy = policy_named(settings.admission)
        turns_over = policy.turns_leaves_over and self.id.layer == Layer.LEAF
        self._admission = Admission(policy, settings.size, settings.threshold, now, turns_over)
        self.servers = [s for s in config.servers if self.id.layer == Layer.SPINE or s.leaf == self.id.node]
        self.pending_updates: defaultdict[str, DirectoryUpdates] = defaultdict(DirectoryUpdates)

        present = cache.table_entries(driver, None if share is None else self.id.node)
        ours = (e for e in present if e.node == self.id.node and e.slot in slots and self._owns(e.digest))
        kept = dict.fromkeys(itertools.islice(ours, settings.size))
        cache.remove(driver, [entry for entry in present if entry not in kept])
        self._free = sorted(set(slots) - {entry.slot for entry in kept}, reverse=True)
        for entry, count in zip(kept, cache.hit_counts(driver, list(kept)), strict=True):
            self._adopt(entry, now, settings.threshold, count)
        hot_keys.set_threshold(driver, self.id.node, self._admission.threshold)

    def receive_reports(self, records: Iterable[Digest], now: float) -> None:
        """Take the switch's hot-key reports, and pass over those of other nodes."""
        self.receive_hot_keys(hot_keys.reported(records, self.id.node), now)

    def receive_hot_keys(self, digests: Iterable[bytes], now: float) -> None:
        """Take keys that were reported. Those that get no slot at once become candidates."""
        reported = list(filter(self._owns, digests))
        self.counters["reports"] += len(reported)
        if swaps := self._admission.turn_over(reported, now):
            self._swap(swaps, now)
        self.insert(self._admission.admit(reported, now), now)
        self.counters["shed_reports"] = self._admission.shed

    def review(self, now: float, silent: bool) -> None:
        """End a period, and swap cold keys for hotter ones. The caller then clears the sketch."""
        admission = self._admission
        if silent:
            admission.observe_silence(now)
        else:
            watched = [self.entries[digest] for digest in admission.watched()]
            for entry, count in zip(watched, cache.hit_counts(self._driver, watched), strict=True):
                admission.observe(entry.digest, count, cache.HIT_COUNT_RANGE, now)
            wanted = admission.to_estimate()
            counts = dict(zip(wanted, hot_keys.estimate_by_pipe(self._driver, wanted), strict=True))
            self._swap(admission.swaps(counts, now), now)
        before = admission.threshold
        admission.end_period(now)
        if admission.threshold != before:
            hot_keys.set_threshold(self._driver, self.id.node, admission.threshold)

    def review_early(self, now: float) -> None:
        """Swap in the newest candidates that are so hot that they need not wait for the review."""
        if newest := self._admission.candidates()[-MAX_EARLY_CANDIDATES:]:
            counts = dict(zip(newest, hot_keys.estimate(self._driver, newest), strict=True))
            self._swap(self._admission.early_swaps(counts), now)

    def _swap(self, swaps: list[Swap], now: float) -> None:
        self._evict(swap.victim for swap in swaps)
        self.insert({swap.newcomer: swap.rate for swap in swaps}, now)

    def repartition(self, config: AgentConfig) -> None:
        """Evict the keys that pass to another spine or server. The list of servers must be unchanged."""
        old, new = self._partition, Partition(config)
        pinned = self._admission.pinned if self.id.node in new.serving else frozenset()

        def changes_owner(digest: bytes) -> bool:
            if (
                self.id.layer == Layer.SPINE
                and self.id.node not in new.spines(digest)
                and digest not in pinned
            ):
                return True
            return new.server(digest).name != old.server(digest).name

        self._evict(filter(changes_owner, self.entries))
        self._admission.drop_candidates(changes_owner)
        self._partition, self._admission.pinned = new, pinned

    def pin(self, replica_sets: Sequence[ReplicaSet], now: float) -> None:
        """Make a spine that is in service hold the keys whose replica sets name it, beside its own."""
        admission, node = self._admission, self.id.node
        wanted = [
            replica_set.digest
            for replica_set in replica_sets
            if node in replica_set.spines and node in self._partition.serving
        ]
        released = sorted(admission.pinned.difference(wanted))
        admission.pinned = frozenset(wanted)
        self._evict(digest for digest in released if digest in self.entries and not self._owns(digest))
        new = [
            digest
            for digest in wanted
            if digest not in self.entries and not admission.is_held_down(digest, now)
        ]
        self._evict(admission.coldest(max(0, -admission.room, len(new) - len(self._free))))
        self.insert(dict.fromkeys(new, 0.0), now)

    def rates(self, hottest: int, also: Iterable[bytes]) -> list[KeyRate]:
        return [KeyRate(digest, reads) for digest, reads in self._admission.rates(hottest, also).items()]

    def admission_status(self, digest: bytes, now: float) -> AdmissionStatus:
        admission = self._admission
        (reads,) = hot_keys.estimate(self._driver, [digest])
        coldest = min(admission.rates(0, admission.coldest(1)).values(), default=0.0)
        return AdmissionStatus(
            digest in self.entries,
            admission.is_held_down(digest, now),
            reads,
            admission.threshold,
            admission.room,
            coldest,
            admission.hold_down_reason(digest, now) or EvictionReason.UNSTATED,
        )

    def purge(self, server: str) -> None:
        """Evict every key of that server."""
        self._evict(digest for digest in self.entries if self._partition.server(digest).name == server)

    def evict(self, entries: Iterable[DirectoryEntry]) -> None:
        """Evict these keys, unless their slots have a newer generation."""
        self._evict(entry.digest for entry in entries if self._is_current(entry))

    def evict_for(self, reason: EvictionReason, entries: Iterable[DirectoryEntry], now: float) -> None:
        """Evict keys at their shim's request. The reason decides whether they may return at once."""
        current = list(filter(self._is_current, entries))
        self.evict(current)
        self.counters[f"evicted_{reason.name.lower()}"] += len(current)
        for entry in current:
            self._admission.hold_down(entry.digest, now, reason)

    def ended(self, entries: Iterable[DirectoryEntry]) -> list[DirectoryEntry]:
        """Return those of a shim's directory entries that the switch no longer has."""
        return [entry for entry in entries if not self._is_current(entry)]

    def _is_current(self, entry: DirectoryEntry) -> bool:
        ours = self.entries.get(entry.digest)
        return ours is not None and ours.generation == entry.generation

    def _owns(self, digest: bytes) -> bool:
        if self.id.layer == Layer.SPINE:
            return self.id.node in self._partition.spines(digest)
        return self._partition.server(digest).leaf == self.id.node

    def insert(self, rates: Mapping[bytes, float], now: float) -> None:
        """Insert uncached keys, given with their reads a second, as far as there are free slots."""
        fitting = list(rates)[: len(self._free)]
        new = [
            TableEntry(self.id.node, digest, self._free.pop(), next(self._generations)) for digest in fitting
        ]
        left_out = set(cache.add(self._driver, new))
        self._free += [entry.slot for entry in left_out]
        self.counters["shed_insertions"] += len(left_out)
        for entry in new:
            if entry not in left_out:
                self._adopt(entry, now, rates[entry.digest])
                self.counters["insertions"] += 1

    def _adopt(self, entry: TableEntry, now: float, rate: float, count: int = 0) -> None:
        """Start to track an entry that is in the switch, and queue its registration with the shim."""
        self.entries[entry.digest] = entry
        self._admission.added(entry.digest, now, rate, count)
        self._updates_for(entry).insertions.add(DirectoryEntry(entry.digest, entry.generation))

    def _updates_for(self, entry: TableEntry) -> DirectoryUpdates:
        return self.pending_updates[self._partition.server(entry.digest).name]

    def _evict(self, digests: Iterable[bytes]) -> None:
        old = [self.entries[digest] for digest in dict.fromkeys(digests)]
        cache.remove(self._driver, old)
        for entry in old:
            del self.entries[entry.digest]
            self._admission.removed(entry.digest)
            self._free.append(entry.slot)
            self._updates_for(entry).evicted(DirectoryEntry(entry.digest, entry.generation))
        self.counters["evictions"] += len(old)
