"""Counts the writes and reads of a server's most written keys, for the controller's no-cache list. No I/O."""

from __future__ import annotations

import heapq
from collections.abc import Callable, Iterable

from distcache.core.protocol.messages import KeyRate

# The hottest keys come early in a period, so a full table ignores the rest.
MAX_COUNTED = 1024
MAX_REPORTED = 16


class KeyUsage:
    """Counts between one report and the next. It counts nothing until the first has been asked for.

    `watch_key` is told of each digest whose reads it begins or ceases to count.
    """

    def __init__(self, watch_key: Callable[[bytes, bool], None] = lambda *_: None) -> None:
        self._watch_key = watch_key
        self._writes: dict[bytes, int] = {}
        self._reads: dict[bytes, int] = {}
        self._since: float | None = None

    def note(self, digest: bytes, reading: bool) -> None:
        if digest in self._writes:
            (self._reads if reading else self._writes)[digest] += 1
        elif not reading and self._since is not None and len(self._writes) < MAX_COUNTED:
            self._writes[digest], self._reads[digest] = 1, 0
            self._watch_key(digest, True)

    @property
    def counted(self) -> Iterable[bytes]:
        return self._writes.keys()

    def report(self, now: float) -> list[KeyRate]:
        """Return the rates since the last report. The reads of these keys are counted from now on."""
        elapsed = now - self._since if self._since is not None else 0.0
        most = heapq.nlargest(MAX_REPORTED, self._writes, key=self._writes.__getitem__)
        rates = [
            KeyRate(digest, self._reads[digest] / elapsed, self._writes[digest] / elapsed)
            for digest in most
            if self._writes[digest] > 1 and elapsed > 0
        ]
        for digest in self._writes.keys() - {rate.digest for rate in rates}:
            self._watch_key(digest, False)
        self._writes = dict.fromkeys((rate.digest for rate in rates), 0)
        self._reads, self._since = dict(self._writes), now
        return rates
