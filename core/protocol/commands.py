"""How a request carries a Redis command on one key: as words, which are its name and what follows the key.

Which commands there are, and what each does to its keys, is in command_table.py.
"""

from __future__ import annotations

import struct
from collections.abc import Iterable

from distcache.core.protocol.command_specs import Handling
from distcache.core.protocol.command_table import served_by
from distcache.core.protocol.wire import MalformedError, Op, Packet

# The commands that a request can carry.
READS = frozenset(name for name, spec in served_by(Handling.STORE).items() if not spec.writes)
WRITES = frozenset(served_by(Handling.STORE)) - READS
# Every command that DistCache serves by a request for each key, and so on any store.
SERVED = READS.union(WRITES, served_by(Handling.SPLIT))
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
    """Return the command in any request that a store is given."""
    if request.op == Op.GET:
        return [b"get"]
    if request.op == Op.SET:
        return [b"set", request.value]
    return [b"del"] if request.op == Op.DELETE else unpack(request.value)


def op_of(words: list[bytes]) -> Op | None:
    """Return the op that carries this command, or None if no request can."""
    name = words[0].lower()
    return Op.COMMAND if name in WRITES else Op.QUERY if name in READS else None
