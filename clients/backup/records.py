"""Encodes and decodes the records of a backup's data files. Each is an array of RESP strings. No I/O."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import hiredis

from distcache.clients.copying.contents import TYPES
from distcache.clients.copying.databases import Command, OptionalCommand, key_position
from distcache.clients.copying.survey import STRING
from distcache.core.errors import DistCacheError
from distcache.core.protocol import wire

# The commands that a piece may hold. Each touches only the key that it is given.
_VERBS = frozenset(b"APPEND HSET HPEXPIREAT SADD RPUSH ZADD XADD XSETID XGROUP XCLAIM XDEL XTRIM".split())
# By type: the words that one element takes.
ELEMENT_WORDS = {b"hash": 2, b"set": 1, b"list": 1, b"zset": 2}
_INCOMPLETE = False


class MalformedRecordError(DistCacheError):
    """The bytes are not the records of this format."""


class Header(NamedTuple):
    """What a backup knows of a key besides its value."""

    database: int
    name: bytes
    type: bytes
    # In milliseconds since 1970, or None if the key does not expire.
    deadline: int | None

    def words(self) -> Command:
        return b"%d" % self.database, self.name, self.type, _optional(self.deadline)


class Whole(NamedTuple):
    """A string with its one value, or a collection with all its elements."""

    header: Header
    words: list[bytes]

    def pack(self) -> bytes:
        return _packed(b"key", *self.header.words(), *self.words)


class Dump(NamedTuple):
    """A key as `DUMP` gives it."""

    header: Header
    payload: bytes

    def pack(self) -> bytes:
        return _packed(b"dump", *self.header.words(), self.payload)


class Begin(NamedTuple):
    """The start of a key that is built by the pieces after it."""

    header: Header

    def pack(self) -> bytes:
        return _packed(b"begin", *self.header.words())


class Piece(NamedTuple):
    """A command that builds a part of a key, without the key's name."""

    words: Command
    # Whether a store may refuse it. See `OptionalCommand`.
    is_optional: bool = False

    @classmethod
    def of(cls, command: Command) -> Piece:
        at = key_position(command)
        return cls((*command[:at], *command[at + 1 :]), isinstance(command, OptionalCommand))

    def command(self, name: bytes) -> Command:
        at = key_position(self.words)
        words = (*self.words[:at], name, *self.words[at:])
        return OptionalCommand(words) if self.is_optional else words

    def pack(self) -> bytes:
        return _packed(b"optional" if self.is_optional else b"piece", *self.words)


class End(NamedTuple):
    """The end of a key's pieces."""

    # The key's number of elements or bytes, if that is known.
    length: int | None

    def pack(self) -> bytes:
        return _packed(b"end", _optional(self.length))


class Drop(NamedTuple):
    """The end of the pieces of a key that was deleted while it was read. They do not count."""

    def pack(self) -> bytes:
        return _packed(b"drop")


Record = Whole | Dump | Begin | Piece | End | Drop


def unpack(chunks: Iterable[bytes]) -> Iterator[Record]:
    """Yield the records in these bytes, or raise `MalformedRecordError`."""
    parser, is_in_key = hiredis.Reader(), False
    for chunk in chunks:
        parser.feed(chunk)
        while (words := _next(parser)) is not _INCOMPLETE:
            record = _record(words)
            if is_in_key != isinstance(record, Piece | End | Drop):
                raise MalformedRecordError(f"a record of the kind {words[0].decode()} is out of place")
            is_in_key = isinstance(record, Begin | Piece)
            yield record
    if is_in_key:
        raise MalformedRecordError("its last key has no end")


def _next(parser: hiredis.Reader) -> Any:
    try:
        return parser.gets()
    except hiredis.ProtocolError:
        raise MalformedRecordError("it is not in RESP") from None


def _record(words: Any) -> Record:
    match words if isinstance(words, list) and {*map(type, words)} == {bytes} else None:
        case [b"key", database, name, kind, deadline, *rest] if _is_value_of(kind, rest):
            return Whole(_header(database, name, kind, deadline), rest)
        case [b"dump", database, name, kind, deadline, payload] if kind != STRING:
            return Dump(_header(database, name, kind, deadline), payload)
        case [b"begin", database, name, kind, deadline] if kind == STRING or kind in TYPES:
            return Begin(_header(database, name, kind, deadline))
        case [b"piece" | b"optional" as kind, verb, *rest] if verb in _VERBS and rest:
            return Piece((verb, *rest), kind == b"optional")
        case [b"end", length]:
            return End(_number(length))
        case [b"drop"]:
            return Drop()
    raise MalformedRecordError("a record has no known form")


def _is_value_of(kind: bytes, words: list[bytes]) -> bool:
    if kind == STRING:
        return len(words) == 1
    return kind in ELEMENT_WORDS and bool(words) and not len(words) % ELEMENT_WORDS[kind]


def _header(database: bytes, name: bytes, kind: bytes, deadline: bytes) -> Header:
    if (number := _number(database)) is None or number >= wire.DATABASES:
        raise MalformedRecordError("a key is in a database that does not exist")
    if problem := wire.validation_error(wire.database_prefix(number) + name, b""):
        raise MalformedRecordError(problem)
    return Header(number, name, kind, _number(deadline))


def _number(word: bytes) -> int | None:
    if word and not (word.isdigit() and len(word) < 20):
        raise MalformedRecordError("a record has text in place of a number")
    return int(word) if word else None


def _optional(number: int | None) -> bytes:
    return b"" if number is None else b"%d" % number


def _packed(*words: Any) -> bytes:
    return bytes(hiredis.pack_command(words))
