"""Copies a batch of keys with their expiry, and accounts for each of them.

Each key goes the quickest way that works:

1. A string goes by GET and SET, and any other small key by DUMP and RESTORE.
2. If the target is older than the source or of another make, it refuses RESTORE. A small collection is then
   read whole, and written by one command of its type.
3. What is large or needs several commands goes in pieces: staging.py.
"""

from __future__ import annotations

import time
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from hiredis import ReplyError

from distcache.clients.calls.caller import concurrently
from distcache.clients.copying import staging
from distcache.clients.copying.contents import MISSING, PERSISTENT, TYPES, unreadable_reason
from distcache.clients.copying.databases import (
    RESERVED_PREFIXES,
    Command,
    Source,
    Target,
    code_of,
    first_error,
    size_of,
    text_of,
)
from distcache.clients.copying.progress import KeyCounts, LeftOutError, Outcome
from distcache.clients.copying.staging import MAX_COMMAND_BYTES, WRITE_BYTES

# A batch goes in slices of so many keys side by side, so that one is read while another is written.
SLICE_KEYS = 1000
# A collection that takes more memory than this goes in pieces.
SMALL_BYTES = 256 << 10
# What the replies about a key take besides its value.
_REPLY_BYTES = 32
# The first byte of a DUMP tells the encoding. These are the ones of hashes whose fields cannot expire.
_PLAIN_HASHES = (4, 9, 13, 16)
_STRING = b"string"


class _Key(NamedTuple):
    """A key that the target may be able to take."""

    name: bytes
    type: bytes
    # The length of a string, or about the memory of anything else.
    size: int


class _Value(NamedTuple):
    """What was read of a key."""

    key: _Key
    reply: Any
    # By the monotonic clock. A lifetime holds even if the machines' clocks differ, and a date would not.
    expiry: float | None

    def lifetime(self) -> int | None:
        return None if self.expiry is None else round((self.expiry - time.monotonic()) * 1000)


