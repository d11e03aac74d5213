"""Reads a collection by the commands of its type, and gives the commands that write it again."""

from __future__ import annotations

from collections.abc import AsyncIterator, Sequence
from typing import Any, NamedTuple

from hiredis import ReplyError

from distcache.clients.copying.databases import Command, Source, code_of, size_of, text_of
from distcache.clients.copying.progress import LeftOutError, Outcome

# What `PTTL` and `HPTTL` say of something without an expiry, and of something that does not exist.
PERSISTENT, MISSING = -1, -2
_MAX_PAGE = 4096
# The first byte of a DUMP tells the encoding. These are the ones of hashes whose fields cannot expire.
_PLAIN_HASHES = (4, 9, 13, 16)


class CollectionType(NamedTuple):
    """The commands for one type, each without its key."""

    length: bytes
    add: bytes
    read_all: Command = ()
    # A type without one is read by ranks, with the command of `read_all`.
    scan: bytes = b""

    def writing(self, key: bytes, reply: Sequence[bytes]) -> Command:
        """Return the command that adds the elements of a reply."""
        # ZRANGE puts a member before its score, and ZADD after it.
        return (self.add, key, *(reversed(reply) if self.add == b"ZADD" else reply))


TYPES = {
    b"hash": CollectionType(b"HLEN", b"HSET", (b"HGETALL",), b"HSCAN"),
    b"set": CollectionType(b"SCARD", b"SADD", (b"SMEMBERS",), b"SSCAN"),
    b"list": CollectionType(b"LLEN", b"RPUSH", (b"LRANGE", b"0", b"-1")),
    b"zset": CollectionType(b"ZCARD", b"ZADD", (b"ZRANGE", b"0", b"-1", b"WITHSCORES")),
    b"stream": CollectionType(b"XLEN", b"XADD"),
}


class PageSize:
    """How many elements to ask for, so that a reply is about as long as the source allows."""

    def __init__(self, source: Source) -> None:
        self.count = 1
        self._bytes = source.bytes_at_once

    def adapt(self, size: int) -> None:
        """Learn from the size of the last page."""
        self.count = max(1, min(self.count * self._bytes // max(size, 1), 8 * self.count, _MAX_PAGE))


def fields_may_expire(dump: bytes) -> bool:
    """Return whether the hash of this dump may have fields with an expiry of their own."""
    return dump[0] not in _PLAIN_HASHES


def unreadable_reason(error: ReplyError) -> str:
    if code_of(error) in ("MOVED", "ASK"):
        return "it lies on a master that does not have its slot"
    return text_of(error)


async def read(source: Source, *command: bytes) -> Any:
    """Return the reply to one command, or raise `LeftOutError`."""
    (reply,) = await source.run([command])
    if isinstance(reply, ReplyError):
        raise LeftOutError(Outcome.UNREADABLE, unreadable_reason(reply))
    return reply


def in_pieces(source: Source, key: bytes, type_name: bytes, name: bytes) -> AsyncIterator[Command]:
    """Yield the commands that write a hash, a set, a list or a sorted set under `name`."""
    kind = TYPES[type_name]
    return (_scanned if kind.scan else _ranked)(source, key, kind, name)


async def _scanned(source: Source, key: bytes, kind: CollectionType, name: bytes) -> AsyncIterator[Command]:
    """Yield the commands that write a hash or a set under `name`."""
    cursor, page, fields_expire = b"0", PageSize(source), kind.add == b"HSET"
    while True:
        cursor, found = await read(source, kind.scan, key, cursor, b"COUNT", b"%d" % page.count)
        if found:
            yield (command := kind.writing(name, found))
            page.adapt(size_of(command))
        if found and fields_expire:
            fields = found[::2]
            (lifetimes,) = await source.run([(b"HPTTL", key, b"FIELDS", b"%d" % len(fields), *fields)])
            # Only a server that knows the command can have such fields.
            fields_expire = not isinstance(lifetimes, ReplyError)
            for field, lifetime in zip(fields, lifetimes, strict=True) if fields_expire else ():
                if lifetime != PERSISTENT:
                    yield b"HPEXPIRE", name, b"%d" % max(0, lifetime), b"FIELDS", b"1", field
        if cursor == b"0":
            return


async def _ranked(source: Source, key: bytes, kind: CollectionType, name: bytes) -> AsyncIterator[Command]:
    """Yield the commands that write a list or a sorted set under `name`."""
    start, page, (verb, _, _, *options) = 0, PageSize(source), kind.read_all
    while found := await read(source, verb, key, b"%d" % start, b"%d" % (start + page.count - 1), *options):
        yield (command := kind.writing(name, found))
        start += page.count
        page.adapt(size_of(command))
