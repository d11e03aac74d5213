"""Carries out consecutive writes of one connection, in steps whose writes may be under way together.

By default a step has only writes whose order is certain: those that combine, or those for one server, whose
store applies them at once. With `Order.KEY` a step has writes for every server.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from enum import Enum, auto
from itertools import repeat

from distcache.clients.failure_detector import Server
from distcache.clients.failures import is_unanswered
from distcache.clients.proxy import combining, resp
from distcache.clients.proxy.combining import Kind
from distcache.clients.proxy.shared_writes import Writer
from distcache.clients.proxy.writes import WriteCoalescer
from distcache.core.errors import DistCacheError
from distcache.core.protocol import write_batches
from distcache.core.protocol.write_batches import SKIPPED, Write

# The writes in one run, and the bytes of one write. A longer one is a command of its own.
MAX_RUN = 256
MAX_WRITE_BYTES = 32 << 10
# A run holds its replies back to send them together, but for only about this long.
_HOLD_SECONDS = 0.05

# A callback that is given the next replies in RESP2, and whether the last step went unanswered.
Ended = Callable[[list[bytes], bool], None]


class Order(Enum):
    """Among which of a connection's writes the proxy keeps the order."""

    PIPELINE = auto()
    KEY = auto()


def as_write(words: resp.Parsed, prefix: bytes = b"") -> Write | None:
    """Return the command as a write that a run can have, or None. Its key gets a database's prefix."""
    if isinstance(words, bytes) or len(words) < 2:
        return None
    write = (prefix + words[1], words[0].lower(), *words[2:])
    return write if write_batches.can_carry(write) and sum(map(len, words)) <= MAX_WRITE_BYTES else None


def only_writes(data: bytes, prefix: bytes = b"") -> list[Write] | None:
    """Return the writes if the data is nothing but complete ones with one name and length, as most is."""
    if (columns := resp.columns(data)) is None or len(columns) < 2:
        return None
    names, keys, *arguments = columns
    if names.count(names[0]) != len(names) or len(names) > MAX_RUN:
        return None
    if prefix:
        keys = [prefix + key for key in keys]
    writes: list[Write] = [*zip(keys, repeat(names[0].lower()), *arguments, strict=False)]
    return writes if write_batches.can_carry_all(writes) else None


class WriteRun(ABC):
    """Consecutive writes of one connection. After each `resume` it makes one call of `ended`."""

    # Whether every reply has been given to `ended`, and when the latest step began.
    done = False
    began = 0.0
    # Where each write can go, and the bytes that it needs there. They are found when first needed.
    _servers: Sequence[Server | None] = ()
    _sizes: Sequence[int] = ()
    _deadline: float | None = None
    _hold_until = 0.0
    _may_combine = True
    _unanswered = False

    def __init__(self, coalescer: WriteCoalescer, writes: list[Write], size: int, ended: Ended) -> None:
        # The bytes that it holds.
        self.size = size
        self._coalescer = coalescer
        # The writes from the first whose reply has not been given to `ended`.
        self._writes = writes
        self._ended = ended

    def resume(self, now: float, deadline: float | None) -> None:
        """Send the next writes. They have a `deadline` only if they have lost some of their timeout."""
        self.began, self._deadline, self._hold_until = now, deadline, now + _HOLD_SECONDS
        self._step()

    @abstractmethod
    def _step(self) -> None:
        """Give the coalescer the writes that may be under way together."""

    def _send_leading(self, writer: Writer, kind: Kind, writes: Sequence[Write]) -> None:
        if self._deadline is None:
            self._coalescer.combine(writer, kind, writes)
        else:
            self._coalescer.send_alone(writer, writes[0], self._deadline)

    def _leading(self, writes: Sequence[Write], start: int) -> tuple[Kind, int]:
        if self._may_combine and self._deadline is None:
            return combining.leading(writes, start)
        return Kind.NONE, start + 1

    def _locate(self) -> None:
        if not self._servers:
            self._sizes = write_batches.sizes(self._writes)
            self._servers = self._coalescer.servers_of(self._writes, self._sizes)

    def _goes_on(self) -> bool:
        """Return whether the next step follows at once. If not, the connection has its turn first."""
        now = self._coalescer.clock()
        if self._unanswered or self._deadline is not None or now > self._hold_until:
            return False
        self.began = now
        return True

    def _give(self, replies: list[bytes]) -> None:
        """Give the connection the replies to the first writes, and forget those."""
        count, unanswered = len(replies), self._unanswered
        if count == len(self._writes):
            self.done = True
        else:
            self._writes, self._servers, self._unanswered = self._writes[count:], (), False
        self._ended(replies, unanswered)


