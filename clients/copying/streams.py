"""Reads a stream with its consumer groups, and gives the commands that write it again."""

from __future__ import annotations

from collections import deque
from collections.abc import AsyncIterator, Iterator
from typing import Any, NamedTuple

from distcache.clients.copying.contents import PageSize, read
from distcache.clients.copying.databases import Command, OptionalCommand, Source, size_of

_PENDING_AT_ONCE = 500
_MAX_SEQUENCE = 2**64 - 1

EntryId = tuple[int, ...]


class _Group(NamedTuple):
    """A consumer group."""

    info: dict[bytes, Any]
    consumers: list[bytes]
    # Each an entry's ID, its consumer, the time of its delivery, and the number of deliveries.
    pending: list[list[Any]]
    # The option of `XCLAIM` for that time: IDLE for the milliseconds since, and TIME for a date.
    time_option: bytes


async def rebuilt(source: Source, key: bytes, name: bytes) -> AsyncIterator[Command]:
    """Yield the commands that write the stream under `name`. Entries that come meanwhile are left out."""
    # The groups are read first, so that none refers to an entry after the last that is copied.
    groups = [await _group(source, key, each) for each in await read(source, b"XINFO", b"GROUPS", key)]
    info = _as_dict(await read(source, b"XINFO", b"STREAM", key))
    async for command in _commands(name, info, groups, _entries(source, key, info[b"last-generated-id"])):
        yield command


def describing(key: bytes) -> Command:
    """Return the command that reads all of a stream at one moment."""
    return b"XINFO", b"STREAM", key, b"FULL", b"COUNT", b"0"


def rebuilt_from(description: list[Any], name: bytes) -> AsyncIterator[Command]:
    """Yield the commands that write a stream under `name`, given the reply to `describing`."""
    info = _as_dict(description)
    groups = [
        _Group(group, _names(group[b"consumers"]), group[b"pending"], b"TIME")
        for group in map(_as_dict, info[b"groups"])
    ]

    async def entries() -> AsyncIterator[list[Any]]:
        for entry in info[b"entries"]:
            yield entry

    return _commands(name, info, groups, entries())


async def _commands(
    name: bytes, info: dict[bytes, Any], groups: list[_Group], entries: AsyncIterator[list[Any]]
) -> AsyncIterator[Command]:
    """Yield the commands that write a stream.

    An entry can be pending although it was deleted, and `XCLAIM` takes only entries that exist. So a
    placeholder stands in for each of those until the groups are written.
    """
    pending = deque(sorted({_parsed(entry[0]) for group in groups for entry in group.pending}))
    # A stream may have no entries and no groups, and nothing else creates such a one.
    yield b"XGROUP", b"CREATE", name, b"-", b"0", b"MKSTREAM"
    yield b"XGROUP", b"DESTROY", name, b"-"
    deleted, length = list[bytes](), 0
    async for entry_id, fields in entries:
        while pending and pending[0] <= _parsed(entry_id):
            if (earlier := b"%d-%d" % pending.popleft()) != entry_id:
                yield b"XADD", name, earlier, b"", b""
                # Those before the first entry are trimmed, which unlike XDEL leaves no trace.
                deleted += [earlier] if length else []
        yield (b"XADD", name, entry_id, *fields)
        length += 1
    for later in (b"%d-%d" % each for each in pending):
        yield b"XADD", name, later, b"", b""
        deleted += [later] if length else []
    yield (last := (b"XSETID", name, info[b"last-generated-id"]))
    if b"entries-added" in info:
        added, last_deleted = b"%d" % info[b"entries-added"], info[b"max-deleted-entry-id"]
        yield OptionalCommand((*last, b"ENTRIESADDED", added, b"MAXDELETEDID", last_deleted))
    for group in groups:
        for command in _writing(group, name):
            yield command
    for entry_id in deleted:
        yield b"XDEL", name, entry_id
    yield b"XTRIM", name, b"MAXLEN", b"%d" % length


def _writing(group: _Group, name: bytes) -> Iterator[Command]:
    place = (name, group.info[b"name"])
    yield (b"XGROUP", b"CREATE", *place, last := group.info[b"last-delivered-id"])
    if (count := group.info.get(b"entries-read")) is not None:
        yield OptionalCommand((b"XGROUP", b"SETID", *place, last, b"ENTRIESREAD", b"%d" % count))
    for consumer in group.consumers:
        yield OptionalCommand((b"XGROUP", b"CREATECONSUMER", *place, consumer))
    for entry_id, consumer, delivered, deliveries in group.pending:
        history = (group.time_option, b"%d" % delivered, b"RETRYCOUNT", b"%d" % deliveries)
        yield (b"XCLAIM", *place, consumer, b"0", entry_id, *history, b"FORCE", b"JUSTID")


async def _group(source: Source, key: bytes, described: list[Any]) -> _Group:
    info = _as_dict(described)
    consumers = await read(source, b"XINFO", b"CONSUMERS", key, info[b"name"])
    pending, start, count = [], b"-", b"%d" % _PENDING_AT_ONCE
    while start and (page := await read(source, b"XPENDING", key, info[b"name"], start, b"+", count)):
        pending += page
        start = _after(page[-1][0])
    return _Group(info, _names(consumers), pending, b"IDLE")


def _names(consumers: list[list[Any]]) -> list[bytes]:
    return [_as_dict(consumer)[b"name"] for consumer in consumers]


async def _entries(source: Source, key: bytes, last: bytes) -> AsyncIterator[list[Any]]:
    start, page = b"-", PageSize(source)
    while start and (found := await read(source, b"XRANGE", key, start, last, b"COUNT", b"%d" % page.count)):
        for entry in found:
            yield entry
        start = _after(found[-1][0])
        page.adapt(sum(size_of((entry_id, *fields)) for entry_id, fields in found))


def _as_dict(reply: list[Any]) -> dict[bytes, Any]:
    return dict(zip(reply[::2], reply[1::2], strict=True))


def _parsed(entry_id: bytes) -> EntryId:
    return tuple(map(int, entry_id.split(b"-")))


def _after(entry_id: bytes) -> bytes:
    """Return the next ID, or nothing after the very last. Only from 6.2 on can a range exclude its start."""
    time, sequence = _parsed(entry_id)
    if sequence < _MAX_SEQUENCE:
        return b"%d-%d" % (time, sequence + 1)
    return b"%d-0" % (time + 1) if time < _MAX_SEQUENCE else b""
