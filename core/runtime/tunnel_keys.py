"""The file with a cluster's tunnel keys, one a line. It has several only while the key is being changed."""

from __future__ import annotations

import asyncio
import logging
import re
import secrets
from collections.abc import Callable
from pathlib import Path

from distcache.core import files
from distcache.core.errors import ConfigError
from distcache.core.runtime.daemon import DeduplicatedLog
from distcache.core.tunnel.endpoint import KEY_BYTES, MAX_KEYS

VERSION = 1
RELOAD_SECONDS = 1.0
_PREFIX = "distcache-tunnel-key"
_LINE = re.compile(rf"{_PREFIX}:([0-9]{{1,9}}):(.*)")
_DIGITS = re.compile(rf"[0-9a-fA-F]{{{2 * KEY_BYTES}}}")


def generate() -> str:
    """Return the text of a file with one new key."""
    return f"{_PREFIX}:{VERSION}:{secrets.token_hex(KEY_BYTES)}\n"


def load(path: Path | str) -> bytes:
    """Return the file's keys, end to end. A failure is a ConfigError, which never quotes the file."""
    path = Path(path)
    lines = files.read_text(path, any_code_page=True).split("\n")
    stripped = (line.partition("#")[0].strip() for line in lines)
    keys = [_parse(line, f"{path}:{number}") for number, line in enumerate(stripped, 1) if line]
    if not 1 <= len(keys) <= MAX_KEYS:
        raise ConfigError(f"{path}: has {len(keys)} tunnel keys, and must have 1 to {MAX_KEYS}")
    return b"".join(keys)


def _parse(line: str, place: str) -> bytes:
    match = _LINE.fullmatch(line)
    if match and int(match[1]) != VERSION:
        raise ConfigError(
            f"{place}: has format {match[1]} and this release reads {VERSION}; upgrade DistCache"
        )
    if not match or not _DIGITS.fullmatch(match[2]):
        raise ConfigError(
            f"{place}: is not a tunnel key, which is {_PREFIX}:{VERSION}: and {2 * KEY_BYTES} hex digits"
        )
    return bytes.fromhex(match[2])


class KeyFile:
    """A key file that is read again while its daemon runs. A bad file leaves the last good keys in force."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._log = DeduplicatedLog("tunnel keys")
        self.keys = load(path)

    @property
    def problem(self) -> str:
        """Why the file on disk is refused, if it is."""
        return self._log.problem

    def reload(self, apply: Callable[[bytes], None]) -> None:
        """Read the file, and call `apply` if its keys have changed."""
        try:
            keys = load(self._path)
        except ConfigError as error:
            self._log.note(error)
            return
        self._log.note("")
        if keys != self.keys:
            apply(keys)
            self.keys = keys
            logging.info("tunnel keys: took %d from %s", len(keys) // KEY_BYTES, self._path)

    async def follow(self, apply: Callable[[bytes], None]) -> None:
        """Reload until cancelled."""
        while True:
            await asyncio.sleep(RELOAD_SECONDS)
            self.reload(apply)
