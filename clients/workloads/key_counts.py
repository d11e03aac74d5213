"""Counts the requests for each key of a trace, in memory that is bounded however many keys there are."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from distcache.clients.workloads.traces import Request
from distcache.core.protocol.wire import Op

MOST_KEYS = 500_000
# This many of the smallest hashes estimate the number of keys, with a standard error of 0.4%.
_SMALLEST = 1 << 16
# The columns of a key's row. Its weight decides whether it is kept.
_REQUESTS, _WRITES, _WEIGHT, _VALUE_BYTES = range(4)

Hashes = NDArray[np.uint64]
Counts = NDArray[np.int64]


@dataclass(frozen=True)
class KeyCounts:
    """The counts of a trace's keys. Each column has an entry for each key that was kept, hottest first."""

    keys: int
    exact: bool
    """Whether all keys were kept. If not, `keys` is an estimate."""
    requests: Counts
    writes: Counts
    value_bytes: Counts
    """The longest value that the trace states for the key."""


def count(batches: Iterable[Mapping[Request, int]], most_keys: int = MOST_KEYS) -> KeyCounts:
    """Count exactly up to `most_keys` keys, and beyond that keep the hottest, by Misra and Gries's rule.

    A key's count is then short by at most one in `most_keys` of all requests.
    """
    table, pending = _Table(most_keys), []
    for batch in batches:
        pending.append(_rows(batch))
        if 4 * sum(len(hashes) for hashes, _ in pending) >= most_keys:
            table.merge(pending)
            pending = []
    table.merge(pending)
    return table.result()


def _rows(batch: Mapping[Request, int]) -> tuple[Hashes, Counts]:
    hashes = b"".join([hashlib.blake2s(request.key, digest_size=8).digest() for request in batch])
    rows = np.empty((len(batch), 4), np.int64)
    rows[:, _REQUESTS] = rows[:, _WEIGHT] = list(batch.values())
    rows[:, _WRITES] = rows[:, _REQUESTS] * [request.op is not Op.GET for request in batch]
    rows[:, _VALUE_BYTES] = [request.value_bytes for request in batch]
    return np.frombuffer(hashes, "<u8"), rows


def _starts(ordered: Hashes) -> Counts:
    """Return where each run of equal hashes starts."""
    return np.flatnonzero(np.concatenate([[True], ordered[1:] != ordered[:-1]]))


class _Table:
    def __init__(self, most_keys: int) -> None:
        self._most_keys = most_keys
        self._hashes: Hashes = np.empty(0, np.uint64)
        self._rows: Counts = np.empty((0, 4), np.int64)
        self._smallest = self._hashes
        self._exact = True

    def merge(self, parts: list[tuple[Hashes, Counts]]) -> None:
        if not parts:
            return
        hashes = np.concatenate([self._hashes, *(part[0] for part in parts)])
        order = np.argsort(hashes, kind="stable")
        hashes, rows = hashes[order], np.concatenate([self._rows, *(part[1] for part in parts)])[order]
        starts = _starts(hashes)
        self._hashes, self._rows = hashes[starts], np.add.reduceat(rows, starts)
        self._rows[:, _VALUE_BYTES] = np.maximum.reduceat(rows[:, _VALUE_BYTES], starts)
        smallest = np.sort(np.concatenate([self._smallest, self._hashes[:_SMALLEST]]), kind="stable")
        self._smallest = smallest[_starts(smallest)[:_SMALLEST]]
        if len(starts) > self._most_keys:
            self._drop_coldest()

    def _drop_coldest(self) -> None:
        """Charge the keys that stay with the weight of the heaviest that goes, so that new keys get in."""
        order = np.argsort(-self._rows[:, _WEIGHT], kind="stable")
        charge, kept = self._rows[order[self._most_keys], _WEIGHT], np.sort(order[: self._most_keys])
        self._hashes, self._rows, self._exact = self._hashes[kept], self._rows[kept], False
        self._rows[:, _WEIGHT] -= charge

    def result(self) -> KeyCounts:
        keys = len(self._hashes) if self._exact else len(self._smallest)
        if not self._exact and keys == _SMALLEST:
            keys = max(self._most_keys + 1, round((keys - 1) * 2**64 / int(self._smallest[-1])))
        rows = self._rows[np.argsort(-self._rows[:, _REQUESTS], kind="stable")]
        return KeyCounts(keys, self._exact, rows[:, _REQUESTS], rows[:, _WRITES], rows[:, _VALUE_BYTES])
