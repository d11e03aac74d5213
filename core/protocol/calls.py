"""The value of a CALL or a READ_CALL, which carries any Redis commands for one server, and that of its reply.

The store runs the commands as they are, and the client gets Redis's own replies byte for byte. Keys have
their stored names, with the prefix of their database.
"""

from __future__ import annotations

import hashlib
import struct
from collections.abc import Sequence, Set
from enum import IntEnum, IntFlag
from itertools import accumulate, chain, pairwise
from typing import NamedTuple

from distcache.core.protocol.command_table import spec_of
from distcache.core.protocol.wire import MalformedError, Op

MAX_BYTES = 17 << 20
MAX_WORDS = 1 << 18
MAX_REPLY_BYTES = 128 << 20
# A reply's value that starts with this byte is the label of the real one, which is downloaded in fragments.
LONG_REPLY = b"\xff"

# flags, the fingerprint of the server's buckets, the number of watched keys, the number of commands
_HEADER = struct.Struct("!BQII")
# verdict, the number of replies
REPLY_HEADER = struct.Struct("!BI")
LENGTH_BYTES = 4
# A WATCH token starts with so many bytes that change when its shim or store restarts, or its buckets change.
ORIGIN_BYTES = 8

Words = Sequence[bytes]


class Flag(IntFlag):
    """How a call's commands are to be run."""

    NONE = 0
    # As MULTI and EXEC do.
    TRANSACTION = 1
    RESP3 = 2
    # The store only says whether it would queue each command.
    CHECK = 4
    # For SCAN: give only the number of keys, and only those of database 0.
    COUNT = 8
    FIRST_DATABASE = 16
    # For a script that lists keys: it runs on each server, and may use only the keys that it has listed.
    EACH_SERVER = 32


class Verdict(IntEnum):
    """What became of a call. Only after the first has anything been applied."""

    DONE = 0
    # A watched key has changed.
    ABORTED = 1
    # The one reply is the error with which the store has refused to queue a command.
    REJECTED = 2
    # The server does not have all of the keys, or has other buckets than the client thinks.
    ELSEWHERE = 3
    # The script lists keys, of which this server has only some. It has to be run on each.
    LISTS_KEYS = 4


class Call(NamedTuple):
    """Commands for one server. A script's last word is the number of its database."""

    commands: Sequence[Words]
    flags: Flag = Flag.NONE
    # Each a key and the token that its WATCH returned.
    watched: Sequence[Words] = ()
    # For a call that concerns all of a server's keys: `fingerprint_of` the buckets that it should have.
    fingerprint: int = 0

    def pack(self) -> bytes:
        rows = [*self.watched, *self.commands]
        words = [*chain.from_iterable(rows)]
        header = _HEADER.pack(self.flags, self.fingerprint, len(self.watched), len(self.commands))
        return b"".join([header, _numbers([*map(len, rows), *map(len, words)]), *words])

    @property
    def op(self) -> Op:
        """The op that carries it."""
        writes = self.watched or any(spec is not None and spec.writes for spec in map(spec_of, self.commands))
        return Op.CALL if writes and Flag.CHECK not in self.flags else Op.READ_CALL

    @property
    def is_one_command(self) -> bool:
        """Whether it is one command to be run by itself, and not a transaction or a check."""
        return len(self.commands) == 1 and not (self.flags & (Flag.TRANSACTION | Flag.CHECK) or self.watched)

    def read_and_written(self) -> tuple[list[bytes], list[bytes]]:
        """Return the keys that the call only reads or watches, and those that it may write."""
        read, written = [key for key, _ in self.watched], list[bytes]()
        for words in self.commands if Flag.EACH_SERVER not in self.flags else ():
            if (spec := spec_of(words)) is not None:
                for run in spec.keys:
                    (read if run.op is Op.GET else written).extend(
                        map(words.__getitem__, run.positions(words))
                    )
        return ([*read, *written], []) if Flag.CHECK in self.flags else (read, written)

    def patterns(self) -> list[tuple[bytes, bytes]]:
        """Return each pattern by which a SORT reads further keys, after the key that it sorts."""
        return [
            (words[1], words[position])
            for words in self.commands
            if (spec := spec_of(words)) is not None and spec.patterns is not None
            for position in spec.patterns.positions(words)
        ]


def unpack(value: bytes) -> Call:
    """Decode the value of a request, or raise MalformedError."""
    try:
        flags, fingerprint, watched, commands = _HEADER.unpack_from(value)
        counts = _unpack_numbers(value, _HEADER.size, watched + commands)
        start = _HEADER.size + LENGTH_BYTES * len(counts)
        lengths = _unpack_numbers(value, start, sum(counts))
    except struct.error:
        raise MalformedError("a call is cut short") from None
    bounds = [*accumulate(lengths, initial=start + LENGTH_BYTES * len(lengths))]
    if bounds[-1] != len(value) or 0 in counts or counts[:watched].count(2) != watched:
        raise MalformedError("the words of a call are not those that it states")
    if flags >= 2 * max(Flag):
        raise MalformedError("this shim does not know a flag of the call; upgrade it")
    words = [value[begin:end] for begin, end in pairwise(bounds)]
    rows = [words[begin:end] for begin, end in pairwise(accumulate(counts, initial=0))]
    return Call(rows[watched:], Flag(flags), rows[:watched], fingerprint)


def pack_reply(verdict: Verdict, replies: Sequence[bytes] = ()) -> bytes:
    """Return the value of a reply. The lengths come first, so that a client can pass it on in pieces."""
    return b"".join([REPLY_HEADER.pack(verdict, len(replies)), _numbers([*map(len, replies)]), *replies])


def unpack_reply(value: bytes) -> tuple[Verdict, list[bytes]]:
    """Decode what `pack_reply` has made."""
    verdict, count = REPLY_HEADER.unpack_from(value)
    lengths = _unpack_numbers(value, REPLY_HEADER.size, count)
    bounds = accumulate(lengths, initial=REPLY_HEADER.size + LENGTH_BYTES * count)
    return Verdict(verdict), [value[begin:end] for begin, end in pairwise(bounds)]


def fingerprint_of(buckets: Set[int]) -> int:
    """Return a number that stands for a set of buckets. It is never zero."""
    return int.from_bytes(hashlib.blake2b(_numbers(sorted(buckets)), digest_size=8).digest(), "big") or 1


def _numbers(numbers: Sequence[int]) -> bytes:
    return struct.pack(f"!{len(numbers)}I", *numbers)


def _unpack_numbers(value: bytes, start: int, count: int) -> tuple[int, ...]:
    if count > MAX_WORDS:
        raise MalformedError(f"a call has at most {MAX_WORDS} words")
    return struct.unpack_from(f"!{count}I", value, start)
