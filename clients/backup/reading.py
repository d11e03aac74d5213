"""Reads keys that may be changing, and turns them into records.

A key's value and its expiry are read in one call, and so at one moment. Only a key above WHOLE_BYTES is read
in pieces. Values are saved as their elements, which any Redis takes. A dump, which an older one refuses, is
for the types that have no other form.
"""

from __future__ import annotations

import itertools
import time
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from distcache.clients.backup.records import ELEMENT_WORDS, Begin, Drop, Dump, End, Header, Piece, Whole
from distcache.clients.copying import contents, staging, streams, survey
from distcache.clients.copying.contents import MISSING, PERSISTENT, TYPES
from distcache.clients.copying.databases import Command, Source, code_of, first_error, size_of, text_of
from distcache.clients.copying.progress import MAX_LISTED, KeyCounts, LeftOutError, Outcome
from distcache.clients.copying.staging import MAX_COMMAND_BYTES, WRITE_BYTES
from distcache.clients.copying.survey import STRING, Key
from distcache.core.errors import StoreError
from distcache.core.protocol.keys import key_text

# A key that takes more memory is read in pieces, since its store would serve nothing else for too long.
WHOLE_BYTES = 16 << 20
_PIECE_BYTES = 256 << 10
# How often a key is read whose type keeps changing.
_ATTEMPTS = 20


@dataclass
class Saved:
    """How many keys have been saved, and what a user should know about some of them."""

    keys: int = 0
    warnings: list[str] = field(default_factory=list)

    def warn(self, name: bytes, text: str) -> None:
        if len(self.warnings) < MAX_LISTED:
            self.warnings.append(f"{key_text(name[:100])}: {text}")


