"""Finds the type and the size of keys, and so how each can be read and how many at once."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from hiredis import ReplyError

from distcache.clients.copying.contents import TYPES, unreadable_reason
from distcache.clients.copying.databases import RESERVED_PREFIXES, Command, Source, code_of
from distcache.clients.copying.progress import KeyCounts, Outcome

STRING = b"string"
# An import or an export copies in pieces a collection that takes more memory than this.
SMALL_BYTES = 256 << 10
# What the replies about a key take besides its value.
_REPLY_BYTES = 32


class Key(NamedTuple):
    """A key that is to be copied."""

    name: bytes
    type: bytes
    # The length of a string, or about the memory of anything else.
    size: int


async def described(
    source: Source, names: Sequence[bytes], counts: KeyCounts, every_type: bool = True
) -> list[Key]:
    """Return the keys that can be read, and count the others. Without `every_type`, only strings can."""
    ordinary = [name for name in names if not name.startswith(RESERVED_PREFIXES)]
    counts.reserved += len(names) - len(ordinary)
    keys, others = [], []
    for name, length in zip(ordinary, await _ask(source, [b"STRLEN"], ordinary), strict=True):
        if not isinstance(length, ReplyError):
            keys.append(Key(name, STRING, length))
        elif code_of(length) != "WRONGTYPE":
            counts.add(name, Outcome.UNREADABLE, unreadable_reason(length))
        elif every_type:
            others.append(name)
        else:
            counts.other_types += 1
    types, sizes = await _ask(source, [b"TYPE"], others), await _ask(source, [b"MEMORY", b"USAGE"], others)
    for name, kind, size in zip(others, types, sizes, strict=True):
        if isinstance(kind, ReplyError):
            counts.add(name, Outcome.UNREADABLE, unreadable_reason(kind))
        elif kind == b"none":
            counts.expired += 1
        else:
            # A key whose size the source will not tell may be of any size.
            keys.append(Key(name, kind, size if isinstance(size, int) else SMALL_BYTES + 1))
    return keys


async def _ask(source: Source, verb: Sequence[bytes], names: Sequence[bytes]) -> list[Any]:
    return await source.run([(*verb, name) for name in names])


def getting(key: Key) -> Command:
    """Return the command that reads a string, or the dump of any other key."""
    return b"GET" if key.type == STRING else b"DUMP", key.name


def listing(key: Key) -> Command:
    """Return the command that reads all elements of a collection."""
    verb, *arguments = TYPES[key.type].read_all
    return (verb, key.name, *arguments)


def groups(keys: list[Key], limit: int) -> Iterator[list[Key]]:
    """Split keys into groups whose values are small enough to fetch together."""
    group, total = list[Key](), 0
    for key in keys:
        if group and total + key.size > limit:
            yield group
            group, total = [], 0
        group.append(key)
        total += key.size + _REPLY_BYTES
    yield group
