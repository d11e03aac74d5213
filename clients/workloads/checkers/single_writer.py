"""Judges what is read from one key. No I/O.

A key has one writer, which numbers its writes and is one sender to the shim, so they can take effect only
in that order. The key is then linearizable if no read returns a number below one that was acknowledged or
read before it began, or one that was never written.
"""

from __future__ import annotations

from enum import Enum

# Every write whose number is a multiple of this is a delete. Number zero is the key's first absence.
DELETE_EVERY = 8


class Verdict(Enum):
    FRESH = "fresh"
    STALE = "stale"
    # Never written to this key, or refused with the promise that nothing had changed.
    WRONG = "wrong"


class Ledger:
    def __init__(self, key: bytes) -> None:
        self.key = key
        # The least that a read which begins now may return.
        self.floor = 0
        self._latest = 0
        self._refused: set[int] = set()

    def begin_write(self) -> bytes | None:
        """The value to write, or None to delete. Without further word, it may or may not take effect."""
        self._latest += 1
        self._refused = {number for number in self._refused if number >= self.floor - DELETE_EVERY}
        return self._value(self._latest)

    def acknowledged(self) -> None:
        self.floor = self._latest

    def refused(self) -> Verdict:
        """WRONG if somebody has read that write already."""
        self._refused.add(self._latest)
        return Verdict.WRONG if self.floor == self._latest else Verdict.FRESH

    def judge(self, value: bytes | None, floor: int) -> Verdict:
        """`floor` is as it was when the read began."""
        if value is None:
            deletes = range(floor + -floor % DELETE_EVERY, self._latest + 1, DELETE_EVERY)
            number = next((number for number in deletes if number not in self._refused), -1)
        else:
            digits = value.rpartition(b"=")[2]
            number = int(digits) if digits.isdigit() and len(digits) < 20 else 0
            if value != self._value(number) or number > self._latest or number in self._refused:
                return Verdict.WRONG
        if number < floor:
            return Verdict.STALE
        self.floor = max(self.floor, number)
        return Verdict.FRESH

    def _value(self, number: int) -> bytes | None:
        return b"%s=%d" % (self.key, number) if number % DELETE_EVERY else None
