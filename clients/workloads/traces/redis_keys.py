"""Finds the keys that a traced Redis command reads and writes, by the table of commands."""

from __future__ import annotations

from collections.abc import Sequence

from distcache.core.protocol.command_specs import Handling
from distcache.core.protocol.command_table import TABLE
from distcache.core.protocol.wire import Op

# The runs of keys of each command that touches data. WATCH names keys, but neither reads nor writes them.
COMMANDS = {name: spec.keys for name, spec in TABLE.items() if spec.service is not Handling.PROXY}


def keys_of(name: bytes, arguments: Sequence[bytes]) -> list[tuple[int, Op]]:
    """Return the position of each key among the arguments, and what the command does to it."""
    words = [name, *arguments]
    return [(position - 1, run.op) for run in COMMANDS.get(name, ()) for position in run.positions(words)]
