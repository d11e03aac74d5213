"""Many requests over one socket, without I/O, such that a failing server holds up only its own.

A request waits for a slot in its server's window. It keeps the slot until it is answered or refused, or has
waited twice the server's usual latency, which is called its lease. A resend needs a slot too, so resends
cannot add to an overload. Reads of keys that a switch has lately answered need no server, and have a window
of their own.

A read takes a fast path, which knows only a plain answer that comes at once. The rest is left to an Exchange.
"""

from __future__ import annotations

import itertools
import os
import time
from collections import Counter, deque
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal

from distcache.clients.exchange import PIECE_WINDOW, Exchange, Identity, Request, failure
from distcache.clients.health import Health, State
from distcache.clients.windows import Job, Result, Windows
from distcache.core.errors import DistCacheError, InvalidRequestError
from distcache.core.protocol import fragments, slots, wire
from distcache.core.protocol.keys import digest_of
from distcache.core.protocol.wire import Op, Packet, Status

MAX_CACHED_KEYS = 8192
# How long after its arrival a read for a server that is down may wait, in case a switch has the key.
SWITCH_TIMEOUT = 0.01
# A slot stands for this much of a socket's buffer.
_SLOT_BYTES = 2048
_GET, _OK, _ABSENT, _REPLY = int(Op.GET), int(Status.OK), int(Status.ABSENT), int(Op.REPLY)


@dataclass(frozen=True)
class Settings:
    timeout: float
    resend_after: float
    # The slots that the servers share. Reads that switches answer have as many again.
    window: int
    # The requests that one server may have, waiting or on their way.
    backlog: int
    # Whether a request for a server that is down fails at once. If not, it is retried until its deadline.
    fail_fast: bool


