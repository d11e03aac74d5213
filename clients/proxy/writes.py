"""Gathers the writes of all the proxy's connections, and sends them in as few requests as it can.

Writes of one key are combined, and writes for one server share a batch. A request is sent after all of its
writes began and answered before any ends, so each is linearizable. write_runs.py decides which of a
pipeline's writes may go together, and pacing.py when they go.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Protocol

from distcache.clients.failure_detector import Server
from distcache.clients.failures import failure
from distcache.clients.jobs import Job
from distcache.clients.proxy import combining, resp
from distcache.clients.proxy.combining import Kind
from distcache.clients.proxy.pacing import Pacer, UnderWay
from distcache.clients.relay import Relay
from distcache.core.errors import DistCacheError, InvalidRequestError
from distcache.core.protocol import commands, write_batches
from distcache.core.protocol.keys import digest_of
from distcache.core.protocol.wire import MalformedError, Op
from distcache.core.protocol.write_batches import FOLLOWS, INDEPENDENT, SKIPPED, Write, WriteBatch

# A key that a shim has skipped stays out of batches for up to this long, and so many are remembered.
SKIP_SECONDS = 5.0
MAX_SKIPPED_KEYS = 8192
_INDEPENDENT, _FOLLOWS = bytes([INDEPENDENT]), bytes([FOLLOWS])


class Writer(Protocol):
    """Whoever has given the coalescer some writes. It gets exactly one of these calls."""

    def answered(self, replies: list[bytes]) -> None:
        """Take a reply in RESP2 for each write."""

    def skipped(self, replies: list[bytes], may_combine: bool) -> None:
        """Take replies of which some are SKIPPED. Those writes were not applied, and must be given again."""

    def failed(self, error: DistCacheError, count: int) -> None:
        """Take the error that holds for each of the `count` writes."""


class WriteCoalescer:
    """Turns the writes that it has gathered into jobs, which have the whole `timeout`."""

    def __init__(self, relay: Relay, timeout: float, tally: Counter[int | str]) -> None:
        self.clock = relay.loop.time
        # The bytes that a batch may have.
        self.room = relay.payload_room()
        self.pacer = Pacer(relay, self._submit)
        self._relay = relay
        self._detector = relay.dispatcher.detector
        self._timeout = timeout
        self._tally = tally
        self._combined: dict[object, _Combined] = {}
        # The batches so far, and each server's latest, which may have room left.
        self._batches: list[_Batch] = []
        self._open: dict[Server, _Batch] = {}
        self._skipped_keys: set[bytes] = set()
        self._skipped_until = 0.0

    def servers_of(self, writes: Sequence[Write], sizes: Sequence[int]) -> list[Server | None]:
        """Return the server in whose batch each write can go, or None. One key's writes get the same."""
        now, detector, cached = self.clock(), self._detector, self._relay.dispatcher.cached_keys
        if now >= self._skipped_until:
            self._skipped_keys.clear()
        servers, apart = list[Server | None](), self._skipped_keys
        if max(sizes) > (half := self.room // 2 - 8):
            apart = apart | {write[0] for write, size in zip(writes, sizes, strict=True) if size > half}
        for write in writes:
            server = detector.server_of(digest_of(key := write[0]))
            if not server.takes_batches:
                detector.survey(server, key, now)
            servers.append(
                server if server.takes_batches and key not in apart and key not in cached else None
            )
        return servers

    def combine(self, writer: Writer, kind: Kind, writes: Sequence[Write]) -> None:
        """Send writes of one key and kind, as one with any others of those. Kind.NONE is for one write."""
        name = (writes[0][0], kind) if kind else writer
        if (combined := self._combined.get(name)) is None:
            combined = self._combined[name] = _Combined(kind)
        combined.writes += writes
        combined.writers.append((writer, len(writes)))
        self.pacer.join()

    def batch(
        self, writer: Writer, server: Server, writes: Sequence[Write], size: int, ordered: bool
    ) -> None:
        """Send writes in one batch, which they fit. If they are `ordered`, a skip ends them."""
        self._add(writer, server, writes, size, ordered).crowd += 1
        self.pacer.join()

    def send_alone(self, writer: Writer, write: Write, deadline: float) -> None:
        """Send a write that has lost some of its timeout, and so cannot share the fate of others."""
        self._tally["writes"] += 1
        job = _SingleJob(writer, write, now := self.clock(), deadline)
        self._relay.before_launch(lambda: self._relay.dispatcher.submit([job], now))

    def note_skipped(self, server: Server, keys: list[bytes]) -> None:
        """Keep these keys out of batches. They are cached, or else have moved to another server."""
        now = self.clock()
        if now >= self._skipped_until or len(self._skipped_keys) > MAX_SKIPPED_KEYS:
            self._skipped_keys, self._skipped_until = set(), now + SKIP_SECONDS
        self._skipped_keys.update(keys)
        self._detector.survey(server, keys[0], now)

    def note_rejected(self, server: Server) -> None:
        """Send a server no batch until a probe allows it: its shim is older now, or the MTU smaller."""
        server.takes_batches = False
        self.room = self._relay.payload_room()

    def _add(
        self, writer: Writer, server: Server, writes: Sequence[Write], size: int, ordered: bool
    ) -> _Batch:
        batch = self._open.get(server)
        if batch is None or batch.size + size > self.room:
            batch = self._open[server] = _Batch(server, write_batches.overhead(writes[0]))
            self._batches.append(batch)
        batch.size += size
        batch.writes += writes
        batch.marks += _INDEPENDENT + (_FOLLOWS if ordered else _INDEPENDENT) * (len(writes) - 1)
        batch.writers.append((writer, len(writes)))
        return batch

    def _submit(self) -> None:
        now, jobs = self.clock(), list[_WriteJob]()
        deadline, combined = now + self._timeout, [*self._combined.values()]
        count = sum(len(each.writes) for each in combined) + sum(len(each.writes) for each in self._batches)
        merged = [combining.merge(each.kind, each.writes) for each in combined]
        if len(merged) == 1 and not self._batches:
            jobs.append(
                _SingleJob(combined[0], merged[0], now, deadline).paced(self.pacer, combined[0].crowd)
            )
        elif merged:
            sizes = write_batches.sizes(merged)
            for each, write, size, server in zip(
                combined, merged, sizes, self.servers_of(merged, sizes), strict=True
            ):
                if server is None:
                    jobs.append(_SingleJob(each, write, now, deadline).paced(self.pacer, each.crowd))
                else:
                    self._add(each, server, [write], size, ordered=False).crowd += each.crowd
        for batch in self._batches:
            job = (
                _SingleJob(batch.writers[0][0], batch.writes[0], now, deadline)
                if len(batch.writes) == 1
                else _BatchJob(self, batch, now, deadline)
            )
            jobs.append(job.paced(self.pacer, batch.crowd))
        self._combined, self._batches, self._open = {}, [], {}
        self._tally["writes"] += count
        self._tally["shared_writes"] += count - len(jobs)
        self._relay.dispatcher.submit(jobs, now)


class _Combined:
    """Writes of one key and kind. To a job it is the writer of their merger."""

    __slots__ = ("kind", "writers", "writes")

    def __init__(self, kind: Kind) -> None:
        self.kind = kind
        self.writes: list[Write] = []
        # Each with the number of its writes.
        self.writers: list[tuple[Writer, int]] = []

    @property
    def crowd(self) -> int:
        return len(self.writers)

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


class _Batch:
    """The writes that are gathered for one request to a server."""

    __slots__ = ("crowd", "marks", "server", "size", "writers", "writes")

    def __init__(self, server: Server, size: int) -> None:
        self.server = server
        self.size = size
        self.writes: list[Write] = []
        self.marks = b""
        # Its writers, counting those behind a combined write.
        self.crowd = 0
        # Each with the number of its writes.
        self.writers: list[tuple[Writer, int]] = []


class _WriteJob(Job):
    """A request that carries writes. The pacer may count its writers while it is under way."""

    _pacing: tuple[Pacer, UnderWay, int] | None = None

    def paced(self, pacer: Pacer, writers: int) -> _WriteJob:
        self._pacing = pacer, pacer.begin(writers), writers
        return self

    def end(self) -> None:
        if self._pacing is not None:
            pacer, under_way, writers = self._pacing
            pacer.end(under_way, writers)


class _SingleJob(_WriteJob):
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


class _BatchJob(_WriteJob):
    """A batch on the wire, whose replies go to the writers."""

    def __init__(self, coalescer: WriteCoalescer, batch: _Batch, now: float, deadline: float) -> None:
        value = WriteBatch(batch.writes, batch.marks).pack()
        super().__init__(Op.BATCH, batch.writes[0][0], value, now, deadline)
        self._coalescer = coalescer
        self._batch = batch

    def end(self) -> None:
        super().end()
        batch, result = self._batch, self.result
        if isinstance(result, InvalidRequestError):
            self._coalescer.note_rejected(batch.server)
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
                self._coalescer.note_skipped(batch.server, self._causes(replies))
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
