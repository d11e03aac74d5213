"""The rules by which several writes of one key become one write, and its reply becomes theirs. No I/O.

Plain SETs become the last of them. Increments become one INCRBY, but only those of one sign: then every
intermediate result lies between the old value and the new, and none can overflow unless the sum does.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from enum import IntEnum
from itertools import accumulate

from distcache.core.protocol import wire
from distcache.core.protocol.write_batches import Write

MAX_KNOWN_INCREMENTS = 4096
_SIGNS = {b"incr": 1, b"decr": -1}
_SIGNS_OF_AMOUNTS = {b"incrby": 1, b"decrby": -1}
# An amount that Redis is sure to take, with either sign. Any other is left to the store's own check.
_AMOUNT = re.compile(rb"0|-?[1-9][0-9]{0,17}")


class Kind(IntEnum):
    """Writes of one key combine if they are of the same kind, other than NONE."""

    NONE = 0
    SET = 1
    UP = 2
    DOWN = 3


_NONE, _SET, _UP, _DOWN = Kind


class KnownIncrements(dict[bytes, tuple[Kind, list[Write]]]):
    """Increments by the bytes that a connection sent for them. Those for one counter are always the same."""

    def learn(self, data: bytes, writes: list[Write]) -> None:
        """Remember what the data means, if that is one increment."""
        if len(writes) == 1 and (kind := kind_of(writes[0])) > _SET:
            if len(self) >= MAX_KNOWN_INCREMENTS:
                self.clear()
            self[data] = kind, writes


def kind_of(write: Write) -> Kind:
    if write[1] == b"set":
        # A store may refuse a long value, so one must not be answered without reaching it.
        return _SET if len(write) == 3 and len(write[2]) <= wire.MAX_PAYLOAD else _NONE
    amount = _amount(write)
    return _NONE if amount is None else _UP if amount >= 0 else _DOWN


def leading(writes: Sequence[Write], start: int) -> tuple[Kind, int]:
    """Return the kind of the write at `start`, and the end of the consecutive writes that combine with it."""
    first, end = writes[start], start + 1
    if kind := kind_of(first):
        key, count = first[0], len(writes)
        while end < count and (write := writes[end])[0] == key and (write == first or kind_of(write) is kind):
            end += 1
    return kind, end


def merge(kind: Kind, writes: Sequence[Write]) -> Write:
    """Return the one write that has the effect of these."""
    if kind is _SET or len(writes) == 1:
        return writes[-1]
    return writes[0][0], b"incrby", b"%d" % sum(_amounts(writes))


def split(kind: Kind, writes: Sequence[Write], reply: bytes) -> list[bytes] | None:
    """Return each write's reply, given that of their merger.

    Return None if a sum was refused. Nothing was changed then, and each increment has to go by itself.
    """
    if kind is _SET or len(writes) == 1:
        return [reply] * len(writes)
    if not reply.startswith(b":"):
        return None
    amounts = _amounts(writes)
    amounts[0] += int(reply[1:]) - sum(amounts)
    return [b":%d\r\n" % result for result in accumulate(amounts)]


def _amounts(writes: Sequence[Write]) -> list[int]:
    if writes.count(writes[0]) == len(writes):
        return [_amount(writes[0]) or 0] * len(writes)
    known = {write: _amount(write) or 0 for write in set(writes)}
    return [*map(known.__getitem__, writes)]


def _amount(write: Write) -> int | None:
    """Return what the write adds to its key, or None if it is no plain increment."""
    if len(write) == 2:
        return _SIGNS.get(write[1])
    if len(write) == 3 and (sign := _SIGNS_OF_AMOUNTS.get(write[1])) and _AMOUNT.fullmatch(write[2]):
        return sign * int(write[2])
    return None
