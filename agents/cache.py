"""Drives features/cache.p4: the table that gives each cached key a slot, and each slot's state and hits."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from distcache.agents import tables
from distcache.agents.tables import COUNTER_INDEX, PACKETS, REGISTER_INDEX
from distcache.tofino.driver import Code, Driver, Entry, Op, Update

_KEYS = "pipe.Ingress.cache.keys"
_STATES = "Ingress.cache.states"
_HITS = "pipe.Ingress.cache.hits"
HIT_COUNT_RANGE = 2**32


class TableEntry(NamedTuple):
    """One cached key's entry in the lookup table, with the generation of its slot."""

    node: int
    digest: bytes
    slot: int
    generation: int

    def key(self) -> dict[str, int]:
        return {"node": self.node, **tables.digest_fields(self.digest)}


def slots(driver: Driver) -> int:
    """Return how many slots the running program has."""
    return driver.tables()[f"pipe.{_STATES}"]


def share(driver: Driver, node: int, nodes: int) -> range:
    """Return the slots of one of the cache nodes that share a chip equally."""
    size = slots(driver) // nodes
    return range(node * size, (node + 1) * size)


def table_entries(driver: Driver, node: int | None = None) -> list[TableEntry]:
    """Read the entries of one cache node from the switch, or those of all."""
    entries = [entry for entry in driver.read(_KEYS) if node in (None, entry.key["node"])]
    used = [tables.number(entry.data["slot"]) for entry in entries]
    states = driver.read(f"pipe.{_STATES}", [{REGISTER_INDEX: slot} for slot in used])
    return [
        TableEntry(
            tables.number(entry.key["node"]),
            tables.digest_from(entry.key),
            slot,
            tables.per_pipe(state.data[f"{_STATES}.tenancy"])[0],
        )
        for entry, slot, state in zip(entries, used, states, strict=True)
    ]


def add(driver: Driver, new: Sequence[TableEntry]) -> list[TableEntry]:
    """Insert entries, with their slots invalid, and return those that did not fit.

    A hash table can be full before it reaches its nominal size.
    """
    resets = []
    for entry in new:
        state = {f"{_STATES}.stamp": 0, f"{_STATES}.tenancy": entry.generation}
        resets.append(Update(Op.MODIFY, f"pipe.{_STATES}", Entry({REGISTER_INDEX: entry.slot}, state)))
        resets.append(Update(Op.MODIFY, _HITS, Entry({COUNTER_INDEX: entry.slot}, {PACKETS: 0})))
    # This is a separate write, so that no key gets a slot that is still valid for its previous key.
    driver.write(resets)
    entries = (Entry(entry.key(), {"slot": entry.slot}, "Ingress.cache.listed") for entry in new)
    inserts = [Update(Op.INSERT, _KEYS, entry) for entry in entries]
    return [new[i] for i in tables.write(driver, inserts, tolerated=Code.RESOURCE_EXHAUSTED)]


def remove(driver: Driver, old: Sequence[TableEntry]) -> None:
    deletions = [Update(Op.DELETE, _KEYS, Entry(entry.key())) for entry in old]
    tables.write(driver, deletions, tolerated=Code.NOT_FOUND)


def hit_counts(driver: Driver, watched: Sequence[TableEntry]) -> list[int]:
    return tables.read_counters(driver, _HITS, (entry.slot for entry in watched))
