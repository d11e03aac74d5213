"""Reads a trace: the keys of a run of requests, in order."""

from __future__ import annotations

import array
import io
import lzma
import re
import sys
from pathlib import Path

from distcache.core import wire
from distcache.core.errors import ConfigError
from distcache.core.files import CONTROL, MAX_BYTES, decode_text, read_bytes

_XZ = b"\xfd7zXZ\0"


def load(path: Path) -> list[bytes]:
    """Text with a key a line, or a `.trace` file of big-endian 32-bit numbers. Either may be xz."""
    data = read_bytes(path)
    compressed = data.startswith(_XZ)
    if compressed:
        data = _decompressed(data, path)
    try:
        text = decode_text(data, path)
    except ConfigError:
        # Text in another encoding must not pass for numbers.
        if not (compressed or path.suffix.lower() == ".trace") or _looks_like_text(data):
            raise
        keys = _numbers(data, path)
    else:
        keys = _lines(text, path)
    if not keys:
        raise ConfigError(f"{path}: has no keys; write one on each line")
    return keys


def _looks_like_text(data: bytes) -> bool:
    """In a code page, or in UTF-16 with no byte-order mark: it has lines, and no other control character."""
    start = data[:4096]
    texts = (start.decode(encoding, "replace") for encoding in ("latin-1", "utf-16-le", "utf-16-be"))
    return any(re.search("[\r\n]", text) and not CONTROL.search(text) for text in texts)


def _decompressed(data: bytes, path: Path) -> bytes:
    try:
        with lzma.open(io.BytesIO(data)) as stream:
            plain = stream.read(MAX_BYTES + 1)
    except (lzma.LZMAError, EOFError):
        raise ConfigError(f"{path}: is damaged or cut short; copy it again") from None
    if len(plain) > MAX_BYTES:
        raise ConfigError(f"{path}: unpacks to more than {MAX_BYTES >> 20} MiB; use a part of it")
    return plain


def _numbers(data: bytes, path: Path) -> list[bytes]:
    if len(data) % 4:
        raise ConfigError(
            f"{path}: is neither UTF-8 text nor whole 32-bit numbers, as it has {len(data)} bytes"
        )
    numbers = array.array("I", data)
    if sys.byteorder == "little":
        numbers.byteswap()
    names = {number: b"%d" % number for number in set(numbers)}
    return [names[number] for number in numbers]


def _lines(text: str, path: Path) -> list[bytes]:
    """Blank lines, and blanks around a key, do not count."""
    keys = []
    for number, line in enumerate(text.encode().split(b"\n"), 1):
        if key := line.strip():
            if objection := wire.objection(key, b""):
                raise ConfigError(f"{path}:{number}: {objection}")
            keys.append(key)
    return keys
