"""File input and output: reading text that users wrote, atomic replacement, and versioned JSON state."""

from __future__ import annotations

import codecs
import json
import os
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

from distcache.core.errors import ConfigError, SetupError

MAX_BYTES = 256 << 20
UNREADABLE = "\N{REPLACEMENT CHARACTER}"
# The control characters that do not occur in text.
CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")
_UTF8 = "utf-8-sig"
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "distcache"


def read_bytes(path: Path) -> bytes:
    """Read a file of at most `MAX_BYTES`. A failure is a `ConfigError`."""
    data = bytearray()
    try:
        with path.open("rb") as file:
            while chunk := file.read(1 << 16):
                data += chunk
                if len(data) > MAX_BYTES:
                    raise ConfigError(f"{path}: has more than {MAX_BYTES >> 20} MiB, which is the limit")
    except OSError as error:
        raise ConfigError(f"{path}: cannot be read: {error.strerror}") from None
    return bytes(data)


def decode_text(data: bytes, path: Path, *, any_code_page: bool = False) -> str:
    """Decode UTF-8, UTF-16 or what a byte-order mark declares, and turn every line end into a newline.

    `any_code_page` is for files in which only ASCII has a meaning: other bytes then become `UNREADABLE`.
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


@contextmanager
def replacing(path: Path, *, private: bool = False) -> Iterator[BinaryIO]:
    """Open a temporary file that atomically and durably replaces `path` when the block ends.

    After an error or a crash, `path` is as it was. Other users can never read a `private` file. The folder
    must exist.
    """
    # A thread's native id is unique on the machine, so concurrent writers do not share a temporary file.
    temporary = path.with_name(f"{path.name}.{threading.get_native_id()}.new")
    # One that a crash has left would keep its mode.
    temporary.unlink(missing_ok=True)
    try:
        with open(temporary, "xb", opener=partial(os.open, mode=0o600 if private else 0o666)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except BaseException:
        temporary.unlink(missing_ok=True)
        raise
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)


def save_state(path: Path, version: int, state: dict[str, Any], *, private: bool = False) -> None:
    """Write the state as JSON, with the version of its format."""
    write_atomically(path, json.dumps({"version": version, **state}).encode(), private=private)


def write_atomically(path: Path, data: bytes, *, private: bool = False) -> None:
    """Replace a file as `replacing` does, creating its folder if needed. A failure is a `SetupError`."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path, private=private) as file:
            file.write(data)
    except OSError as error:
        raise SetupError(f"{path}: cannot be written: {error.strerror}") from None


def load_state(path: Path, version: int) -> dict[str, Any] | None:
    """Return what `save_state` wrote, or None if there is no such file."""
    if not path.exists():
        return None
    try:
        state: dict[str, Any] = json.loads(read_bytes(path))
        found = state.pop("version")
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise damaged(path) from None
    if found != version:
        raise ConfigError(f"{path}: has format {found!r} and this release reads {version}; upgrade DistCache")
    return state


def damaged(path: Path) -> ConfigError:
    """Return the error for a state file that cannot be parsed."""
    return ConfigError(f"{path}: is damaged; restore it from a backup")
