"""features/cache.p4: which key has which slot."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from distcache.agents import tables
from distcache.agents.tables import COUNTER_INDEX, PACKETS, REGISTER_INDEX
from distcache.tofino.driver import BatchError, Code, Driver, Entry, Op, Update

_KEYS = "pipe.Ingress.cache.keys"
_STATES = "Ingress.cache.states"
_HITS = "pipe.Ingress.cache.hits"
HIT_COUNT_RANGE = 2**32


class TableEntry(NamedTuple):
    node: int
    digest: bytes
    slot: int
    generation: int

    def key(self) -> dict[str, int]:
        return {"node": self.node, **tables.digest_fields(self.digest)}


def slots(driver: Driver) -> int:
    return driver.tables()[f"pipe.{_STATES}"]


def table_entries(driver: Driver) -> list[TableEntry]:
    entries = driver.read(_KEYS)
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
    """List keys as invalid. Returns those left out: a hash table can be full before its size."""
    resets = []
    for listing in new:
        state = {f"{_STATES}.stamp": 0, f"{_STATES}.tenancy": listing.generation}
        resets.append(Update(Op.MODIFY, f"pipe.{_STATES}", Entry({REGISTER_INDEX: listing.slot}, state)))
        resets.append(Update(Op.MODIFY, _HITS, Entry({COUNTER_INDEX: listing.slot}, {PACKETS: 0})))
    # A write of its own: no key may be listed while its slot is still valid for the last tenant.
    driver.write(resets)
    entries = (Entry(listing.key(), {"slot": listing.slot}, "Ingress.cache.listed") for listing in new)
    return [new[i] for i in _write(driver, Op.INSERT, list(entries), tolerated=Code.RESOURCE_EXHAUSTED)]


def remove(driver: Driver, old: Sequence[TableEntry]) -> None:
    _write(driver, Op.DELETE, [Entry(listing.key()) for listing in old], tolerated=Code.NOT_FOUND)


def hit_counts(driver: Driver, watched: Sequence[TableEntry]) -> list[int]:
    return tables.read_counters(driver, _HITS, (listing.slot for listing in watched))


def _write(driver: Driver, op: Op, entries: list[Entry], tolerated: Code) -> list[int]:
    try:
        driver.write([Update(op, _KEYS, entry) for entry in entries])
    except BatchError as error:
        if any(failure.code != tolerated for failure in error.failures.values()):
            raise
        return list(error.failures)
    return []
