"""Reads files within a limit, and replaces them atomically: plain, private or versioned JSON."""

from __future__ import annotations

import json
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

from distcache.core.decoding import decode_text
from distcache.core.errors import ConfigError, SetupError

MAX_BYTES = 256 << 20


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


def read_text(path: Path, *, any_code_page: bool = False) -> str:
    """Read a file that a user wrote. See `decode_text`."""
    return decode_text(read_bytes(path), path, any_code_page=any_code_page)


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


def write_private(path: Path, data: bytes) -> None:
    """Atomically write a file that other users can never read. One with these contents is left untouched."""
    if not path.exists() or path.read_bytes() != data:
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        with replacing(path, private=True) as file:
            file.write(data)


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