@dataclass
class Reader:
    """Reads keys of one database, passes their records to `append`, and counts them in `saved`."""

    source: Source
    database: int
    append: Callable[[bytes], None]
    saved: Saved

    async def save(self, names: Sequence[bytes]) -> None:
        """Save those of the keys that still exist. Raise `StoreError` if one cannot be read."""
        for attempt in range(_ATTEMPTS):
            if not (failures := await self._attempt(names, is_first=not attempt)):
                return
            names = [*failures]
        raise StoreError(f"the key {key_text(names[0][:100])} cannot be read: {failures[names[0]]}")

    async def _attempt(self, names: Sequence[bytes], is_first: bool) -> dict[bytes, str]:
        """Save the keys, and return those that have to be read again, each with the reason."""
        left_out, failures = KeyCounts(), dict[bytes, str]()
        keys = await survey.described(self.source, names, left_out)
        if left_out.unreadable:
            raise StoreError(f"a key cannot be read: {left_out.reasons[0]}")
        large = [key for key in keys if key.size > WHOLE_BYTES and _has_pieces(key)]
        small = [key for key in keys if key.size <= WHOLE_BYTES or not _has_pieces(key)]
        for group in survey.groups(small, self.source.bytes_at_once):
            plans, asked = [*map(_reading, group)], _now()
            replies = iter(await self.source.run([command for plan in plans for command in plan]))
            for key, plan in zip(group, plans, strict=True):
                own = [next(replies) for _ in plan]
                if own[-1] == MISSING or own[0] in (None, []):
                    continue
                if not (error := first_error(own)):
                    await self._save_whole(self._header(key, asked, own[-1]), *own[:-1])
                elif is_first or code_of(error) == "WRONGTYPE" or not _has_pieces(key):
                    failures[key.name] = text_of(error)
                else:
                    # Its size was an estimate, and its reply is too long.
                    large.append(key)
        for key in large:
            try:
                await self._save_in_pieces(key)
            except LeftOutError as error:
                failures[key.name] = str(error)
        return failures

    def _header(self, key: Key, asked: int, lifetime: int) -> Header:
        return Header(self.database, key.name, key.type, None if lifetime == PERSISTENT else asked + lifetime)

    async def _save_whole(self, header: Header, value: Any, hash_dump: bytes | None = None) -> None:
        if hash_dump is not None and contents.fields_may_expire(hash_dump):
            self._save_dump(header, hash_dump)
        elif header.type == b"stream":
            self.append(Begin(header).pack())
            async for command in streams.rebuilt_from(value, b""):
                self._save_piece(header, command)
            self.append(End(value[value.index(b"length") + 1]).pack())
        elif header.type == STRING or header.type in TYPES:
            self._save_elements(header, value)
        else:
            self._save_dump(header, value)
        self.saved.keys += 1

    def _save_elements(self, header: Header, value: Any) -> None:
        is_string = header.type == STRING
        if (len(value) if is_string else size_of(value)) <= WRITE_BYTES:
            return self.append(Whole(header, [value] if is_string else value).pack())
        self.append(Begin(header).pack())
        self._save_piece(
            header, (b"APPEND", b"", value) if is_string else TYPES[header.type].writing(b"", value)
        )
        return self.append(End(len(value) // ELEMENT_WORDS.get(header.type, 1)).pack())

    def _save_dump(self, header: Header, payload: bytes) -> None:
        self._warn_if_too_large(header, len(payload))
        self.append(Dump(header, payload).pack())

    async def _save_in_pieces(self, key: Key) -> None:
        """Save a key by several reads. Raise `LeftOutError` if it has to be read again."""
        asked = _now()
        if (lifetime := await contents.read(self.source, b"PTTL", key.name)) == MISSING:
            return
        self.append(Begin(header := self._header(key, asked, lifetime)).pack())
        try:
            count = 0
            async for command in self._pieces(key):
                self._save_piece(header, command)
                count += 1
            if not count or await contents.read(self.source, b"TYPE", key.name) != key.type:
                raise LeftOutError(Outcome.UNREADABLE, "it is deleted or replaced while it is read")
        except LeftOutError:
            self.append(Drop().pack())
            raise
        self.append(End(None).pack())
        self.saved.keys += 1
        self.saved.warn(
            key.name, "was too large to be read at one moment; it is exact unless written meanwhile"
        )

    async def _pieces(self, key: Key) -> AsyncIterator[Command]:
        if key.type != STRING:
            async for command in staging.read_in_pieces(self.source, key.name, key.type, b""):
                yield _with_deadline(command) if command[0] == b"HPEXPIRE" else command
            return
        for start in itertools.count(0, _PIECE_BYTES):
            bounds = b"%d" % start, b"%d" % (start + _PIECE_BYTES - 1)
            if not (part := await contents.read(self.source, b"GETRANGE", key.name, *bounds)):
                return
            yield b"APPEND", b"", part

    def _save_piece(self, header: Header, command: Command) -> None:
        for part in _split(command, header.type):
            self._warn_if_too_large(header, size_of(part))
            self.append(Piece.of(part).pack())

    def _warn_if_too_large(self, header: Header, size: int) -> None:
        if size > MAX_COMMAND_BYTES:
            self.saved.warn(header.name, f"is saved, but a restore will refuse it: {staging.too_large(size)}")


def _has_pieces(key: Key) -> bool:
    return key.type == STRING or key.type in TYPES


def _reading(key: Key) -> list[Command]:
    """Return the commands that read a key. Only its dump shows whether fields of a hash expire."""
    lifetime = (b"PTTL", key.name)
    if key.type == b"stream":
        return [streams.describing(key.name), lifetime]
    if key.type == b"hash":
        return [survey.listing(key), survey.getting(key), lifetime]
    return [(survey.listing if key.type in TYPES else survey.getting)(key), lifetime]


def _split(command: Command, type_name: bytes) -> Iterator[Command]:
    """Yield commands of about _PIECE_BYTES that together add what this one does."""
    verb, name = command[:2]
    if type_name == STRING:
        for start in range(0, len(command[2]), _PIECE_BYTES):
            yield verb, name, command[2][start : start + _PIECE_BYTES]
    elif type_name in ELEMENT_WORDS and verb == TYPES[type_name].add:
        step, start, size = ELEMENT_WORDS[type_name], 2, 0
        for at in range(start, len(command), step):
            if size + (element := size_of(command[at : at + step])) > _PIECE_BYTES and size:
                yield (verb, name, *command[start:at])
                start, size = at, 0
            size += element
        yield (verb, name, *command[start:])
    else:
        yield command


def _with_deadline(command: Command) -> Command:
    """Turn an `HPEXPIRE`, which counts from when it is run, into an `HPEXPIREAT`."""
    _, name, lifetime, *fields = command
    return (b"HPEXPIREAT", name, b"%d" % (_now() + int(lifetime)), *fields)


def _now() -> int:
    return time.time_ns() // 1_000_000
