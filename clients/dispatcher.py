"""Multiplexes many requests over one socket, without I/O, such that a failing server holds up only its own.

The proxy and the asyncio client run a dispatcher through relay.py. It joins these parts:

- windows.py gives each server a window of credits. A request keeps its credit until it is answered or
  refused, or has waited twice the server's usual latency, which is called its lease. A resend needs a credit
  too, so resends cannot add to an overload.
- hit_window.py has the reads of keys that a switch has lately answered, which need no server.
- failure_detector.py finds out which servers are down.
- fast_path.py settles a read that gets a plain answer at once, and exchange.py does every other request.
"""

from __future__ import annotations

import time
from collections import Counter, deque
from collections.abc import Callable, Container, Iterable
from contextlib import suppress
from dataclasses import dataclass

from distcache.clients import fast_path
from distcache.clients.exchange import FRAGMENT_WINDOW, Exchange, Identity, random_client
from distcache.clients.failure_detector import FailureDetector, ServerState
from distcache.clients.failures import failure, is_wrong_type
from distcache.clients.hit_window import HitWindow
from distcache.clients.jobs import Job, Result
from distcache.clients.requests import Request
from distcache.clients.windows import Windows
from distcache.core.errors import DistCacheError, InvalidRequestError
from distcache.core.protocol import fragments, wire
from distcache.core.protocol.wire import Copy, Op, Packet, Status

# How long after its arrival a read for a server that is down may wait, in case a switch has the key.
SWITCH_TIMEOUT = 0.01
# A credit stands for this much of a socket's buffer.
_CREDIT_BYTES = 2048
_GET, _ABSENT, _REPLY = int(Op.GET), int(Status.ABSENT), int(Op.REPLY)
_SPINE, _LEAF = int(Copy.SPINE), int(Copy.LEAF)


@dataclass(frozen=True)
class Settings:
    """The timing and the limits of a dispatcher. Times are in seconds."""

    timeout: float
    resend_after: float
    # The credits that the servers share. Reads that switches answer have as many again.
    window: int
    # The requests that one server may have, waiting or on their way.
    backlog: int
    # Whether a request for a server that is down fails at once. If not, it is retried until its deadline.
    fail_fast: bool


