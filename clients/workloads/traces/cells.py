"""Splits a line of delimited text into cells, and recognises operations, numbers and column names."""

from __future__ import annotations

import csv
import re

from distcache.clients.workloads.traces.redis_keys import COMMANDS
from distcache.core.protocol.wire import Op

BLANKS = " "
"""As a delimiter, any run of spaces and tabs."""
DELIMITERS = ("\t", ";", ",", "|", BLANKS)

# The operations of Memcached, CacheLib, HTTP and YCSB.
_COMMON_OPS = {
    Op.GET: "get gets mget get_lease read r head lookup",
    Op.SET: "set set_lease add replace cas append prepend incr decr touch gat gats write w put post patch "
    "update insert",
    Op.DELETE: "delete del remove",
}
COMMON_OPS = {word: op for op, words in _COMMON_OPS.items() for word in words.split()}
OPS = {name.decode(): runs[0].op for name, runs in COMMANDS.items()} | COMMON_OPS

# For each role of a column: the names that clearly mean it, and those that count only if there is none such.
NAMES = {
    "key": (
        "key keys cachekey anonymizedkey anonkey keyid keyname keyhash objid objectid obj object",
        "id item itemid url uri path lbn",
    ),
    "op": ("op operation optype command cmd", ""),
    "size": ("valuesize valuebytes valuelength valuelen valsize objsize objectsize", "size sizebytes bytes"),
    "ttl": ("ttl timetolive ttlseconds ttlsecs ttlsec ttls", ""),
    "key_size": ("keysize keybytes keylength keylen", ""),
    "count": ("opcount", "count"),
}
_KNOWN_NAMES = frozenset(" ".join(map(" ".join, NAMES.values())).split())
_NUMBER = re.compile(r"[-+]?[0-9]+([.,][0-9]+)?([eE][-+]?[0-9]{1,3})?")


def split(line: str, delimiter: str) -> list[str]:
    """Return a line's cells, which may have blanks around them. Quotes that do not pair are text."""
    if '"' in line:
        try:
            quoted = line.strip().replace("\t", " ") if delimiter == BLANKS else line
            return next(csv.reader([quoted], delimiter=delimiter, skipinitialspace=True, strict=True))
        except csv.Error:
            pass
    return line.split(None if delimiter == BLANKS else delimiter)


def trimmed(cells: list[str]) -> list[str]:
    """Return the cells without their blanks, and without the empty ones at the end."""
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def plain_name(cell: str) -> str:
    """Return a column's name without case and punctuation, so that `Key Size` is `key_size`."""
    return re.sub(r"[\W_]+", "", cell.lower())


def is_known_name(cell: str) -> bool:
    return plain_name(cell) in _KNOWN_NAMES
