"""The value of a BATCH request, which carries several writes for one server, and the value of its reply.

The store applies the writes in their order and in one step, under one record of the client. The shim skips
those that it cannot apply in that way, and the client sends them again as requests of their own.
"""

from __future__ import annotations

import functools
import struct
from collections.abc import Sequence
from itertools import accumulate, chain, pairwise
from typing import NamedTuple

from distcache.core.protocol import wire
from distcache.core.protocol.command_specs import Reply
from distcache.core.protocol.command_table import TABLE
from distcache.core.protocol.commands import WRITES
from distcache.core.protocol.wire import MalformedError

MAX_WRITES = 128
MAX_WORDS = 8
# A write's mark. One that FOLLOWS is skipped if the write before it is. The shim turns marks into SKIP.
INDEPENDENT, FOLLOWS, SKIP = range(3)
# What stands for a skipped write among the replies.
SKIPPED = b"*-1\r\n"

# The record of a batch keeps all its replies, so none may hold a value. That leaves these commands.
_NAMES = WRITES - {b"getset", b"getdel", b"getex", b"incrbyfloat"}
_OF_MANY_KEYS = frozenset(name for name in _NAMES if TABLE[name].reply is Reply.KEY_COUNT)
# The longest reply of those, which is an error. It also keeps a batch within MAX_WRITES.
_REPLY_BYTES = 72
# The count of writes, which is longer in the reply than in the request.
_COUNT_BYTES = len(b"*%d\r\n" % MAX_WRITES)

# A key, a command's name in lower case, and its arguments after the key.
Write = tuple[bytes, ...]


class WriteBatch(NamedTuple):
    """Writes in their order, and a mark for each."""

    writes: Sequence[Write]
    marks: bytes

    @property
    def keys(self) -> list[bytes]:
        """The keys of the writes that are not skipped."""
        return [write[0] for write, mark in zip(self.writes, self.marks, strict=True) if mark != SKIP]

    def pack(self) -> bytes:
        words = [*chain.from_iterable(self.writes)]
        lengths = struct.pack(f"!{len(words)}H", *map(len, words))
        return b"".join(
            [bytes([len(self.writes)]), self.marks, bytes(map(len, self.writes)), lengths, *words]
        )


# The shim's check, its migration and its store each read the batches that have arrived together.
@functools.lru_cache(maxsize=64)
def unpack(value: bytes) -> WriteBatch:
    """Decode the value of a request, or raise MalformedError. `can_carry` says whether a write is valid."""
    count = value[0] if value else 0
    marks, word_counts = value[1 : 1 + count], value[1 + count : 1 + 2 * count]
    if not 0 < count == len(word_counts) <= MAX_WRITES or max(marks) > SKIP or min(word_counts) < 2:
        raise MalformedError(f"a batch has 1 to {MAX_WRITES} writes, each with a mark, a key and a command")
    total = sum(word_counts)
    if (start := 1 + 2 * count + 2 * total) > len(value):
        raise MalformedError("a batch is cut short")
    bounds = [*accumulate(struct.unpack_from(f"!{total}H", value, 1 + 2 * count), initial=start)]
    if bounds[-1] != len(value):
        raise MalformedError("the words of a batch do not have the lengths that it states")
    words = tuple([value[begin:end] for begin, end in pairwise(bounds)])
    return WriteBatch(
        [words[begin:end] for begin, end in pairwise(accumulate(word_counts, initial=0))], marks
    )


def with_marks(value: bytes, marks: bytes) -> bytes:
    """Return the value of a request with other marks."""
    return value[:1] + marks + value[1 + len(marks) :]


def can_carry(write: Write) -> bool:
    """Return whether a batch may have this write. Its store checks the arguments."""
    key, name, words = write[0], write[1], len(write)
    if name not in _NAMES or wire.validation_error(key, b""):
        return False
    if name == b"set" and words > 3:
        # Redis reads an option only up to a zero byte.
        return words <= MAX_WORDS and not any(option[:3].lower() == b"get" for option in write[3:])
    return words == 2 or (words <= MAX_WORDS and name not in _OF_MANY_KEYS)


def can_carry_all(writes: Sequence[Write]) -> bool:
    """Return whether a batch may have each of these writes. It is quick for the usual ones."""
    keys = [write[0] for write in writes]
    if max(map(len, keys)) > wire.MAX_KEY or wire.RESERVED_PREFIX in b"".join(keys):
        return all(map(can_carry, writes))
    return all(map(can_carry, [write for write in writes if len(write) != 3 or write[1] != b"set"]))


def sizes(writes: Sequence[Write]) -> list[int]:
    """Return the bytes that each write needs in a request, or may need in the reply if that is more."""
    needs = [len(b"..".join(write)) + 4 for write in writes]
    return [need if need > _REPLY_BYTES else _REPLY_BYTES for need in needs]


def overhead(first: Write) -> int:
    """Return the further bytes of a batch that starts with this write, whose key leads it to its server."""
    return len(first[0]) + _COUNT_BYTES


def pack_replies(replies: Sequence[bytes]) -> bytes:
    """Return the value of the reply: an array in RESP2, of one line for each write."""
    return b"*%d\r\n%b" % (len(replies), b"".join(replies))


def unpack_replies(value: bytes, count: int) -> list[bytes]:
    """Return the replies to that many writes, or raise MalformedError."""
    lines = value.splitlines(keepends=True)
    if len(lines) != 1 + count or lines[0] != b"*%d\r\n" % count:
        raise MalformedError(f"the reply to a batch does not have {count} lines")
    return lines[1:]