class Dispatcher:
    """Its driver empties `outgoing` and `ended`. `tally` counts who answered the reads, and what failed."""

    def __init__(self, service: str, settings: Settings, tally: Counter[int | str]) -> None:
        self.outgoing: list[bytes] = []
        self.ended: list[Job] = []
        # By client number. Reads leave no record in a store, so each can have a number of its own.
        self.jobs: dict[int, Job] = {}
        # Why the last request failed, until one succeeds.
        self.problem = ""
        self._numbers = itertools.count(int.from_bytes(os.urandom(8), "big") >> 1)
        self.health = Health(next(self._numbers), service, settings.timeout / 3)
        self._service = service
        self._overloaded = f"no answer from {service} in time, as the key's server has too many requests"
        self._settings = settings
        self._tally = tally
        self._windows = Windows(settings.window)
        self._idle_writers: list[Identity] = []
        # The digests of keys that a switch has answered, and the reads of those keys.
        self._cached: dict[bytes, bytes] = {}
        self._hits_waiting: deque[Job] = deque()
        # Those that are on the fast path, by client number.
        self._hits_sent: dict[int, Job] = {}

    def submit(self, new: Iterable[Job], now: float) -> None:
        jobs, cached, wait = self.jobs, self._cached.get, self._hits_waiting.append
        for job, client in zip(new, self._numbers, strict=False):
            job.client, job.due = client, job.deadline
            jobs[client] = job
            if job.op == _GET and (digest := cached(job.key)):
                job.digest = digest
                wait(job)
            else:
                self._admit(job, now)

    def _admit(self, job: Job, now: float) -> None:
        job.digest = digest_of(job.key)
        job.weight = _weight(len(job.value))
        window = self._windows.by_server[self.health.server_of(job.digest).name]
        if objection := wire.validation_error(job.key, b""):
            self._end(job, InvalidRequestError(objection))
        elif job.deadline <= now:
            self._expire(job, f"no answer from {self._service} to earlier commands in time", known=True)
        elif len(window.queue) + window.load >= self._settings.backlog:
            self._tally["shed_requests"] += 1
            self._fail(
                job, f"{self._settings.backlog} requests wait for the key's server; make fewer at once"
            )
        else:
            self._enqueue(job, now)

    def cancel(self, job: Job) -> None:
        """Forget the job. If it has been sent, it may still take effect."""
        if not job.over:
            job.over = True
            del self.jobs[job.client]
            self._release(job)
            if job.identity is not None:
                self._idle_writers.append(job.identity)

    def launch(self, now: float) -> None:
        """Put into `outgoing` all that has room."""
        health = self.health
        if health.regrouped or health.changed:
            self._follow_health()
        if self._hits_waiting:
            self._launch_hits(now)
        if self._windows.waiting:
            for job in self._windows.grant():
                self._transmit(job, now)
            self._tell_servers_apart()
        if health.wake_at <= now:
            self.outgoing += health.poll(now)

    def tick(self, now: float) -> None:
        for job in [job for job in self.jobs.values() if job.due <= now]:
            if job.deadline > now:
                self._overdue(job, now)
            elif job.sent_at is None:
                self._expire(job, self._overloaded)
            else:
                self._fail(job, self._outage(job))

    def receive(self, datagrams: list[bytes], now: float) -> None:
        hits, jobs, end = self._hits_sent, self.jobs, self.ended.append
        unpack, start, source_of = wire.SHORT_HEADER.unpack_from, wire.HEADER_BYTES, wire.HITS.get
        sources = []
        for datagram in datagrams:
            if (room := len(datagram) - start) < 0:
                continue
            kind, key_length, length, client, digest = unpack(datagram)
            job, source = hits.get(client), source_of(kind)
            if job is not None and source and digest == job.digest and key_length + length <= room:
                # What `_take` would do, for the case that has to be quick.
                del hits[client], jobs[client]
                job.over, job.result = True, datagram[start : start + length]
                end(job)
                sources.append(source)
            else:
                self._receive(datagram, now)
        if sources:
            self.problem = ""
            for source in wire.HITS.values():
                self._tally[source] += sources.count(source)

    def _receive(self, datagram: bytes, now: float) -> None:
        try:
            reply = wire.decode(datagram)
        except wire.MalformedError:
            return
        if reply.op != _REPLY:
            return
        if (job := self.jobs.get(reply.client)) is None:
            self._stray(reply)
        elif job.sent_at is not None:
            self._take(job, reply, now)

    def undelivered(self, datagram: bytes, error: DistCacheError) -> None:
        """Note that this transmission has not arrived. Its start is enough."""
        with suppress(wire.MalformedError):
            client, sequence = wire.number_of(datagram)
            job = self.jobs.get(client)
            if job is not None and job.sent_at is not None and self._exchange(job).awaits(client, sequence):
                if isinstance(error, InvalidRequestError):
                    self._end(job, error)
                else:
                    self._exchange(job).unreachable(str(error))

    def _enqueue(self, job: Job, now: float, first: bool = False) -> None:
        server = self.health.server_of(job.digest)
        if server.state is not State.UP and self._settings.fail_fast:
            self.health.suspect(server, job.key)
            job.deadline = min(job.deadline, job.arrival + SWITCH_TIMEOUT)
            if job.op != _GET or job.deadline <= now:
                self._fail(job, server.reason)
                return
        job.queued_at, job.due = now, job.deadline
        self._windows.enqueue(job, server.name, first)

    def _release(self, job: Job) -> None:
        self._hits_sent.pop(job.client, None)
        self._windows.release(job)

    def _launch_hits(self, now: float) -> None:
        waiting, sent, send, request = (
            self._hits_waiting,
            self._hits_sent,
            self.outgoing.append,
            wire.plain_get,
        )
        due = now + self._settings.resend_after
        for _ in range(min(len(waiting), self._settings.window - len(sent))):
            job = waiting.popleft()
            if not job.over:
                sent[job.client] = job
                job.sent_at = now
                if due < job.due:
                    job.due = due
                send(request(job.client, job.digest, job.key))

    def _transmit(self, job: Job, now: float) -> None:
        """Send what a job has to send, now that it has its slots."""
        assert job.queued_at is not None
        waited, job.queued_at = now - job.queued_at, None
        if job.sent_at is None:
            # In an overload every request would be sent just before its deadline, and none answered in time.
            if waited > 3 * (job.deadline - now):
                self._expire(job, self._overloaded)
                return
            job.sent_at = now
        self._renew(job, now)
        if job.op == _GET and job.exchange is None:
            self.outgoing.append(wire.plain_get(job.client, job.digest, job.key))
            job.due = min(now + self._settings.resend_after, job.deadline)
        else:
            self._poll(job, now)

    def _renew(self, job: Job, now: float) -> None:
        latency = 0.0 if job.window is None else job.window.latency
        job.lease_end = now + max(self._settings.resend_after, min(2 * latency, self._settings.timeout / 3))

    def _exchange(self, job: Job) -> Exchange:
        if job.exchange is None:
            self._hits_sent.pop(job.client, None)
            identity = Identity(job.client, self._tally) if job.op in (_GET, Op.QUERY) else self._writer(job)
            requests, settings = [Request(Op(job.op), job.key, job.value)], self._settings
            job.exchange = Exchange(
                identity, requests, self._service, settings.timeout, settings.resend_after
            )
            if job.op == _GET and job.sent_at is not None:
                job.exchange.begin_with(None, job.sent_at)
        return job.exchange

    def _writer(self, job: Job) -> Identity:
        """Give a write a client number that others have used, as a store keeps a record for each."""
        job.identity = identity = (
            self._idle_writers.pop() if self._idle_writers else Identity(None, self._tally)
        )
        # Its replies are found by that number, which therefore must not change under way.
        identity.reserve(1 << 24)
        self.jobs[identity.client] = self.jobs.pop(job.client)
        job.client = identity.client
        return identity

    def _poll(self, job: Job, now: float) -> None:
        try:
            datagrams = self._exchange(job).poll(now)
        except DistCacheError as error:
            self._end(job, error)
            return
        job.refused = job.refused and not datagrams
        self.outgoing += datagrams
        self._schedule(job)

    def _schedule(self, job: Job) -> None:
        job.due = min(self._exchange(job).wake_at, job.deadline)
        if job.window is not None:
            job.due = min(job.due, job.lease_end)

    def _overdue(self, job: Job, now: float) -> None:
        if job.lease_end <= now or job.window is None:
            self._release(job)
        if self._exchange(job).wake_at > now:
            self._schedule(job)
            return
        self._cached.pop(job.key, None)
        if self._settings.fail_fast:
            self.health.suspect(self.health.server_of(job.digest), job.key)
        if job.window is None:
            self._enqueue(job, now)
        else:
            self._poll(job, now)

    def _take(self, job: Job, reply: Packet, now: float) -> None:
        plain = job.exchange is None
        if job.exchange is not None and not job.exchange.awaits(reply.client, reply.sequence):
            return
        if reply.digest == job.digest:
            self._note_source(job, reply, now)
        elif plain:
            return
        if plain and (result := _plain_result(reply)) is not False:
            self._tally[reply.copy] += 1
            self._end(job, result)
            return
        exchange = self._exchange(job)
        try:
            exchange.take(reply)
        except DistCacheError as error:
            self._end(job, error)
            return
        if exchange.finished:
            self._end(job, exchange.results[0])
        elif exchange.awaits(reply.client, reply.sequence):
            self._refused(job)
        elif reply.status == Status.LONG:
            self._download(job, reply, now)
        else:
            self._go_on(job, now)

    def _note_source(self, job: Job, reply: Packet, now: float) -> None:
        if reply.copy:
            self._remember(job.key, job.digest)
            return
        self._cached.pop(job.key, None)
        server = self.health.server_of(job.digest)
        server.unanswered = 0
        if reply.status <= _ABSENT and job.sent_at is not None:
            window = self._windows.by_server[server.name]
            window.latency += (now - job.sent_at - window.latency) / 8

    def _remember(self, key: bytes, digest: bytes) -> None:
        self._cached[key] = digest
        if len(self._cached) > MAX_CACHED_KEYS:
            self._cached = dict(itertools.islice(self._cached.items(), MAX_CACHED_KEYS // 2, None))

    def _stray(self, reply: Packet) -> None:
        if reply.client == self.health.client:
            self.health.take(reply)
        elif reply.copy and digest_of(reply.key) == reply.digest:
            self._remember(reply.key, reply.digest)

    def _refused(self, job: Job) -> None:
        job.refused = True
        self._release(job)
        if self._settings.fail_fast:
            server = self.health.server_of(job.digest)
            self.health.suspect(server, job.key)
            if server.state is State.NO_STORE:
                self._fail(job)
                return
        if job.queued_at is None:
            self._schedule(job)

    def _download(self, job: Job, reply: Packet, now: float) -> None:
        """The pieces need more slots than the request did."""
        length = 0
        with suppress(wire.MalformedError):
            length = fragments.unpack(reply.value)[0].length
        if not job.accepts(length):
            self.cancel(job)
            return
        self._release(job)
        job.weight = _weight(length)
        self._go_on(job, now)

    def _go_on(self, job: Job, now: float) -> None:
        if job.queued_at is not None:
            return
        # Switches also hold the parts of a wide value.
        if job.window is not None or (job.op == _GET and job.key in self._cached):
            self._renew(job, now)
            self._poll(job, now)
        else:
            self._enqueue(job, now, first=True)

    def _tell_servers_apart(self) -> None:
        """Probe unclaimed buckets once requests for them have to wait, as they all share one window."""
        if queue := self._windows.by_server[""].queue:
            server = self.health.server_of(queue[0].digest)
            if not server.predates_probes:
                self.health.suspect(server, queue[0].key)

    def _follow_health(self) -> None:
        health = self.health
        if health.regrouped:
            unclaimed = self._windows.by_server[""]
            queue, unclaimed.queue = unclaimed.queue, deque()
            for job in queue:
                self._windows.enqueue(job, health.server_of(job.digest).name)
        if self._settings.fail_fast and any(server.state is not State.UP for server in health.changed):
            for job in list(self.jobs.values()):
                server = health.server_of(job.digest)
                needs_it = job.key not in self._cached or job.op != _GET
                if (server.state is State.SILENT and needs_it) or (server.reason and job.refused):
                    self._fail(job, server.reason)
        health.regrouped = False
        health.changed.clear()

    def _outage(self, job: Job) -> str:
        """Return why the job's server is down. To a caller that waits it out, silence is just a timeout."""
        server = self.health.server_of(job.digest)
        return server.reason if self._settings.fail_fast or server.state is State.NO_STORE else ""

    def _expire(self, job: Job, cause: str, known: bool = False) -> None:
        """End a job whose time has run out before it was sent."""
        self._tally["shed_late_requests"] += 1
        reason = self._outage(job)
        self._end(
            job, failure(job.op, reason or f"{cause}, so this one was not sent", known=known or bool(reason))
        )

    def _fail(self, job: Job, reason: str = "") -> None:
        if job.exchange is not None:
            self._end(job, job.exchange.give_up(reason))
        else:
            silence = f"no answer from {self._service} in {self._settings.timeout:g} s"
            self._end(job, failure(job.op, reason or silence, known=bool(reason)))

    def _end(self, job: Job, result: Result) -> None:
        self.cancel(job)
        job.result = result
        self.ended.append(job)
        if not isinstance(result, DistCacheError):
            self.problem = ""
            return
        self._tally["failed_requests"] += 1
        if not isinstance(result, InvalidRequestError):
            self.problem = str(result)


def _weight(length: int) -> int:
    return 1 + min(length, PIECE_WINDOW * fragments.FRAGMENT_BYTES) // _SLOT_BYTES


def _plain_result(reply: Packet) -> bytes | Literal[False] | None:
    """Return a read's value, None for an absent key, or False if it takes more than this reply to tell."""
    if reply.status == _OK:
        return reply.value
    if reply.status == _ABSENT:
        if not reply.value:
            return None
        with suppress(wire.MalformedError):
            envelope = slots.unseal(reply.value)
            if not envelope.parts and not envelope.is_expired(time.time()):
                return envelope.head
    return False
