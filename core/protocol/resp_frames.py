"""Finds where replies in RESP2 or RESP3 end, so that they can be passed on byte for byte."""

from __future__ import annotations

from typing import Any

import hiredis

_BLOBS = frozenset(b"$=!")
# How many replies an aggregate has for each that it counts.
_AGGREGATES = {**dict.fromkeys(b"*~>", 1), **dict.fromkeys(b"%|", 2)}
_ATTRIBUTE = ord("|")


def skip(data: bytes | bytearray, at: int, count: int) -> tuple[int, int]:
    """Skip `count` replies from `at` on. Return the position reached and how many items are still to come.

    The position is beyond the data if that ends within a string. Call it again with both once there is more.
    """
    find = data.find
    while count and (end := find(b"\n", at)) >= 0:
        kind, count = data[at], count - 1
        if kind in _BLOBS:
            length = int(data[at + 1 : end])
            end += length + 2 if length >= 0 else 0
        elif kind in _AGGREGATES:
            count += max(0, int(data[at + 1 : end])) * _AGGREGATES[kind] + (kind == _ATTRIBUTE)
        at = end + 1
    return at, count


def items(aggregate: bytes) -> tuple[bytes, list[bytes]]:
    """Return the first line of a complete array, set or map, and the replies in it."""
    at, found = aggregate.index(b"\n") + 1, []
    header = aggregate[:at]
    while at < len(aggregate):
        start, at = at, skip(aggregate, at, 1)[0]
        found.append(aggregate[start:at])
    return header, found


def parse(reply: bytes) -> Any:
    """Return a complete reply as bytes, numbers and lists. An error is a `hiredis.ReplyError`."""
    reader = hiredis.Reader()
    reader.feed(reply)
    return reader.gets()
