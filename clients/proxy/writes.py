"""Gathers the writes of all the proxy's connections, and sends them in as few requests as it can.

Writes of one key are combined, and writes for one server share a batch. A request is sent after all of its
writes began and answered before any ends, so each is linearizable. write_runs.py decides which of a
pipeline's writes may go together, and pacing.py when they go.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

from distcache.clients.failure_detector import Server
from distcache.clients.proxy import combining
from distcache.clients.proxy.combining import Kind
from distcache.clients.proxy.pacing import Pacer
from distcache.clients.proxy.shared_writes import Batch, BatchJob, Combined, SingleJob, WriteJob, Writer
from distcache.clients.relay import Relay
from distcache.core.protocol import write_batches
from distcache.core.protocol.keys import server_bucket
from distcache.core.protocol.write_batches import Write

# A key that a shim has skipped stays out of batches for up to this long, and so many are remembered.
SKIP_SECONDS = 5.0
MAX_SKIPPED_KEYS = 8192


@dataclass(slots=True)
class _Gathered:
    """The writes that wait for one server. Buckets that no shim has claimed count as one."""

    server: Server
    pacer: Pacer
    # The names under which its `Combined` writes are found.
    names: list[object] = field(default_factory=list)
    # Only the last may have room left.
    batches: list[Batch] = field(default_factory=list)


class WriteCoalescer:
    """Turns the writes that it has gathered into jobs, which have the whole `timeout`."""

    def __init__(self, relay: Relay, timeout: float, tally: Counter[int | str]) -> None:
        self.clock = relay.loop.time
        # The bytes that a batch may have.
        self.room = relay.payload_room()
        self._relay = relay
        self._detector = relay.dispatcher.detector
        self._timeout = timeout
        self._tally = tally
        self._gathered: dict[str, _Gathered] = {}
        self._combined: dict[object, tuple[Combined, Pacer]] = {}
        self._skipped_keys: set[bytes] = set()
        self._skipped_until = 0.0

    def servers_of(self, writes: Sequence[Write], sizes: Sequence[int]) -> list[Server | None]:
        """Return the server in whose batch each write can go, or None. One key's writes get the same."""
        now, detector, cached = self.clock(), self._detector, self._relay.dispatcher.cached_keys
        if now >= self._skipped_until:
            self._skipped_keys.clear()
        keys, apart, by_bucket = [write[0] for write in writes], self._skipped_keys, detector.by_bucket
        if max(sizes) > (half := self.room // 2 - 8):
            apart = apart | {key for key, size in zip(keys, sizes, strict=True) if size > half}
        servers = [by_bucket[bucket] for bucket in map(server_bucket, map(detector.hashing.digest_of, keys))]
        for server in set(servers):
            if not server.takes_batches:
                detector.survey(server, keys[servers.index(server)], now)
        return [
            server if server.takes_batches and key not in apart and key not in cached else None
            for key, server in zip(keys, servers, strict=True)
        ]

    def combine(self, writer: Writer, kind: Kind, writes: Sequence[Write]) -> None:
        """Send writes of one key and kind, as one with any others of those. Kind.NONE is for one write."""
        name = (writes[0][0], kind) if kind else writer
        if (found := self._combined.get(name)) is None:
            gathered = self._gathered_for(
                self._detector.server_of(self._detector.hashing.digest_of(writes[0][0]))
            )
            gathered.names.append(name)
            found = self._combined[name] = Combined(kind), gathered.pacer
        combined, pacer = found
        combined.writes += writes
        combined.writers.append((writer, len(writes)))
        pacer.join()

    def batch(
        self, writer: Writer, server: Server, writes: Sequence[Write], size: int, ordered: bool
    ) -> None:
        """Send writes in one batch, which they fit. If they are `ordered`, a skip ends them."""
        gathered = self._gathered_for(server)
        self._batch_with_room(gathered, writes[0], size).add(writer, writes, size, ordered, 1)
        gathered.pacer.join()

    def send_alone(self, writer: Writer, write: Write, deadline: float) -> None:
        """Send a write that has lost some of its timeout, and so cannot share the fate of others."""
        self._tally["writes"] += 1
        job = SingleJob(writer, write, now := self.clock(), deadline)
        self._relay.before_launch(lambda: self._relay.dispatcher.submit([job], now))

    def _gathered_for(self, server: Server) -> _Gathered:
        if (gathered := self._gathered.get(server.name)) is None:
            pacer = Pacer(self._relay, partial(self._submit, server.name))
            gathered = self._gathered[server.name] = _Gathered(server, pacer)
        return gathered

    def _batch_with_room(self, gathered: _Gathered, first: Write, size: int) -> Batch:
        if not gathered.batches or gathered.batches[-1].size + size > self.room:
            gathered.batches.append(Batch(first))
        return gathered.batches[-1]

    def _submit(self, server_name: str) -> None:
        """Make the jobs for all that is gathered for a server."""
        gathered, now, jobs = self._gathered[server_name], self.clock(), list[WriteJob]()
        deadline, combined = now + self._timeout, [self._combined.pop(name)[0] for name in gathered.names]
        count = sum(len(each.writes) for each in combined) + sum(
            len(each.writes) for each in gathered.batches
        )
        for each, write in self._batch_combined(gathered, combined):
            jobs.append(SingleJob(each, write, now, deadline))
            jobs[-1].on_end = gathered.pacer.begin(len(each.writers))
        for batch in gathered.batches:
            if len(batch.writes) == 1:
                jobs.append(SingleJob(batch.writers[0][0], batch.writes[0], now, deadline))
            else:
                notes = (
                    partial(self._note_rejected, gathered.server),
                    partial(self._note_skipped, gathered.server),
                )
                jobs.append(BatchJob(batch, now, deadline, *notes))
            jobs[-1].on_end = gathered.pacer.begin(batch.crowd)
        gathered.names, gathered.batches = [], []
        self._tally["writes"] += count
        self._tally["shared_writes"] += count - len(jobs)
        self._relay.dispatcher.submit(jobs, now)

    def _batch_combined(self, gathered: _Gathered, combined: list[Combined]) -> list[tuple[Combined, Write]]:
        """Merge each combined group into one write, and batch those that can be. Return the others."""
        merged = [combining.merge(each.kind, each.writes) for each in combined]
        if not merged or len(merged) + len(gathered.batches) == 1:
            return [*zip(combined, merged, strict=True)]
        sizes, left = write_batches.sizes(merged), []
        for each, write, size, server in zip(
            combined, merged, sizes, self.servers_of(merged, sizes), strict=True
        ):
            if server is gathered.server:
                self._batch_with_room(gathered, write, size).add(
                    each, [write], size, False, len(each.writers)
                )
            else:
                left.append((each, write))
        return left

    def _note_skipped(self, server: Server, keys: list[bytes]) -> None:
        """Keep these keys out of batches. They are cached, or else have moved to another server."""
        now = self.clock()
        if now >= self._skipped_until or len(self._skipped_keys) > MAX_SKIPPED_KEYS:
            self._skipped_keys, self._skipped_until = set(), now + SKIP_SECONDS
        self._skipped_keys.update(keys)
        self._detector.survey(server, keys[0], now)

    def _note_rejected(self, server: Server) -> None:
        """Send a server no batch until a probe allows it: its shim is older now, or the MTU smaller."""
        server.takes_batches = False
        self.room = self._relay.payload_room()
