"""Finds the keys that a traced Redis command reads and writes, by the table of commands."""

from __future__ import annotations

from collections.abc import Sequence

from distcache.core.protocol.command_specs import CommandSpec, Handling
from distcache.core.protocol.command_table import TABLE
from distcache.core.protocol.wire import Op


def _touches_data(name: bytes, spec: CommandSpec) -> bool:
    """Return False for WATCH, which only names keys, and for a script, whose commands are traced as well."""
    is_script = name.startswith((b"eval", b"fcall"))
    return bool(spec.keys) and spec.service is not Handling.ADMIN and name != b"watch" and not is_script


# The runs of keys of each command that touches data.
COMMANDS = {name: spec.keys for name, spec in TABLE.items() if _touches_data(name, spec)}


def keys_of(name: bytes, arguments: Sequence[bytes]) -> list[tuple[int, Op]]:
    """Return the position of each key among the arguments, and what the command does to it."""
    words = [name, *arguments]
    return [(position - 1, run.op) for run in COMMANDS.get(name, ()) for position in run.positions(words)]
