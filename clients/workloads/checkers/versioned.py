"""Checks that millions of reads are linearizable, where many clients write each key.

Every write stores a version of its own, so each read names the write that it saw. A write and its reads must
take effect together, with no other write to the key between them. A key is therefore linearizable unless a
read ends before its write starts, or each of two versions has a request that ends before one of the other
starts. This is Gibbons and Korach's test for registers, which needs one sort.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from distcache.core.errors import DistCacheError

Integers = NDArray[np.int64]

# The end of an unconfirmed write, which may take effect at any later time, or never.
NEVER = np.iinfo(np.int64).max
_BEFORE_ALL = np.iinfo(np.int64).min


class WrongValueError(DistCacheError):
    """A read returned a value that its key could not have at that time."""


class Writes(NamedTuple):
    """A run's writes, in the order of their versions."""

    keys: Integers
    start: Integers
    end: Integers
    refused: NDArray[np.bool_]


class Reads(NamedTuple):
    """A run's answered reads. Version 0 is what a key had before the experiment."""

    keys: Integers
    start: Integers
    end: Integers
    versions: Integers


class VersionChecker:
    """Remembers every write of an experiment, since a later run may read it."""

    def __init__(self) -> None:
        # Each column has an entry for every version from 1 up.
        self._keys = self._start = self._first_end = self._last_start = np.empty(0, np.int64)
        self._refused = np.empty(0, np.bool_)

    @property
    def next_version(self) -> int:
        return len(self._keys) + 1

    def check(self, writes: Writes, reads: Reads) -> None:
        """Add a run, and raise WrongValueError if no order of the requests explains its reads."""
        self._keys = np.append(self._keys, writes.keys)
        self._start = np.append(self._start, writes.start)
        self._refused = np.append(self._refused, writes.refused)
        self._first_end = np.append(self._first_end, np.where(writes.refused, NEVER, writes.end))
        self._last_start = np.append(self._last_start, writes.start)

        written = Reads(*(column[reads.versions > 0] for column in reads))
        seen = written.versions - 1
        _raise_if_any(written, seen >= len(self._keys), "was never written")
        _raise_if_any(written, self._keys[seen] != written.keys, "was written to another key")
        _raise_if_any(written, self._refused[seen], "was refused")
        _raise_if_any(written, self._start[seen] > written.end, "was written only later")
        np.minimum.at(self._first_end, seen, written.end)
        np.maximum.at(self._last_start, seen, written.start)
        if len(self._keys) and len(reads.keys):
            self._check_order(Reads(*(column[reads.versions == 0] for column in reads)))

    def _check_order(self, unwritten: Reads) -> None:
        """Raise if a read is stale. `unwritten` are the reads of version 0, which precedes every write."""
        keys, of_read = np.unique(unwritten.keys, return_inverse=True)
        last_reads = np.full(len(keys), _BEFORE_ALL)
        np.maximum.at(last_reads, of_read, unwritten.start)
        versions = np.append(np.arange(1, self.next_version), np.zeros(len(keys), np.int64))
        first_end = np.append(self._first_end, np.full(len(keys), _BEFORE_ALL))
        last_start = np.append(self._last_start, last_reads)
        keys = np.append(self._keys, keys)

        # A version that is read after its first request has ended must be the key's value for all that span.
        # In this order, each version is compared with the last such span that opens before it.
        spans = first_end < last_start
        order = np.lexsort((spans, np.minimum(first_end, last_start), keys))
        latest_span = np.maximum.accumulate(np.where(spans[order], np.arange(len(order)), -1))[:-1]
        old, new = order[latest_span[latest_span >= 0]], order[1:][latest_span >= 0]
        stale = (keys[old] == keys[new]) & (first_end[new] < last_start[old])
        if stale.any():
            old, new = old[stale][0], new[stale][0]
            late = (last_start[old] - first_end[new]) / 1e6
            raise WrongValueError(
                f"a read of key {keys[old]} was stale: it returned version {versions[old]}, though it began "
                f"{late:g} ms after version {versions[new]} had taken effect"
            )


def _raise_if_any(reads: Reads, wrong: NDArray[np.bool_], reason: str) -> None:
    if wrong.any():
        first = wrong.argmax()
        raise WrongValueError(
            f"a read of key {reads.keys[first]} returned version {reads.versions[first]}, which {reason}"
        )
