"""The single-key Redis commands that a request can carry, as words: the name, and what follows the key."""

from __future__ import annotations

import struct
from collections.abc import Iterable

from distcache.core.protocol.wire import MalformedError, Op, Packet

READS = frozenset(b"get strlen exists type ttl pttl expiretime pexpiretime".split())
WRITES = frozenset(
    b"set setex psetex setnx getset getdel getex del unlink append incr decr incrby decrby incrbyfloat "
    b"expire pexpire expireat pexpireat persist".split()
)
# With the two that a client turns into a request for each key.
SERVED = READS | WRITES | {b"mget", b"mset"}
MAX_WORDS = 32

_LENGTH = struct.Struct("!I")


def pack(words: Iterable[bytes]) -> bytes:
    return b"".join([_LENGTH.pack(len(word)) + word for word in words])


def unpack(packed: bytes) -> list[bytes]:
    words: list[bytes] = []
    end = 0
    while end + _LENGTH.size <= len(packed) and len(words) < MAX_WORDS:
        start = end + _LENGTH.size
        end = start + _LENGTH.unpack_from(packed, end)[0]
        words.append(packed[start:end])
    if end != len(packed) or not words:
        raise MalformedError(f"a command is 1 to {MAX_WORDS} words, each behind its length")
    return words


def words_of(request: Packet) -> list[bytes]:
    """Of any request that a store is given."""
    if request.op == Op.GET:
        return [b"get"]
    if request.op == Op.SET:
        return [b"set", request.value]
    return [b"del"] if request.op == Op.DELETE else unpack(request.value)


def op_of(words: list[bytes]) -> Op | None:
    """The op that carries this command, if any does."""
    name = words[0].lower()
    return Op.COMMAND if name in WRITES else Op.QUERY if name in READS else None
