"""What a copy needs of its source and its target. Either may be a Redis or DistCache."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Protocol

from hiredis import ReplyError

from distcache.core.protocol import wire

TIMEOUT = 30.0
# Ends the message of an error after which a copy can be resumed.
RESUMES = "the same command goes on from here"
# A key that is written by several commands has such a name until it is whole.
STAGING_PREFIX = b"__distcache_partial__:"
RESERVED_PREFIXES = (wire.RESERVED_PREFIX, STAGING_PREFIX)
# The errors that concern a whole server, and not the key of the command that gets them.
_OUTAGES = frozenset(
    {"BUSY", "CLUSTERDOWN", "DENIED", "LOADING", "MASTERDOWN", "MISCONF", "NOREPLICAS", "OOM", "READONLY"}
)
_WORD_OVERHEAD = 16

Command = tuple[bytes, ...]


class OptionalCommand(Command):
    """A command that an older Redis does not know, and without which a copy is still sound."""


class Database(Protocol):
    """One database of a Redis, of a Redis Cluster or of DistCache."""

    async def run(self, commands: Sequence[Command]) -> list[Any]:
        """Return a reply for each command, which is a `ReplyError` if it is refused. Raise for an outage.

        Commands on the same key run in their order.
        """


class Source(Database, Protocol):
    """A database that is only read."""

    # How much to ask for at once. Replies count against `maxmemory`, so much more would make it evict keys.
    bytes_at_once: int


class Target(Database, Protocol):
    """A database that is written."""

    takes_every_type: bool

    def validation_error(self, key: bytes, length: int) -> str | None:
        """Return why it cannot take this key with a string of that length, or None if it can."""

    def staging_key(self, key: bytes, label: bytes) -> bytes:
        """Return a name that can be renamed to `key`. Copies with different labels get different names."""


def key_position(command: Command) -> int:
    """Return where a command's first key is. Any other lies on the same server."""
    return 2 if command[0] in (b"MEMORY", b"XGROUP", b"XINFO") else 1


def code_of(error: ReplyError) -> str:
    """Return an error's code, such as OOM."""
    return str(error).partition(" ")[0]


def text_of(error: ReplyError) -> str:
    return str(error).removeprefix("ERR ").rstrip(". ")


def is_outage(error: ReplyError) -> bool:
    return code_of(error) in _OUTAGES


def first_error(replies: Sequence[Any]) -> ReplyError | None:
    return next((reply for reply in replies if isinstance(reply, ReplyError)), None)


def size_of(command: Command) -> int:
    """Return about the bytes that a command takes. Many short words count too, since a call limits them."""
    return sum(map(len, command)) + _WORD_OVERHEAD * len(command)
