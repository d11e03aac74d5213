"""Makes the values of a checked workload, and judges what its reads return. It has no I/O."""

from __future__ import annotations

import hashlib
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

from distcache.core.protocol.keys import digest_of
from distcache.core.protocol.slots import SLOT_BYTES

# A key may expire so many seconds early or late, since other machines' clocks decide that.
CLOCK_SKEW = 1.0


def value_of(key: bytes, version: int, size: int | None = None) -> bytes:
    """Return noise that depends on the key and the version. So does its length, unless that is given."""
    noise = hashlib.shake_128(b"%d %s" % (version, key)).digest(1 + (size or SLOT_BYTES))
    return noise[1 : 1 + (size or 4 + noise[0] % (SLOT_BYTES - 3))]


class _State(NamedTuple):
    """What one write left in a key."""

    fingerprint: bytes | None
    may_expire: float = math.inf
    must_expire: float = math.inf

    def explains(self, fingerprint: bytes | None, sent: float, answered: float) -> bool:
        if fingerprint == self.fingerprint:
            return sent <= self.must_expire
        return fingerprint is None and answered >= self.may_expire


_ABSENT = _State(None)


class Checker:
    """Knows what each key holds, if it is told of every write and no read overlaps a write of its key."""

    def __init__(self) -> None:
        self._versions = itertools.count()
        self._certain: dict[bytes, _State] = {}
        # The writes since then whose outcome is unknown.
        self._possible: dict[bytes, list[_State]] = {}

    def next_value(self, key: bytes, size: int | None) -> bytes:
        """Return a value that the key does not hold, so that even a stale value of one byte shows."""
        held = self._certain.get(key, _ABSENT).fingerprint
        values = (value_of(key, version, size) for version in self._versions)
        return next(value for value in values if _fingerprint(value) != held)

    def wrote(self, key: bytes, value: bytes | None, ttl: float, sent: float, answered: float) -> None:
        """Record an acknowledged write. None stands for a delete, and a `ttl` of zero for no expiry."""
        self._certain[key] = _state(value, ttl, sent, answered)
        self._possible.pop(key, None)

    def may_have_written(self, key: bytes, value: bytes | None, ttl: float, sent: float) -> None:
        self._possible.setdefault(key, []).append(_state(value, ttl, sent, math.inf))

    def count_wrong(
        self, keys: Sequence[bytes], values: Sequence[bytes | None], sent: float, answered: float
    ) -> int:
        """Judge reads that ran at the same time."""
        wrong, settled = 0, {}
        for key, value in zip(keys, values, strict=True):
            seen = (_fingerprint(value), sent, answered)
            if self._certain.get(key, _ABSENT).explains(*seen):
                continue
            if state := next((one for one in self._possible.get(key, ()) if one.explains(*seen)), None):
                settled[key] = state
            else:
                wrong += 1
        # A write that a read has seen took effect, so from now on the value before it is stale.
        self._certain.update(settled)
        return wrong


def _state(value: bytes | None, ttl: float, sent: float, answered: float) -> _State:
    if not ttl:
        return _State(_fingerprint(value))
    return _State(_fingerprint(value), sent + ttl - CLOCK_SKEW, answered + ttl + CLOCK_SKEW)


def _fingerprint(value: bytes | None) -> bytes | None:
    """Return what stands for a value in memory, which must not hold every long one."""
    return digest_of(value) if value is not None and len(value) > SLOT_BYTES else value
