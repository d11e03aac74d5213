"""Decodes the text files that users write, whatever their editor's encoding and line ends."""

from __future__ import annotations

import codecs
import re
from pathlib import Path

from distcache.core.errors import ConfigError

# The control characters that do not occur in text.
CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")
_UTF8 = "utf-8-sig"
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode_text(data: bytes, path: Path, *, any_code_page: bool = False) -> str:
    """Decode UTF-8, UTF-16 or what a byte-order mark declares, and turn every line end into a newline.

    `any_code_page` is for files in which only ASCII has a meaning: other bytes then become U+FFFD.
    """
    encoding = next(
        (name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None
    ) or _guess_encoding(data)
    try:
        text = _normalize_newlines(
            data.decode(encoding, "replace" if any_code_page and encoding == _UTF8 else "strict")
        )
    except UnicodeDecodeError as error:
        name = encoding.removesuffix("-sig").upper()
        line = _normalize_newlines(error.object[: error.start].decode(encoding, "replace")).count("\n") + 1
        raise ConfigError(f"{path}:{line}: this is not {name} text; save the file as UTF-8") from None
    if "\0" in text:
        line = line_at(text, text.index("\0"))
        raise ConfigError(f"{path}:{line}: holds NUL bytes, so it is not plain text; save it as UTF-8")
    return text


def _guess_encoding(data: bytes) -> str:
    """Guess the encoding of text with no byte-order mark. ASCII in UTF-16 has every other byte zero."""
    start = data[:4096]
    for encoding in ("utf-16-le", "utf-16-be") if b"\0" in start else ():
        if is_mostly_ascii(start, encoding):
            return encoding
    return _UTF8


def is_mostly_ascii(data: bytes, encoding: str) -> bool:
    """Return whether, in that encoding, this is text of mostly ASCII with no control character."""
    text = data.decode(encoding, "ignore")
    return 2 * sum(map(str.isascii, text)) > len(text) and not CONTROL.search(text)


def line_at(text: str, position: int) -> int:
    return text.count("\n", 0, position) + 1


def _normalize_newlines(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")
