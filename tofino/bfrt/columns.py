"""A fast path that encodes and decodes many cells of a register or counter array as columns of numbers.

Every number has the exact width of its field, so the entities of such a ReadRequest or ReadResponse differ
only in their numbers. protobuf still decides the layout: we serialise the first entity, find where its
numbers lie, and treat the rest as fixed-size records. Such reads are an agent's steady load, and this is
several times cheaper than building each message in Python.
"""

from __future__ import annotations

import itertools
import re
import struct
from collections.abc import Iterable, Sequence

from distcache.tofino.bfrt.messages import Message

ARRAY_TYPES = ("Register", "Counter")

Columns = Sequence[Sequence[int]]
"""The index of each cell, then its values, in the order in which an entity lists its fields."""

_FORMATS = {1: "B", 2: "H", 4: "I", 8: "Q"}


def extend(message: Message, columns: Columns) -> bool:
    """Append entities like the message's first, with these numbers. Return False if that cannot be done."""
    layout = _layout(message)
    if layout is None:
        return False
    record, fixed = layout
    parts: list[Iterable[object]] = [itertools.repeat(fixed[0])]
    for column, following in zip(columns, fixed[1:], strict=True):
        parts += [column, itertools.repeat(following)]
    message.MergeFromString(b"".join(map(record.pack, *parts)))
    return True


def split(message: Message) -> Columns | None:
    """Return the numbers of all entities as columns, or None if the entities differ in anything else."""
    layout = _layout(message) if message.entities else None
    if layout is None:
        return None
    record, fixed = layout
    entities = type(message)()
    entities.entities.MergeFrom(message.entities)
    raw = entities.SerializeToString()
    if len(raw) != record.size * len(message.entities):
        return None
    parts = list(zip(*record.iter_unpack(raw), strict=True))
    if any(set(found) != {expected} for found, expected in zip(parts[::2], fixed, strict=True)):
        return None
    return parts[1::2]


def _layout(message: Message) -> tuple[struct.Struct, list[bytes]] | None:
    """Describe the first entity as a record of fixed bytes and numbers in turn; also return those bytes."""
    sample = type(message)(entities=[message.entities[0]])
    entry = sample.entities[0].table_entry
    places = [(field.exact, "value") for field in entry.key.fields]
    places += [(field, "stream") for field in entry.data.fields]
    sizes = [len(getattr(holder, name)) for holder, name in places]
    if not sizes or not all(size in _FORMATS for size in sizes):
        return None

    def filled(byte: bytes) -> bytes:
        for (holder, name), size in zip(places, sizes, strict=True):
            setattr(holder, name, byte * size)
        return bytes(sample.SerializeToString())

    zeros, ones = filled(b"\x00"), filled(b"\xff")
    differing = bytes(zero != one for zero, one in zip(zeros, ones, strict=True))
    fixed = [zeros[run.start() : run.end()] for run in re.finditer(rb"\x00+", differing)]
    fixed += [b""] * (len(sizes) + 1 - len(fixed))
    formats = "".join(f"{len(before)}s{_FORMATS[size]}" for before, size in zip(fixed, sizes, strict=False))
    return struct.Struct(f">{formats}{len(fixed[-1])}s"), fixed
