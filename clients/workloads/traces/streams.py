"""Reads a file of any length in chunks, unpacking it and decoding its text on the way."""

from __future__ import annotations

import bz2
import codecs
import gzip
import importlib
import io
import json
import lzma
import re
import sys
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

from distcache.core.decoding import CONTROL, is_mostly_ascii
from distcache.core.errors import ConfigError, SetupError

# A multiple of every binary format's record, so that no record spans two chunks.
CHUNK_BYTES = 24 << 13
MAX_LINE = 64 << 20
_MAGIC = {
    "gzip": rb"\x1f\x8b\x08",
    "xz": rb"\xfd7zXZ\x00",
    "bzip2": rb"BZh[1-9](1AY&SY|\x17rE8P\x90)",
    # The second is a frame to skip, with which pzstd starts.
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
}
_NOT_READ = {
    "a zip archive or a spreadsheet": rb"PK\x03\x04",
    "a tar archive": rb"(?s).{257}ustar[\x00 ]",
    "packed with lz4": rb"\x04\x22\x4d\x18",
    "a Parquet table": rb"PAR1\x15",
    "packed twice": b"|".join(_MAGIC.values()),
}
# What `zstd --long=31` needs.
_ZSTD_WINDOW_BITS = 31
_NOT_TEXT = re.compile("[\0\ud800-\udfff]")


@dataclass(frozen=True)
class Stream:
    """A file's unpacked bytes. They pass only once, so the file may be a pipe."""

    path: Path
    compression: str | None
    head: bytes
    """The first chunk, from which the format is detected."""
    chunks: Iterator[bytes]
    """All chunks, the first too."""

    def encoding(self) -> str | None:
        """Return the encoding of the text, or None if this is no text."""
        encoding = json.detect_encoding(self.head)
        if encoding in ("utf-8-sig", "utf-16", "utf-32"):
            return encoding
        if encoding.startswith("utf-16") and is_mostly_ascii(self.head, encoding):
            return encoding
        text = codecs.getincrementaldecoder("utf-8")("surrogateescape").decode(self.head)
        # Text in another encoding must not pass for numbers. Reading it as UTF-8 names the line.
        return "utf-8" if not _NOT_TEXT.search(text) or _has_lines(self.head) else None

    def lines(self, encoding: str) -> Iterator[str]:
        """Yield the lines without their ends, whichever kind of end they have."""
        decoder = io.IncrementalNewlineDecoder(
            codecs.getincrementaldecoder(encoding)("surrogateescape"), translate=True
        )
        number, unfinished = 1, ""
        for chunk in chain(self.chunks, [b""]):
            try:
                text = decoder.decode(chunk, final=not chunk)
            except UnicodeDecodeError:
                raise ConfigError(f"{self.path}: is damaged {encoding} text; save it as UTF-8") from None
            if found := _NOT_TEXT.search(text):
                number += text.count("\n", 0, found.start())
                raise ConfigError(f"{self.path}:{number}: this is not UTF-8 text; save the file as UTF-8")
            *complete, rest = text.split("\n")
            if complete:
                complete[0], unfinished = unfinished + complete[0], ""
            unfinished += rest
            number += len(complete)
            yield from complete
            if len(unfinished) > MAX_LINE:
                raise ConfigError(
                    f"{self.path}:{number}: is longer than {MAX_LINE >> 20} MiB; write a request on each line"
                )
        yield unfinished


def _has_lines(data: bytes) -> bool:
    """Tell whether this has line ends and hardly another control character, in a code page or in UTF-16."""
    texts = (data[:4096].decode(encoding, "replace") for encoding in ("latin-1", "utf-16-le", "utf-16-be"))
    return any(re.search("[\r\n]", text) and 100 * len(CONTROL.findall(text)) < len(text) for text in texts)


@contextmanager
def opened(path: Path) -> Iterator[Stream]:
    with ExitStack() as stack:
        try:
            file = stack.enter_context(path.open("rb"))
            compression = _first_match(_MAGIC, file.peek())
        except OSError as error:
            raise ConfigError(f"{path}: cannot be read: {error.strerror}") from None
        plain, damage = _unpacked(file, compression, path)
        chunks = _chunks(stack.enter_context(plain), damage, path)
        head = next(chunks, b"")
        if kind := _first_match(_NOT_READ, head):
            raise ConfigError(f"{path}: is {kind}; unpack it or export it as CSV, and give that file")
        yield Stream(path, compression, head, chain([head] if head else [], chunks))


def _first_match(patterns: dict[str, bytes], start: bytes) -> str | None:
    return next((name for name, pattern in patterns.items() if re.match(pattern, start)), None)


def _unpacked(
    file: io.BufferedReader, compression: str | None, path: Path
) -> tuple[io.BufferedIOBase, type[Exception]]:
    """Return a reader of the unpacked bytes, and the error by which its library reports damage."""
    if compression == "gzip":
        return gzip.GzipFile(fileobj=file), zlib.error
    if compression == "xz":
        return lzma.LZMAFile(file), lzma.LZMAError
    if compression == "bzip2":
        return bz2.BZ2File(file), OSError
    if compression == "zstd":
        zstd = _zstd(path)
        options = {zstd.DecompressionParameter.window_log_max: _ZSTD_WINDOW_BITS}
        return zstd.ZstdFile(file, options=options), zstd.ZstdError
    return file, OSError


def _zstd(path: Path) -> Any:
    try:
        return importlib.import_module(
            "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
        )
    except ImportError:
        raise SetupError(
            f"{path}: is packed with zstd; to read that, run in DistCache's checkout: pip install '.[eval]'"
        ) from None


def _chunks(file: io.BufferedIOBase, damage: type[Exception], path: Path) -> Iterator[bytes]:
    try:
        while chunk := file.read(CHUNK_BYTES):
            yield chunk
    except (EOFError, OSError, damage):
        raise ConfigError(f"{path}: is damaged or cut short; copy it again") from None
