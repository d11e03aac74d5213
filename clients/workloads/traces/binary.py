"""Reads the binary formats: libCacheSim's oracleGeneral, and runs of big-endian numbers."""

from __future__ import annotations

import struct
from collections import Counter
from collections.abc import Iterator
from itertools import chain, pairwise

from distcache.clients.workloads.traces.model import Format, OpenTrace, Request
from distcache.clients.workloads.traces.streams import Stream
from distcache.core.errors import ConfigError

# The time, the key, the size, and the position of the key's next request.
_ORACLE = struct.Struct("<IQIq")
_NEVER_AGAIN = (-1, 2**63 - 1)
_NUMBERS = {Format.UINT32: "I", Format.UINT64: "Q"}
FORMATS = (Format.ORACLE_GENERAL, *_NUMBERS)
# With fewer repeated words than this, their positions may be chance.
_ENOUGH_REPEATS = 8


def detect(stream: Stream) -> Format:
    """Return the format of a file that is not text. Raise ConfigError if it is ambiguous."""
    path = stream.path
    if "oraclegeneral" in path.name.lower().split(".") or _is_oracle_general(stream.head):
        return Format.ORACLE_GENERAL
    if stream.compression != "xz" and ".trace" not in map(str.lower, path.suffixes):
        raise ConfigError(
            f"{path}: is not UTF-8 text, and its binary format is unclear; save it as UTF-8, "
            "or pass --trace-format with uint32, uint64 or oracleGeneral"
        )
    if _has_wide_keys(stream.head):
        raise ConfigError(
            f"{path}: seems to hold 64-bit keys, where a .trace file has 32-bit ones; "
            "pass --trace-format uint64, or --trace-format uint32"
        )
    return Format.UINT32


def _is_oracle_general(head: bytes) -> bool:
    """Tell whether time runs forward, there are sizes, and each next request lies ahead."""
    records = list(_ORACLE.iter_unpack(head[: len(head) - len(head) % _ORACLE.size]))
    return (
        len(records) > 1
        and 10 * sum(later[0] < earlier[0] for earlier, later in pairwise(records)) < len(records)
        and any(size for _, _, size, _ in records)
        and all(ahead in _NEVER_AGAIN or at < ahead < 2**48 for at, (*_, ahead) in enumerate(records))
    )


def _has_wide_keys(head: bytes) -> bool:
    """Tell whether the 32-bit words are halves of keys.

    A 32-bit key comes again at even and odd positions alike. The half of a wider key keeps to one of them.
    """
    if len(head) % 8:
        return False
    words = struct.unpack(f">{len(head) // 4}I", head)
    even, odd = Counter(words[::2]), Counter(words[1::2])
    if len(words) > 2 and min(len(even), len(odd)) == 1 < max(len(even), len(odd)):
        return True
    if len(even) == len(odd) and max(words) < 2**24:
        # A loop over an even number of small keys keeps each to its position too.
        return False
    del even[0], odd[0]
    repeats = even.total() + odd.total() - len(even | odd)
    return repeats >= _ENOUGH_REPEATS and 20 * (even & odd).total() < repeats


def read(stream: Stream, format_: Format) -> OpenTrace:
    if format_ is Format.ORACLE_GENERAL:
        records = chain.from_iterable(
            map(_ORACLE.iter_unpack, _aligned_chunks(stream, format_, _ORACLE.size))
        )
        return OpenTrace(format_, (Request(b"%d" % key, value_bytes=size) for _, key, size, _ in records))
    return OpenTrace(format_, chain.from_iterable(_numbers(stream, format_)))


def _numbers(stream: Stream, format_: Format) -> Iterator[Iterator[Request]]:
    code = _NUMBERS[format_]
    width = struct.calcsize(f">{code}")
    for chunk in _aligned_chunks(stream, format_, width):
        numbers = struct.unpack(f">{len(chunk) // width}{code}", chunk)
        requests = {number: Request(b"%d" % number) for number in set(numbers)}
        yield map(requests.__getitem__, numbers)


def _aligned_chunks(stream: Stream, format_: Format, width: int) -> Iterator[bytes]:
    """Yield the chunks, and refuse one that ends inside a record."""
    length = 0
    for chunk in stream.chunks:
        length += len(chunk)
        if length % width:
            raise ConfigError(
                f"{stream.path}: has {length} bytes, and a request of {format_.value} has {width}; "
                "copy it again, or pass the right --trace-format"
            )
        yield chunk