@dataclass
class Copier:
    """Copies from one database to another, and adds what becomes of each key to `counts`."""

    source: Source
    target: Target
    overwrite: bool
    # Tells this copy's staging keys from those of others that run at the same time.
    label: bytes
    counts: KeyCounts

    async def copy(self, names: Sequence[bytes]) -> None:
        slices = [names[start : start + SLICE_KEYS] for start in range(0, len(names), SLICE_KEYS)]
        for left in await concurrently([*map(self._copy_small, slices)]):
            for key in left:
                try:
                    outcome = await staging.copy_in_pieces(
                        self.source, self.target, key.name, key.type, self.label, self.overwrite
                    )
                    self.counts.add(key.name, outcome)
                except LeftOutError as error:
                    self.counts.add(key.name, error.outcome, str(error))

    async def expected(self, names: Sequence[bytes]) -> list[bytes]:
        """Return those of the keys that any target should have once they are copied."""
        return [key.name for key in await self._survey(names) if key.type == _STRING or key.type in TYPES]

    async def _copy_small(self, names: Sequence[bytes]) -> list[_Key]:
        """Copy the keys that need no pieces, and return the others."""
        small, left, by_type = list[_Key](), list[_Key](), list[_Key]()
        for key in await self._survey(names):
            (left if key.type in TYPES and key.size > SMALL_BYTES else small).append(key)
        async for values in self._read(small, _getting, left):
            for value in await self._write(values):
                is_plain = value.key.type != b"hash" or value.reply[0] in _PLAIN_HASHES
                (by_type if TYPES[value.key.type].read_all and is_plain else left).append(value.key)
        async for values in self._read(by_type, _listing, left):
            await self._write_by_type(values)
        return left

    async def _survey(self, names: Sequence[bytes]) -> list[_Key]:
        """Return the keys that the target may be able to take, and count the others."""
        ordinary = [name for name in names if not name.startswith(RESERVED_PREFIXES)]
        self.counts.reserved += len(names) - len(ordinary)
        keys, others = [], []
        for name, length in zip(ordinary, await self._ask([b"STRLEN"], ordinary), strict=True):
            if not isinstance(length, ReplyError):
                keys.append(_Key(name, _STRING, length))
            elif code_of(length) != "WRONGTYPE":
                self.counts.add(name, Outcome.UNREADABLE, unreadable_reason(length))
            elif self.target.takes_every_type:
                others.append(name)
            else:
                self.counts.other_types += 1
        types, sizes = await self._ask([b"TYPE"], others), await self._ask([b"MEMORY", b"USAGE"], others)
        for name, kind, size in zip(others, types, sizes, strict=True):
            if isinstance(kind, ReplyError):
                self.counts.add(name, Outcome.UNREADABLE, unreadable_reason(kind))
            elif kind == b"none":
                self.counts.expired += 1
            else:
                # A key whose size the source will not tell may be of any size.
                keys.append(_Key(name, kind, size if isinstance(size, int) else SMALL_BYTES + 1))
        return [*filter(self._is_within_limits, keys)]

    async def _ask(self, verb: Sequence[bytes], names: Sequence[bytes]) -> list[Any]:
        return await self.source.run([(*verb, name) for name in names])

    def _is_within_limits(self, key: _Key) -> bool:
        if reason := self.target.validation_error(key.name, key.size if key.type == _STRING else 0):
            self.counts.add(key.name, Outcome.REFUSED, reason)
        return not reason

    async def _read(
        self, keys: list[_Key], reading: Callable[[_Key], Command], left: list[_Key]
    ) -> AsyncIterator[list[_Value]]:
        """Yield as many values at a time as can be written at once. Add to `left` those that need pieces."""
        values, total = list[_Value](), 0
        for group in _groups(keys, self.source.bytes_at_once):
            asked = time.monotonic()
            replies = await self.source.run([c for key in group for c in (reading(key), (b"PTTL", key.name))])
            for key, reply, lifetime in zip(group, replies[::2], replies[1::2], strict=True):
                size = len(reply) if isinstance(reply, bytes) else 0
                size = size_of(tuple(reply)) if isinstance(reply, list) else size
                if key.type in TYPES and (size > WRITE_BYTES or isinstance(reply, ReplyError)):
                    left.append(key)
                elif isinstance(error := reply, ReplyError) or isinstance(error := lifetime, ReplyError):
                    self.counts.add(key.name, Outcome.UNREADABLE, unreadable_reason(error))
                elif reply is None or reply == [] or lifetime == MISSING:
                    self.counts.expired += 1
                elif size > MAX_COMMAND_BYTES and key.type != _STRING:
                    self.counts.add(key.name, Outcome.REFUSED, staging.too_large(size))
                else:
                    if values and total + size > WRITE_BYTES:
                        yield values
                        values, total = [], 0
                    expiry = None if lifetime == PERSISTENT else asked + lifetime / 1000
                    values.append(_Value(key, reply, expiry))
                    total += size
        yield values

    async def _write(self, values: list[_Value]) -> list[_Value]:
        """Write strings and dumps. Return the dumps that the target refuses, and that have another way."""
        commands, sent, refused = list[Command](), [], []
        if_absent, replace = ((), (b"REPLACE",)) if self.overwrite else ((b"NX",), ())
        for value, lifetime in self._unexpired(values):
            if value.key.type == _STRING:
                options = (b"PX", b"%d" % lifetime) if lifetime else ()
                commands.append((b"SET", value.key.name, value.reply, *options, *if_absent))
            else:
                commands.append((b"RESTORE", value.key.name, b"%d" % (lifetime or 0), value.reply, *replace))
            sent.append(value)
        for value, reply in zip(sent, await self.target.run(commands), strict=True):
            key = value.key
            if reply == b"OK":
                self.counts.copied += 1
            elif reply is None or code_of(reply) == "BUSYKEY":
                self.counts.kept += 1
            elif key.type in TYPES:
                refused.append(value)
            elif key.type == _STRING or code_of(reply) == "NOPERM":
                self.counts.add(key.name, Outcome.REFUSED, text_of(reply))
            else:
                reason = f"the target does not take this {key.type.decode(errors='replace')}"
                self.counts.add(key.name, Outcome.OTHER_TYPE, f"{reason} ({text_of(reply)})")
        return refused

    async def _write_by_type(self, values: list[_Value]) -> None:
        """Write each collection under a staging name and rename it, so that it appears with its expiry."""
        plans, leftovers = [], list[Command]()
        for value, lifetime in self._unexpired(values):
            name = self.target.staging_key(value.key.name, self.label)
            plan = [(b"UNLINK", name), TYPES[value.key.type].writing(name, value.reply)]
            plan += [(b"PEXPIRE", name, b"%d" % lifetime)] if lifetime else []
            plans.append((value, [*plan, staging.renaming(name, value.key.name, self.overwrite)]))
        replies = iter(await self.target.run([command for _, plan in plans for command in plan]))
        for value, plan in plans:
            own = [next(replies) for _ in plan]
            if not (error := first_error(own)) and own[-1]:
                self.counts.copied += 1
                continue
            leftovers.append(plan[0])
            if not error:
                self.counts.kept += 1
            elif (lifetime := value.lifetime()) is not None and lifetime <= 0:
                self.counts.expired += 1
            else:
                self.counts.add(value.key.name, Outcome.REFUSED, text_of(error))
        await self.target.run(leftovers)

    def _unexpired(self, values: list[_Value]) -> Iterator[tuple[_Value, int | None]]:
        """Yield each value with the milliseconds that it has left, and count those that have none."""
        for value in values:
            if (lifetime := value.lifetime()) is None or lifetime > 0:
                yield value, lifetime
            else:
                self.counts.expired += 1


def _getting(key: _Key) -> Command:
    return b"GET" if key.type == _STRING else b"DUMP", key.name


def _listing(key: _Key) -> Command:
    verb, *arguments = TYPES[key.type].read_all
    return (verb, key.name, *arguments)


def _groups(keys: list[_Key], limit: int) -> Iterator[list[_Key]]:
    """Split keys into groups whose values are small enough to fetch together."""
    group, total = list[_Key](), 0
    for key in keys:
        if group and total + key.size > limit:
            yield group
            group, total = [], 0
        group.append(key)
        total += key.size + _REPLY_BYTES
    yield group
