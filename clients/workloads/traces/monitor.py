"""Reads what Redis's `MONITOR` prints. No message quotes an argument, which may be a secret."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from pathlib import Path

from distcache.clients.workloads.traces.model import Format, OpenTrace, Request
from distcache.clients.workloads.traces.redis_keys import keys_of
from distcache.core.errors import ConfigError
from distcache.core.protocol import commands, wire
from distcache.core.protocol.command_table import TABLE
from distcache.core.protocol.wire import Op

# The time, then the database and the client, which is an address, a socket's path or `lua`.
_START = re.compile(r'\s*\+?([0-9]{1,12}\.[0-9]+)\s+\[([0-9]{1,9}) [^"]*\]\s+(?=")')
_ESCAPE = re.compile(rb"\\(x[0-9a-fA-F]{2}|[nrtab])")
_ESCAPED = {b"n": b"\n", b"r": b"\r", b"t": b"\t", b"a": b"\a", b"b": b"\b"}
# MONITOR also shows the commands that a script runs, so its keys are counted there.
_SCRIPTS = frozenset(b"eval evalsha eval_ro evalsha_ro fcall fcall_ro".split())
_TIME_UNITS = {spec.time_unit for spec in TABLE.values() if spec.time_unit}
_SHORTEST_TTL = 0.001
_NAMED = 3
# At most this many command names are counted, which bounds the memory for a file of nonsense.
_MOST_NAMES = 1000


def recognises(lines: Iterable[str]) -> bool:
    return any(_START.match(line) for line in lines)


def read(lines: Iterable[str], path: Path) -> OpenTrace:
    reader = _Reader(path)
    return OpenTrace(Format.MONITOR, reader.requests(lines), notes=reader.notes)


class _Reader:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._keyless: Counter[bytes] = Counter()
        self._not_strings: Counter[bytes] = Counter()
        self._refused_keys = 0

    def requests(self, lines: Iterable[str]) -> Iterator[Request]:
        started = False
        for number, line in enumerate(lines, 1):
            start = _START.match(line)
            if start and (words := _words(line[start.end() :])):
                started = True
                yield from self._command(float(start[1]), int(start[2]), words[0].lower(), words[1:])
            # A prompt or a warning may come before the first command.
            elif start or (started and line.strip() not in ("", "OK", "+OK", "^C")):
                raise ConfigError(f"{self._path}:{number}: is no whole line of MONITOR's output; delete it")

    def _command(self, now: float, database: int, name: bytes, arguments: list[bytes]) -> Iterator[Request]:
        keys = keys_of(name, arguments)
        if not keys and name not in _SCRIPTS and (name in self._keyless or len(self._keyless) < _MOST_NAMES):
            self._keyless[name] += 1
        for position, op in keys:
            key = arguments[position]
            # The same name in another database is another key.
            unique = b"db%d\0%b" % (database, key) if database else key
            if wire.validation_error(key, b"") or len(unique) > wire.MAX_KEY:
                self._refused_keys += 1
                continue
            if name not in commands.SERVED:
                self._not_strings[name] += 1
            value_at = position + (TABLE[name].value_offset or len(arguments))
            size = len(arguments[value_at]) if value_at < len(arguments) else 0
            ttl = _ttl(name, arguments, now) if op is Op.SET else 0
            yield Request(unique, op, size, ttl, len(key))

    def notes(self) -> list[str]:
        notes = []
        if self._keyless:
            notes.append(f"Commands with no known key were left out: {_most_common(self._keyless)}.")
        if self._not_strings:
            notes.append(
                "Requests by commands other than those on one string count as plain reads and writes: "
                f"{_most_common(self._not_strings)}."
            )
        if self._refused_keys:
            notes.append(f"Requests for reserved or overlong keys were left out: {self._refused_keys:,}.")
        return notes


def _most_common(counts: Counter[bytes]) -> str:
    named = [f"{n:,} {name[:40].decode(errors='replace').upper()}" for name, n in counts.most_common(_NAMED)]
    others = sum(n for _, n in counts.most_common()[_NAMED:])
    return ", ".join(named) + (f" and {others:,} more" if others else "")


def _words(quoted: str) -> list[bytes]:
    """Return the words between quotes, unescaped, or none if a quote is missing."""
    parts = quoted.encode().replace(b"\\\\", b"\\x5c").replace(b'\\"', b"\\x22").split(b'"')
    if len(parts) % 2 == 0 or b"".join(parts[::2]).strip():
        return []
    return [_ESCAPE.sub(_unescaped, word) if b"\\" in word else word for word in parts[1::2]]


def _unescaped(escape: re.Match[bytes]) -> bytes:
    return _ESCAPED.get(escape[1]) or bytes([int(escape[1][1:], 16)])


def _ttl(name: bytes, arguments: Sequence[bytes], now: float) -> float:
    """Return the seconds that the command gives its key to live, or zero."""
    spec, options = TABLE[name], list[bytes]()
    if spec.time_unit:
        options = [spec.time_unit, *arguments[1:2]]
    elif spec.time_options_from:
        options = [word.lower() for word in arguments[spec.time_options_from - 1 :]]
    for unit, amount in pairwise(options):
        if unit in _TIME_UNITS and re.fullmatch(rb"-?[0-9]{1,18}", amount):
            seconds = int(amount) / (1000 if unit.startswith(b"p") else 1)
            return max(_SHORTEST_TTL, round(seconds - now, 3) if unit.endswith(b"at") else seconds)
    return 0
