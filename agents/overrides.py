"""Drives the `overrides` table of features/dispatch.p4: where each mechanism sends reads."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

from distcache.agents import tables
from distcache.agents.dispatch import DRAWS
from distcache.agents.partition import Partition
from distcache.core.protocol.keys import BUCKETS
from distcache.core.protocol.mechanisms import ReadRouting, SpineHash, layers_in, mechanism_in, spine_over
from distcache.core.protocol.messages import AgentConfig, ReplicaSet
from distcache.tofino.driver import Driver, Entry, Range, Ternary

_CONTROL = "Ingress.dispatch"
_TABLE = f"pipe.{_CONTROL}.overrides"
_WORD = 0xFFFFFFFF
_EVERY_KEY = Ternary(0, 0)
_EVERY_DRAW = Range(0, DRAWS - 1)
# The WAY_ constants of the P4 program.
_LEAF, _SPINE, _ANY_SPINE = 1, 2, 3
# The ways that get equal shares of the reads. With none, the data plane compares the loads.
_WAYS: dict[ReadRouting, tuple[int, ...]] = {
    ReadRouting.LEAST_LOADED: (),
    ReadRouting.LEAF: (_LEAF,),
    ReadRouting.SPINE: (_SPINE,),
    ReadRouting.RANDOM: (_LEAF, _SPINE),
}


def install(driver: Driver, config: AgentConfig, replica_sets: Sequence[ReplicaSet]) -> None:
    """Bring the table in line with the mechanism and the replica sets.

    No entry names a spine that is out of service. Fencing a spine depends on that.
    """
    # Two keys may share their first word. The table holds the old entries beside the new for a moment.
    entries = {frozenset(entry.key.items()): entry for entry in _entries(config, replica_sets)}
    driver.write(
        tables.install(driver, _TABLE, itertools.islice(entries.values(), driver.tables()[_TABLE] // 2))
    )


def _entries(config: AgentConfig, replica_sets: Sequence[ReplicaSet]) -> Iterator[Entry]:
    mechanism, partition = mechanism_in(config), Partition(config)
    routing = mechanism.traits.routing
    if partition.serving or routing is ReadRouting.LEAF:
        ways = _WAYS[routing]
        # With three layers, the data plane divides the spines' reads between the key's two.
        ways += (_SPINE,) * (_SPINE in ways and layers_in(config) == 3)
        yield from (_go(_EVERY_KEY, _part(index, len(ways)), way) for index, way in enumerate(ways))
    if not partition.serving:
        return
    if mechanism.traits.spine_hash is SpineHash.SAME_AS_LEAF:
        first = 0
        for leaf, run in itertools.groupby(config.servers[server].leaf for server in config.server_buckets):
            for keys in _prefixes(first, first := first + len(list(run))):
                yield _replace(keys, _EVERY_DRAW, spine_over(leaf, partition.serving))
    for replica_set in replica_sets:
        key = Ternary(tables.digest_fields(replica_set.digest)["digest0"], _WORD)
        spines = [spine for spine in replica_set.spines if spine in partition.serving]
        if mechanism.replicates:
            yield _go(key, _EVERY_DRAW, _ANY_SPINE)
        else:
            yield from (_replace(key, _part(i, len(spines)), spine) for i, spine in enumerate(spines))


def _part(index: int, parts: int) -> Range:
    """Return one of `parts` equal ranges of the random byte that each request draws."""
    return Range(index * DRAWS // parts, (index + 1) * DRAWS // parts - 1)


def _prefixes(first: int, end: int) -> Iterator[Ternary]:
    """Yield the prefixes of a digest's first word that cover the server buckets from `first` up to `end`."""
    step = (_WORD + 1) // BUCKETS
    while first < end:
        count = min(first & -first or BUCKETS, 1 << (end - first).bit_length() - 1)
        yield Ternary(first * step, _WORD & -count * step)
        first += count


def _go(keys: Ternary, draws: Range, way: int) -> Entry:
    return Entry(_key(keys, draws), {"which": way}, f"{_CONTROL}.go")


def _replace(keys: Ternary, draws: Range, spine: int) -> Entry:
    return Entry(_key(keys, draws), {"node": spine}, f"{_CONTROL}.replace_spine")


def _key(keys: Ternary, draws: Range) -> dict[str, int | Ternary | Range]:
    """Return an entry's key. The lowest priority wins, so a rule for one key goes before a wider rule."""
    return {"digest0": keys, "draw": draws, "$MATCH_PRIORITY": int(keys.mask != _WORD)}
