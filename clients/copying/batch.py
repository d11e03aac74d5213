"""Copies a batch of keys with their expiry, and accounts for each of them.

Each key goes the quickest way that works:

1. A string goes by GET and SET, and any other small key by DUMP and RESTORE.
2. If the target is older than the source or of another make, it refuses RESTORE. A small collection is then
   read whole, and written by one command of its type.
3. What is large or needs several commands goes in pieces: staging.py.
"""

from __future__ import annotations

import time
from collections.abc import AsyncIterator, Callable, Sequence
from dataclasses import dataclass

from hiredis import ReplyError

from distcache.clients.calls.caller import concurrently
from distcache.clients.copying import staging, survey
from distcache.clients.copying.contents import (
    MISSING,
    PERSISTENT,
    TYPES,
    fields_may_expire,
    unreadable_reason,
)
from distcache.clients.copying.databases import Command, Source, Target, size_of
from distcache.clients.copying.progress import KeyCounts, LeftOutError, Outcome
from distcache.clients.copying.staging import MAX_COMMAND_BYTES, WRITE_BYTES
from distcache.clients.copying.survey import SMALL_BYTES, STRING, Key
from distcache.clients.copying.writer import Value, Writer

# A batch goes in slices of so many keys side by side, so that one is read while another is written.
SLICE_KEYS = 1000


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
        return [key.name for key in await self._survey(names) if key.type == STRING or key.type in TYPES]

    async def _copy_small(self, names: Sequence[bytes]) -> list[Key]:
        """Copy the keys that need no pieces, and return the others."""
        writer = Writer(self.target, self.overwrite, self.label, self.counts)
        small, left, by_type = list[Key](), list[Key](), list[Key]()
        for key in await self._survey(names):
            (left if key.type in TYPES and key.size > SMALL_BYTES else small).append(key)
        async for values in self._read(small, survey.getting, left):
            for value in await writer.write(values):
                is_plain = value.key.type != b"hash" or not fields_may_expire(value.reply)
                (by_type if TYPES[value.key.type].read_all and is_plain else left).append(value.key)
        async for values in self._read(by_type, survey.listing, left):
            await writer.write_by_type(values)
        return left

    async def _survey(self, names: Sequence[bytes]) -> list[Key]:
        """Return the keys that the target may be able to take, and count the others."""
        keys = await survey.described(self.source, names, self.counts, self.target.takes_every_type)
        return [*filter(self._is_within_limits, keys)]

    def _is_within_limits(self, key: Key) -> bool:
        if reason := self.target.validation_error(key.name, key.size if key.type == STRING else 0):
            self.counts.add(key.name, Outcome.REFUSED, reason)
        return not reason

    async def _read(
        self, keys: list[Key], reading: Callable[[Key], Command], left: list[Key]
    ) -> AsyncIterator[list[Value]]:
        """Yield as many values at a time as can be written at once. Add to `left` those that need pieces."""
        values, total = list[Value](), 0
        for group in survey.groups(keys, self.source.bytes_at_once):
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
                elif size > MAX_COMMAND_BYTES and key.type != STRING:
                    self.counts.add(key.name, Outcome.REFUSED, staging.too_large(size))
                else:
                    if values and total + size > WRITE_BYTES:
                        yield values
                        values, total = [], 0
                    expiry = None if lifetime == PERSISTENT else asked + lifetime / 1000
                    values.append(Value(key, reply, expiry))
                    total += size
        yield values
