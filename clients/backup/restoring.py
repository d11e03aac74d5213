"""Writes the records of a backup to a cluster of any shape. A key appears whole, with its expiry."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from typing import NamedTuple

from distcache.clients.backup import records
from distcache.clients.backup.records import Begin, Drop, Dump, End, Header, Piece, Record, Whole
from distcache.clients.calls import caller, keyspace
from distcache.clients.calls.caller import Caller
from distcache.clients.copying import cache, scans, staging
from distcache.clients.copying.contents import PERSISTENT, TYPES
from distcache.clients.copying.databases import TIMEOUT, Command, size_of
from distcache.clients.copying.progress import KeyCounts, LeftOutError, Outcome
from distcache.clients.copying.staging import MAX_COMMAND_BYTES, WRITE_BYTES
from distcache.clients.copying.survey import STRING, Key
from distcache.clients.copying.writer import Value, Writer
from distcache.core.errors import DistCacheError, UnavailableError
from distcache.core.protocol import wire

# What is collected before it is written. Names and the commands around a value count too.
_BATCH_BYTES = 2 * WRITE_BYTES
_KEY_OVERHEAD = 256
_NEEDS_REDIS = "it needs Redis as the store of every server, and shims after 0.1.0"
_NEEDS_SAME_MAKE = "it is saved as a dump, which needs a store of the same make that is not older"


class Options(NamedTuple):
    """What a restore is told besides its records."""

    # Stands for the backup, so that a repeat replaces the staging keys that an interrupted run has left.
    label: str
    overwrite: bool
    # Whether to go on if the cluster has keys.
    merge: bool


async def restore(
    service: str, chunks: Iterable[bytes], options: Options, on_progress: Callable[[KeyCounts], None]
) -> KeyCounts | None:
    """Return what became of the keys, or None if nothing was written because the cluster may have keys.

    `on_progress` is first called just before the first write.
    """
    with caller.connected(service, TIMEOUT) as calls:
        try:
            takes_calls = await cache.takes_calls(calls)
            if not options.merge and (not takes_calls or await _has_keys(calls)):
                return None
            loader = _Loader(calls, takes_calls, options)
            await loader.load(records.unpack(chunks), on_progress)
        except DistCacheError as error:
            raise UnavailableError(cache.cause_of(error)) from None
    return loader.counts


async def _has_keys(calls: Caller) -> bool:
    cursor = 0
    while True:
        cursor, keys = await keyspace.scan(calls, keyspace.Selection(None), cursor, scans.PAGE_KEYS)
        if keys or not cursor:
            return bool(keys)


class _Loader:
    """Writes small keys in batches, and the others one at a time."""

    def __init__(self, calls: Caller, takes_every_type: bool, options: Options) -> None:
        self.counts = KeyCounts()
        self._takes_every_type = takes_every_type
        self._writers = [
            Writer(
                cache.CacheDatabase(calls, number, takes_every_type),
                options.overwrite,
                options.label.encode(),
                self.counts,
            )
            for number in range(wire.DATABASES)
        ]
        # By database, and by whether they are written with the commands of their type.
        self._batch = defaultdict[tuple[int, bool], list[Value]](list)
        self._batch_bytes = 0

    async def load(self, series: Iterator[Record], on_progress: Callable[[KeyCounts], None]) -> None:
        on_progress(self.counts)
        for record in series:
            if isinstance(record, Begin):
                await self._build(record.header, _Pieces(series))
                on_progress(self.counts)
                continue
            assert isinstance(record, Whole | Dump)
            size = size_of(tuple(record.words)) if isinstance(record, Whole) else len(record.payload)
            weight = size + 3 * len(record.header.name) + _KEY_OVERHEAD
            if self._batch_bytes + weight > _BATCH_BYTES:
                await self._flush()
                on_progress(self.counts)
            self._collect(record, size)
            self._batch_bytes += weight
        await self._flush()

    def _collect(self, record: Whole | Dump, size: int) -> None:
        header = record.header
        key, expiry = Key(header.name, header.type, size), _expiry(header)
        if key.type != STRING and not self._takes_every_type:
            self.counts.add(key.name, Outcome.OTHER_TYPE, _NEEDS_REDIS)
        elif size > MAX_COMMAND_BYTES:
            self.counts.add(key.name, Outcome.REFUSED, staging.too_large(size))
        elif isinstance(record, Whole) and key.type != STRING:
            self._batch[header.database, True].append(Value(key, record.words, expiry))
        else:
            reply = record.payload if isinstance(record, Dump) else record.words[0]
            self._batch[header.database, False].append(Value(key, reply, expiry))

    async def _flush(self) -> None:
        for (database, is_by_type), values in self._batch.items():
            if is_by_type:
                await self._writers[database].write_by_type(values)
            else:
                for value in await self._writers[database].write(values):
                    self.counts.add(value.key.name, Outcome.REFUSED, _NEEDS_SAME_MAKE)
        self._batch.clear()
        self._batch_bytes = 0

    async def _build(self, header: Header, pieces: _Pieces) -> None:
        try:
            outcome, reason = await self._write_in_pieces(header, pieces), ""
        except LeftOutError as error:
            outcome, reason = error.outcome, str(error)
        if isinstance(pieces.skip_to_end(), End):
            self.counts.add(header.name, outcome, reason)

    async def _write_in_pieces(self, header: Header, pieces: _Pieces) -> Outcome:
        if not self._takes_every_type:
            raise LeftOutError(Outcome.OTHER_TYPE, _NEEDS_REDIS)
        writer, value = (
            self._writers[header.database],
            Value(Key(header.name, header.type, 0), None, _expiry(header)),
        )
        name = writer.target.staging_key(header.name, writer.label)

        def lifetime() -> int:
            if (left := value.lifetime()) is not None and left <= 0:
                raise LeftOutError(Outcome.EXPIRED)
            return PERSISTENT if left is None else left

        async def lifetime_if_whole() -> int:
            if isinstance(end := pieces.skip_to_end(), Drop):
                raise LeftOutError(Outcome.EXPIRED)
            measuring = b"STRLEN" if header.type == STRING else TYPES[header.type].length
            if end.length is not None and await writer.target.run([(measuring, name)]) != [end.length]:
                raise LeftOutError(
                    Outcome.REFUSED, "a store evicted it, or another restore wrote it, meanwhile"
                )
            return lifetime()

        lifetime()
        return await staging.write_in_pieces(
            writer.target, header.name, name, pieces.commands(name), lifetime_if_whole, writer.overwrite
        )


class _Pieces:
    """The records of one key, from after its `Begin` to its end."""

    def __init__(self, series: Iterator[Record]) -> None:
        self._series = series
        self._end: End | Drop | None = None

    async def commands(self, name: bytes) -> AsyncIterator[Command]:
        while piece := self._next():
            yield piece.command(name)

    def skip_to_end(self) -> End | Drop:
        while self._end is None:
            self._next()
        return self._end

    def _next(self) -> Piece | None:
        if isinstance(record := next(self._series), Piece):
            return record
        assert isinstance(record, End | Drop)
        self._end = record
        return None


def _expiry(header: Header) -> float | None:
    """Return a key's deadline by the monotonic clock."""
    return None if header.deadline is None else time.monotonic() + header.deadline / 1000 - time.time()
