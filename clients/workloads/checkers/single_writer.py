"""Judges each read of a key that has a single writer, as the read returns.

The writer sends one write at a time and is one sender to the shim, so its writes can take effect only in the
order of their versions. The key is then linearizable if no read returns a version older than one that was
acknowledged or read before that read started, or a value that was never written.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import Enum

from distcache.clients.workloads import values
from distcache.core.protocol.keys import digest_of
from distcache.core.protocol.slots import SLOT_BYTES

# A key may expire this many seconds early or late, since other machines' clocks decide that.
CLOCK_SKEW = 1.0


class Verdict(Enum):
    """What a checker makes of a read."""

    FRESH = "fresh"
    # The key was in that state once, but has been overwritten, deleted or should have expired.
    STALE = "stale"
    # The value was never written to this key, or its write was refused.
    WRONG = "wrong"


@dataclass(slots=True, eq=False, repr=False)
class Version:
    """The state in which one write leaves its key.

    Each version links only to the next, so an old one is freed as soon as no read in flight may return it.
    """

    number: int
    # None for an absent key.
    fingerprint: bytes | None
    ttl: float = 0
    may_expire: float = math.inf
    must_expire: float = math.inf
    successor: Version | None = None


class KeyChecker:
    """Makes the values of one key, follows its writes, and judges its reads.

    A write starts with `start_set` or `start_delete`, and stays unconfirmed unless `acknowledged` or
    `refused` follows before the next. A reader notes `floor` before it sends, and passes that to `judge`.
    Reads may overlap writes and each other. Times matter only for a value with a time to live.
    """

    __slots__ = ("_latest", "_refused", "floor", "key")

    def __init__(self, key: bytes) -> None:
        self.key = key
        # The oldest version that a read which starts now may return.
        self.floor = self._latest = Version(0, None)
        self._refused: set[int] | None = None

    def start_set(self, size: int | None = None, ttl: float = 0, start: float = 0) -> bytes:
        """Return the value to write. It differs from the current one even if it has only one byte."""
        number = self._latest.number
        while True:
            number += 1
            value = values.make(self.key, number, size)
            if (fingerprint := _fingerprint(value)) != self.floor.fingerprint:
                break
        self._append(Version(number, fingerprint, ttl, start + ttl - CLOCK_SKEW if ttl else math.inf))
        return value

    def start_delete(self) -> None:
        self._append(Version(self._latest.number + 1, None))

    def acknowledged(self, end: float = 0) -> None:
        """Record that the latest write has taken effect."""
        self.floor = latest = self._latest
        if latest.ttl:
            latest.must_expire = end + latest.ttl + CLOCK_SKEW

    def refused(self) -> Verdict:
        """Record that the latest write has changed nothing. Return WRONG if a read has seen it already."""
        if self._refused is None:
            self._refused = set()
        self._refused.add(self._latest.number)
        return Verdict.WRONG if self.floor is self._latest else Verdict.FRESH

    def judge(self, value: bytes | None, floor: Version, start: float = 0, end: float = 0) -> Verdict:
        """Judge a read that returned `value`. `floor` is this checker's as it was when the read started."""
        fingerprint, refused = _fingerprint(value), self._refused or ()
        version: Version | None = floor
        # The oldest version that explains the read is taken, since it rules out the fewest later reads.
        while version is not None:
            if fingerprint == version.fingerprint:
                explains = start <= version.must_expire
            else:
                explains = value is None and end >= version.may_expire
            if explains and version.number not in refused:
                if version.number > self.floor.number:
                    self.floor = version
                return Verdict.FRESH
            version = version.successor
        if value is None:
            return Verdict.STALE
        number = values.version_of(self.key, value)
        was_written = number and number <= floor.number and number not in refused
        return Verdict.STALE if was_written else Verdict.WRONG

    def _append(self, version: Version) -> None:
        self._latest.successor = version
        self._latest = version


def _fingerprint(value: bytes | None) -> bytes | None:
    """Return the value itself, or the digest of a long one, so that memory need not hold every long value."""
    return digest_of(value) if value is not None and len(value) > SLOT_BYTES else value
