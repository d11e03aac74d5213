"""The requests that writers share, and how the outcome of each gets back to its writers. No I/O."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Protocol

from distcache.clients.failures import failure
from distcache.clients.jobs import Job
from distcache.clients.proxy import combining, resp
from distcache.clients.proxy.combining import Kind
from distcache.core.errors import DistCacheError, InvalidRequestError
from distcache.core.protocol import commands, write_batches
from distcache.core.protocol.wire import MalformedError, Op
from distcache.core.protocol.write_batches import FOLLOWS, INDEPENDENT, SKIPPED, Write, WriteBatch

_INDEPENDENT, _FOLLOWS = bytes([INDEPENDENT]), bytes([FOLLOWS])


class Writer(Protocol):
    """Whoever has given the coalescer some writes. It gets exactly one of these calls."""

    def answered(self, replies: list[bytes]) -> None:
        """Take a reply in RESP2 for each write."""

    def skipped(self, replies: list[bytes], may_combine: bool) -> None:
        """Take replies of which some are SKIPPED. Those writes were not applied, and must be given again."""

    def failed(self, error: DistCacheError, count: int) -> None:
        """Take the error that holds for each of the `count` writes."""


class Combined:
    """Writes of one key and kind. To a job or a batch it is the `Writer` of their merger."""

    __slots__ = ("kind", "writers", "writes")

    def __init__(self, kind: Kind) -> None:
        self.kind = kind
        self.writes: list[Write] = []
        # Each with the number of its writes.
        self.writers: list[tuple[Writer, int]] = []

    def answered(self, replies: list[bytes]) -> None:
        if (theirs := combining.split(self.kind, self.writes, replies[0])) is None:
            self.skipped(replies, may_combine=False)
            return
        start = 0
        for writer, count in self.writers:
            writer.answered(theirs[start : (start := start + count)])

    def skipped(self, replies: list[bytes], may_combine: bool) -> None:
        for writer, count in self.writers:
            writer.skipped([SKIPPED] * count, may_combine)

    def failed(self, error: DistCacheError, count: int) -> None:
        for writer, theirs in self.writers:
            writer.failed(error, theirs)


class Batch:
    """The writes that are gathered for one request to a server."""

    __slots__ = ("crowd", "marks", "size", "writers", "writes")

    def __init__(self, first: Write) -> None:
        self.size = write_batches.overhead(first)
        self.writes: list[Write] = []
        self.marks = b""
        # Each writer, with the number of its writes.
        self.writers: list[tuple[Writer, int]] = []
        # How many writers wait for the request. One that is a `Combined` counts as all those behind it.
        self.crowd = 0

    def add(self, writer: Writer, writes: Sequence[Write], size: int, ordered: bool, crowd: int) -> None:
        self.size += size
        self.writes += writes
        self.marks += _INDEPENDENT + (_FOLLOWS if ordered else _INDEPENDENT) * (len(writes) - 1)
        self.writers.append((writer, len(writes)))
        self.crowd += crowd


class WriteJob(Job):
    """A request that carries writes."""

    # It is called when the request has ended, before the writers learn of that.
    on_end: Callable[[], None] | None = None

    def end(self) -> None:
        if self.on_end is not None:
            self.on_end()


class SingleJob(WriteJob):
    """One write in a request of its own, which a shim of any release takes."""

    def __init__(self, writer: Writer, write: Write, now: float, deadline: float) -> None:
        if write[1] == b"set" and len(write) == 3:
            op, value = Op.SET, write[2]
        elif write[1] in (b"del", b"unlink"):
            op, value = Op.DELETE, b""
        else:
            op, value = Op.COMMAND, commands.pack(write[1:])
        super().__init__(op, write[0], value, now, deadline)
        self._writer = writer

    def end(self) -> None:
        super().end()
        if isinstance(result := self.result, DistCacheError):
            self._writer.failed(result, 1)
        elif self.op == Op.DELETE:
            self._writer.answered([resp.number(result is not None)])
        else:
            self._writer.answered([resp.OK if self.op == Op.SET else result or b""])


class BatchJob(WriteJob):
    """A batch on the wire, whose replies go to the writers.

    Before they do, `rejected` is called if the batch as such was not taken, and `skipped` with any keys that
    were not.
    """

    def __init__(
        self,
        batch: Batch,
        now: float,
        deadline: float,
        rejected: Callable[[], None],
        skipped: Callable[[list[bytes]], None],
    ) -> None:
        value = WriteBatch(batch.writes, batch.marks).pack()
        super().__init__(Op.BATCH, batch.writes[0][0], value, now, deadline)
        self._rejected, self._skipped = rejected, skipped
        self._batch = batch

    def end(self) -> None:
        super().end()
        batch, result = self._batch, self.result
        if isinstance(result, InvalidRequestError):
            self._rejected()
            self._deliver([SKIPPED] * len(batch.writes), has_skips=True)
        elif isinstance(result, DistCacheError):
            self._fail(result)
        else:
            try:
                replies = write_batches.unpack_replies(result or b"", len(batch.writes))
            except MalformedError as error:
                self._fail(failure(self.op, str(error), known=True, may_be_applied=True))
                return
            if has_skips := SKIPPED in replies:
                self._skipped(self._causes(replies))
            self._deliver(replies, has_skips)

    def _causes(self, replies: list[bytes]) -> list[bytes]:
        """Return the keys that were skipped for their own sake, and not for following another."""
        batch = self._batch
        return [
            batch.writes[place][0]
            for place, reply in enumerate(replies)
            if reply == SKIPPED and (batch.marks[place] != FOLLOWS or replies[place - 1] != SKIPPED)
        ]

    def _deliver(self, replies: list[bytes], has_skips: bool) -> None:
        start = 0
        for writer, count in self._batch.writers:
            theirs = replies[start : (start := start + count)]
            if has_skips and SKIPPED in theirs:
                writer.skipped(theirs, may_combine=True)
            else:
                writer.answered(theirs)

    def _fail(self, error: DistCacheError) -> None:
        for writer, count in self._batch.writers:
            writer.failed(error, count)