class Dispatcher:
    """Takes jobs, datagrams and the time, and gives datagrams to send and jobs that have ended.

    Its driver empties `outgoing` and `ended`. `tally` counts who answered the reads, and what failed.
    A simulation passes its own `wall` clock, and a seeded source of 64-bit client numbers.
    """

    def __init__(
        self,
        service: str,
        settings: Settings,
        tally: Counter[int | str],
        wall: Callable[[], float] = time.time,
        random_client: Callable[[], int] = random_client,
    ) -> None:
        self.outgoing: list[bytes] = []
        self.ended: list[Job] = []
        # The jobs under way, by client number. Each has its own.
        self.jobs: dict[int, Job] = {}
        # Why the last request failed, until one succeeds, and the Unix time of that.
        self.problem = ""
        self.failed_at = 0.0
        self._numbers = fast_path.client_numbers(random_client())
        self.detector = FailureDetector(next(self._numbers), service, settings.timeout / 3)
        self._hashing = self.detector.hashing
        self._service = service
        self._overloaded = f"no answer from {service} in time, as the key's server has too many requests"
        self._settings = settings
        self._tally = tally
        self._windows = Windows(settings.window)
        self._idle_writers: list[Identity] = []
        self._hits = HitWindow(settings.window, settings.resend_after)
        self._wall = wall
        self._random_client = random_client

    @property
    def cached_keys(self) -> Container[bytes]:
        """The keys whose latest answer came from a switch."""
        return self._hits.cached_keys

    def submit(self, new: Iterable[Job], now: float) -> None:
        """Accept new jobs. They are sent by a later `launch`, unless they fail at once."""
        jobs, cached, wait = self.jobs, self._hits.cached_keys.get, self._hits.waiting.append
        for job, client in zip(new, self._numbers, strict=False):
            job.client, job.due = client, job.deadline
            jobs[client] = job
            if job.op == _GET and (digest := cached(job.key)):
                job.digest = digest
                wait(job)
            else:
                self._admit(job, now)

    def _admit(self, job: Job, now: float) -> None:
        """Queue a job for its server, unless it is invalid, too late, or beyond the backlog."""
        job.digest = self._hashing.digest_of(job.key)
        job.weight = _weight(fragments.FRAGMENT_BYTES if job.op == Op.DOWNLOAD else len(job.value))
        window = self._windows.by_server[self.detector.server_of(job.digest).name]
        if reason := wire.validation_error(job.key, b""):
            self._end(job, InvalidRequestError(reason))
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
        if not job.done:
            job.done = True
            del self.jobs[job.client]
            self._release(job)
            if job.identity is not None:
                self._idle_writers.append(job.identity)

    def suspect(self, key: bytes) -> None:
        """Have the key's server probed, since a request for it has gone unanswered."""
        self.detector.suspect(self.detector.server_of(self._hashing.digest_of(key)), key)

    def launch(self, now: float) -> None:
        """Put into `outgoing` the requests that fit their windows, and the probes that are due."""
        detector = self.detector
        if detector.regrouped or detector.changed:
            self._follow_detector()
        if self._hits.waiting:
            self._hits.launch(self.outgoing, now)
        if self._windows.waiting:
            for job in self._windows.grant():
                self._transmit(job, now)
            self._probe_unclaimed()
        if detector.wake_at <= now:
            self.outgoing += detector.poll(now)

    def tick(self, now: float) -> None:
        """Deal with the jobs whose lease, resend timer or deadline has run out."""
        for job in [job for job in self.jobs.values() if job.due <= now]:
            if job.deadline > now:
                self._overdue(job, now)
            elif job.sent_at is None:
                self._expire(job, self._overloaded)
            else:
                self._fail(job, self._outage(job))

    def receive(self, datagrams: list[bytes], now: float) -> None:
        """Take in a batch of datagrams from the socket."""
        hits, sources, others = fast_path.take_hits(datagrams, self._hits.sent)
        jobs = self.jobs
        for job in hits:
            # This is all that `_end` would do for a job that holds no credit.
            job.done = True
            del jobs[job.client]
        self.ended += hits
        for datagram in others:
            self._receive(datagram, now)
        if hits:
            self.problem = ""
            self._tally[_SPINE] += (from_spines := sources.count(_SPINE))
            self._tally[_LEAF] += len(sources) - from_spines

    def _receive(self, datagram: bytes, now: float) -> None:
        try:
            reply = wire.decode(datagram)
        except wire.MalformedError:
            return
        if reply.op != _REPLY:
            return
        if (job := self.jobs.get(reply.client)) is None:
            self._take_unmatched(reply)
        elif job.sent_at is not None:
            self._take(job, reply, now)

    def undelivered(self, datagram: bytes, error: DistCacheError) -> None:
        """Note that a transmission has not arrived. The datagram's header is enough to tell which."""
        with suppress(wire.MalformedError):
            client, sequence = wire.number_of(datagram)
            job = self.jobs.get(client)
            if job is not None and job.sent_at is not None and self._exchange(job).awaits(client, sequence):
                if isinstance(error, InvalidRequestError):
                    self._end(job, self._exchange(job).rejection(error))
                else:
                    self._exchange(job).unreachable(str(error))

    def _enqueue(self, job: Job, now: float, first: bool = False) -> None:
        server = self.detector.server_of(job.digest)
        if server.state is not ServerState.UP and self._settings.fail_fast and job.op != Op.INTERRUPT:
            self.detector.suspect(server, job.key)
            job.deadline = min(job.deadline, job.arrival + SWITCH_TIMEOUT)
            if job.op != _GET or job.deadline <= now:
                self._fail(job, server.reason)
                return
        job.queued_at, job.due = now, job.deadline
        self._windows.enqueue(job, server.name, first)

    def _release(self, job: Job) -> None:
        self._hits.sent.pop(job.client, None)
        self._windows.release(job)

    def _transmit(self, job: Job, now: float) -> None:
        """Send what a job has to send, now that it has its credits."""
        assert job.queued_at is not None
        waited, job.queued_at = now - job.queued_at, None
        if job.sent_at is None:
            # In an overload every request would be sent just before its deadline, and none answered in time.
            if waited > 3 * (job.deadline - now):
                self._expire(job, self._overloaded)
                return
            job.sent_at = now
        self._renew_lease(job, now)
        if job.op == _GET and job.exchange is None:
            self.outgoing.append(fast_path.build_get(job.client, job.digest, job.key))
            job.due = min(now + self._settings.resend_after, job.deadline)
        else:
            self._poll(job, now)

    def _renew_lease(self, job: Job, now: float) -> None:
        latency = 0.0 if job.window is None else job.window.latency
        job.lease_end = now + max(self._settings.resend_after, min(2 * latency, self._settings.timeout / 3))

    def _exchange(self, job: Job) -> Exchange:
        """Return the job's exchange. Making it takes a read off the fast path."""
        if job.exchange is None:
            self._hits.sent.pop(job.client, None)
            identity = Identity(job.client, self._tally) if job.op in wire.READ_OPS else self._writer(job)
            requests, settings = [Request(Op(job.op), job.key, job.value)], self._settings
            job.exchange = Exchange(
                identity,
                requests,
                self._service,
                settings.timeout,
                settings.resend_after,
                self._wall,
                self._hashing,
            )
            if job.op == _GET and job.sent_at is not None:
                job.exchange.begin_with(None, job.sent_at)
        return job.exchange

    def _writer(self, job: Job) -> Identity:
        """Give a write an identity. Earlier ones are reused, as a store keeps a record for each."""
        job.identity = identity = (
            self._idle_writers.pop() if self._idle_writers else Identity(self._random_client(), self._tally)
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
        """Take back the credits of a job whose lease has ended, and resend it if that is due."""
        if job.lease_end <= now or job.window is None:
            self._release(job)
        if self._exchange(job).wake_at > now:
            self._schedule(job)
            return
        self._hits.forget(job.key)
        job.digest = self._hashing.digest_of(job.key)
        if self._settings.fail_fast:
            self.suspect(job.key)
        if job.window is None:
            self._enqueue(job, now)
        else:
            self._poll(job, now)

    def _take(self, job: Job, reply: Packet, now: float) -> None:
        """Apply a reply that carries the job's client number."""
        plain = job.exchange is None
        if job.exchange is not None and not job.exchange.awaits(reply.client, reply.sequence):
            return
        if reply.digest == job.digest:
            self._note_source(job, reply, now)
        elif plain:
            return
        if plain and (result := fast_path.plain_result(reply, self._wall)) is not False:
            self._tally[reply.copy] += 1
            self._end(job, result)
            return
        exchange = self._exchange(job)
        try:
            exchange.take(reply)
        except DistCacheError as error:
            self._end(job, error)
            return
        if reply.status == Status.WRONG_DIGEST:
            job.digest = self._hashing.digest_of(job.key)
        if exchange.finished:
            self._end(job, exchange.results[0])
        elif exchange.awaits(reply.client, reply.sequence):
            self._refused(job)
        elif reply.status == Status.LONG:
            self._download(job, reply, now)
        else:
            self._next_round_trip(job, now)

    def _note_source(self, job: Job, reply: Packet, now: float) -> None:
        """Learn from a reply that its key is cached, or else that its server is alive and how quick."""
        if reply.copy:
            self._hits.remember(job.key, job.digest)
            return
        self._hits.forget(job.key)
        server = self.detector.server_of(job.digest)
        server.unanswered = 0
        if reply.status <= _ABSENT and job.sent_at is not None:
            window = self._windows.by_server[server.name]
            window.latency += (now - job.sent_at - window.latency) / 8

    def _take_unmatched(self, reply: Packet) -> None:
        """Handle a reply that belongs to no job: the answer to a probe, or one that came too late."""
        if reply.client == self.detector.client:
            self.detector.take(reply)
        elif reply.copy and self._hashing.digest_of(reply.key) == reply.digest:
            self._hits.remember(reply.key, reply.digest)

    def _refused(self, job: Job) -> None:
        job.refused = True
        self._release(job)
        if self._settings.fail_fast:
            server = self.detector.server_of(job.digest)
            self.detector.suspect(server, job.key)
            if server.state is ServerState.NO_STORE:
                self._fail(job)
                return
        if job.queued_at is None:
            self._schedule(job)

    def _download(self, job: Job, reply: Packet, now: float) -> None:
        """Begin to fetch a long value. Its fragments need more credits than the request did."""
        length = 0
        with suppress(wire.MalformedError):
            length = fragments.unpack(reply.value)[0].length
        if not job.accepts(length):
            self.cancel(job)
            return
        self._release(job)
        job.weight = _weight(length)
        self._next_round_trip(job, now)

    def _next_round_trip(self, job: Job, now: float) -> None:
        """Send the job's next round trip, or queue it ahead of new jobs if it needs credits first."""
        if job.queued_at is not None:
            return
        # Switches also hold the parts of a wide value.
        if job.window is not None or (job.op == _GET and job.key in self._hits.cached_keys):
            self._renew_lease(job, now)
            self._poll(job, now)
        else:
            self._enqueue(job, now, first=True)

    def _probe_unclaimed(self) -> None:
        """Probe unclaimed buckets once requests for them have to wait, as they all share one window."""
        if queue := self._windows.by_server[""].queue:
            server = self.detector.server_of(queue[0].digest)
            if not server.predates_probes:
                self.detector.suspect(server, queue[0].key)

    def _follow_detector(self) -> None:
        """Requeue the jobs whose server has become known, and fail those whose server has gone down."""
        detector = self.detector
        if detector.regrouped:
            unclaimed = self._windows.by_server[""]
            queue, unclaimed.queue = unclaimed.queue, deque()
            for job in queue:
                self._windows.enqueue(job, detector.server_of(job.digest).name)
        if self._settings.fail_fast and any(
            server.state is not ServerState.UP for server in detector.changed
        ):
            for job in list(self.jobs.values()):
                server = detector.server_of(job.digest)
                needs_it = job.key not in self._hits.cached_keys or job.op != _GET
                if job.op == Op.INTERRUPT:
                    continue
                if (server.state is ServerState.SILENT and needs_it) or (server.reason and job.refused):
                    self._fail(job, server.reason)
        detector.regrouped = False
        detector.changed.clear()

    def _outage(self, job: Job) -> str:
        """Return why the job's server is down. To a caller that waits it out, silence is just a timeout."""
        server = self.detector.server_of(job.digest)
        return server.reason if self._settings.fail_fast or server.state is ServerState.NO_STORE else ""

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
        if not isinstance(result, DistCacheError) or is_wrong_type(result):
            self.problem = ""
            return
        self._tally["failed_requests"] += 1
        if not isinstance(result, InvalidRequestError):
            self.problem, self.failed_at = str(result), self._wall()


def _weight(length: int) -> int:
    """Return the credits that a job needs to send or fetch a value this long."""
    return 1 + min(length, FRAGMENT_WINDOW * fragments.FRAGMENT_BYTES) // _CREDIT_BYTES
