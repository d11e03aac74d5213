"""Queues the commands of a connection, and tracks how much of its timeout each has lost in waiting.

A command's timeout runs from its arrival, but stands still while servers answer the earlier commands of its
connection. So a long pipeline does not expire by its own length, and a failing server costs a pipeline one
timeout, not one for each command.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from distcache.clients.proxy import resp

T = TypeVar("T")

# What Python needs to keep a chunk, besides its data.
_CHUNK_OVERHEAD = 160
# A failure that is quicker than this is charged to nobody.
_NEGLIGIBLE = 0.005
# The commands of a run share a deadline only if their own differ by less.
_SAME_DEADLINE = 0.1
# A run takes no further chunk once a turn has parsed this much.
_RUN_BYTES = 256 << 10


@dataclass(slots=True)
class _Chunk:
    """The data of one read from the socket, and the seconds of timeout that its commands have lost."""

    data: bytes
    arrival: float
    lost: float = 0.0


class Inbox:
    """The bytes that a connection has received and not yet run, parsed only when their turn comes."""

    def __init__(self) -> None:
        self.parser = resp.Parser()
        # For the command that was taken last: when its last byte came, and the seconds that it has lost.
        self.arrival = 0.0
        self.lost = 0.0
        # The bytes given to the parser. The caller resets it, and so bounds the work of one turn.
        self.parsed = 0
        self._chunks: deque[_Chunk] = deque()
        self._unparsed = 0
        # A command that was read in looking for the end of a run.
        self._next: resp.Parsed | None = None

    @property
    def size(self) -> int:
        """The bytes that it holds. It is zero only if nothing waits."""
        ahead = 0 if self._next is None else resp.size_of(self._next)
        return self._unparsed + self.parser.waiting + ahead

    @property
    def has_unparsed(self) -> bool:
        return bool(self._chunks)

    def add(self, data: bytes, now: float) -> None:
        self._chunks.append(_Chunk(data, now))
        self._unparsed += len(data) + _CHUNK_OVERHEAD

    def charge(self, began: float, now: float) -> None:
        """Count the time of a request that went unanswered against the commands that were waiting."""
        if now - began >= _NEGLIGIBLE:
            self.lost += now - began
            for chunk in self._chunks:
                chunk.lost += now - max(began, chunk.arrival)

    def take(self, limit: int) -> resp.Parsed | None:
        """Return the next command, unless it is incomplete or `parsed` reaches the limit first."""
        command, self._next = self._next or self.parser.take(), None
        while command is None and self._chunks and self.parsed < limit:
            self._feed()
            command = self.parser.take()
        return command

    def take_gets(self, first: bytes, most: int) -> list[bytes]:
        """Return the keys of a run of GETs, of which the first has been taken."""
        return self.take_run(first, most, _key_of_get)

    def take_run(self, first: T, most: int, convert: Callable[[resp.Parsed], T | None]) -> list[T]:
        """Return `first` and what `convert` makes of the next commands, until it gives None for one."""
        run, lost = [first], self.lost
        while len(run) < most:
            try:
                command = self.parser.take()
            except resp.ProtocolError:
                # The parser says so again when its turn has come.
                break
            if command is not None:
                if (converted := convert(command)) is None:
                    self._next = command
                    break
                run.append(converted)
            elif self._chunks and lost - self._chunks[0].lost < _SAME_DEADLINE and self._may_look_ahead():
                self._feed()
            else:
                break
        return run

    def _may_look_ahead(self) -> bool:
        """Return False in the middle of a long command, which is not to be parsed ahead of its turn."""
        return self.parser.waiting < resp.MAX_LINE and self.parsed < _RUN_BYTES

    def _feed(self) -> None:
        chunk = self._chunks.popleft()
        self._unparsed -= len(chunk.data) + _CHUNK_OVERHEAD
        self.parsed += len(chunk.data)
        self.arrival, self.lost = chunk.arrival, chunk.lost
        self.parser.feed(chunk.data)


def _key_of_get(command: resp.Parsed) -> bytes | None:
    if isinstance(command, list) and len(command) == 2 and command[0].lower() == b"get":
        return command[1]
    return None