class OrderedRun(WriteRun):
    """A run whose writes take effect in their order. It is the `Writer` of each step."""

    # The replies that it holds back.
    _replies: Sequence[bytes] = ()

    def _step(self) -> None:
        writes, start = self._writes, len(self._replies)
        kind, end = self._leading(writes, start)
        if end < len(writes) and self._deadline is None:
            self._locate()
            servers, sizes = self._servers, self._sizes
            if (server := servers[start]) is not None and servers[end] is server:
                room = self._coalescer.room - write_batches.overhead(writes[start])
                last, size = start, 0
                while last < len(writes) and servers[last] is server and size + sizes[last] <= room:
                    size += sizes[last]
                    last += 1
                if last > end:
                    self._coalescer.batch(self, server, writes[start:last], size, ordered=True)
                    return
        self._send_leading(self, kind, writes[start:end])

    def answered(self, replies: list[bytes]) -> None:
        if self._replies:
            replies = [*self._replies, *replies]
        if len(replies) < len(self._writes) and self._goes_on():
            self._replies = replies
            self._step()
        else:
            self._replies = ()
            self._give(replies)

    def skipped(self, replies: list[bytes], may_combine: bool) -> None:
        self._servers, self._may_combine = (), self._may_combine and may_combine
        self.answered(replies[: replies.index(SKIPPED)])

    def failed(self, error: DistCacheError, count: int) -> None:
        self._unanswered = is_unanswered(error)
        self.answered([resp.error_reply(error)] * count)


class RunByKey(WriteRun):
    """A run that keeps only each key's order. A step has a request for each server, or else for each key."""

    def __init__(self, coalescer: WriteCoalescer, writes: list[Write], size: int, ended: Ended) -> None:
        super().__init__(coalescer, writes, size, ended)
        # A write that has yet to be applied has SKIPPED.
        self._replies = [SKIPPED] * len(writes)
        self._groups_under_way = 0

    def _step(self) -> None:
        self._locate()
        groups: dict[Server | bytes, list[int]] = {}
        servers, writes, is_late = self._servers, self._writes, self._deadline is not None
        for place, reply in enumerate(self._replies):
            if reply == SKIPPED:
                groups.setdefault((None if is_late else servers[place]) or writes[place][0], []).append(place)
        self._groups_under_way = len(groups)
        for target, places in groups.items():
            self._send(target, places)

    def _send(self, target: Server | bytes, places: list[int]) -> None:
        """Send as many of one server's or one key's writes as one request takes."""
        writes = [*map(self._writes.__getitem__, places)]
        kind, end = self._leading(writes, 0)
        if isinstance(target, Server) and end < len(writes):
            sizes = [*map(self._sizes.__getitem__, places)]
            room, size = self._coalescer.room - write_batches.overhead(writes[0]), sum(sizes)
            while size > room:
                size -= sizes.pop()
            if (count := len(sizes)) > end:
                self._coalescer.batch(_Group(self, places), target, writes[:count], size, ordered=False)
                return
        self._send_leading(_Group(self, places), kind, writes[:end])

    def take(self, places: list[int], replies: list[bytes]) -> None:
        """Take the replies for the first of these places. After the step's last group, go on."""
        known = self._replies
        for place, reply in zip(places, replies, strict=False):
            known[place] = reply
        self._groups_under_way -= 1
        if self._groups_under_way:
            return
        if SKIPPED not in known:
            self._give(known)
        elif self._goes_on():
            self._step()
        else:
            count = known.index(SKIPPED)
            self._replies = known[count:]
            self._give(known[:count])

    def note_skip(self, may_combine: bool) -> None:
        self._servers, self._may_combine = (), self._may_combine and may_combine

    def note_failure(self, error: DistCacheError) -> None:
        self._unanswered |= is_unanswered(error)


class _Group:
    """The `Writer` of those writes of a `RunByKey` that share a request."""

    __slots__ = ("_places", "_run")

    def __init__(self, run: RunByKey, places: list[int]) -> None:
        self._run = run
        self._places = places

    def answered(self, replies: list[bytes]) -> None:
        self._run.take(self._places, replies)

    def skipped(self, replies: list[bytes], may_combine: bool) -> None:
        self._run.note_skip(may_combine)
        self.answered(replies)

    def failed(self, error: DistCacheError, count: int) -> None:
        self._run.note_failure(error)
        self.answered([resp.error_reply(error)] * count)
