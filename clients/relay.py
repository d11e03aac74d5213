"""Runs a dispatcher on an event loop, over one socket. The proxy and the asyncio client each have one."""

from __future__ import annotations

import asyncio
import math
import os
import socket
import struct
import sys
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress

from distcache.clients.dispatcher import Dispatcher, Settings
from distcache.clients.jobs import Job
from distcache.clients.operations import Results
from distcache.clients.requests import Request
from distcache.clients.socket_pool import delivery_error, open_socket
from distcache.core.address import Address
from distcache.core.errors import DistCacheError
from distcache.core.protocol import wire
from distcache.core.runtime.datagrams import BATCH, Datagrams

_TICK = 0.01
# The batches that are read in one turn, so that a flood of datagrams cannot keep the loop to itself.
_MAX_BATCHES = 16
# Linux's IP_RECVERR, which the socket module lacks, and the start of what it reports.
_REPORT_ERRORS = (socket.IPPROTO_IP, 11, 1)
_ERRNO = struct.Struct("I")
# Linux's IP_MTU, and what to assume without it.
_PATH_MTU = (socket.IPPROTO_IP, 14)
_ETHERNET_MTU = 1500

Ended = Callable[[Results | DistCacheError], None]


class Relay:
    """Moves datagrams between a dispatcher and its socket, runs its timer, and delivers its results.

    No callback is made before the method that was given it has returned.

    `batches` sends many datagrams in one system call. The kernel then names only the first of a batch that
    has found nobody listening, so the others' writes have an unknown outcome. `name` is what errors call the
    service, in place of its address.
    """

    def __init__(
        self, service: Address, settings: Settings, tally: Counter[int | str], batches: bool, name: str = ""
    ) -> None:
        self.loop = asyncio.get_running_loop()
        self.dispatcher = Dispatcher(name or str(service), settings, tally)
        self._service = service
        self._tally = tally
        self._batches = batches
        self._interval = min(_TICK, settings.resend_after)
        self._probes_when_idle = settings.fail_fast
        self._socket = open_socket(service)
        if sys.platform == "linux":
            self._socket.setsockopt(*_REPORT_ERRORS)
        self._datagrams = Datagrams(self._socket, on_error=self._read_errors, on_unsent=self._undelivered)
        self._before_launch: list[Callable[[], None]] = []
        self._flushing = False
        self._closed = False
        # The loop watches the socket only while this timer is set.
        self._timer: asyncio.TimerHandle | None = None

    def close(self) -> None:
        self._closed = True
        if self._timer is not None:
            self._timer.cancel()
            self.loop.remove_reader(self._socket)
        self._socket.close()

    @property
    def address(self) -> Address:
        """The address that its requests come from."""
        return Address(*self._socket.getsockname())

    def payload_room(self) -> int:
        """Return the bytes of key and value that a datagram can have on this host's route to the service."""
        mtu = self._socket.getsockopt(*_PATH_MTU) if sys.platform == "linux" else _ETHERNET_MTU
        return wire.MAX_PAYLOAD - max(0, wire.MTU - mtu)

    def before_launch(self, submit: Callable[[], None]) -> None:
        """Call `submit` just before datagrams are next sent."""
        self._before_launch.append(submit)
        self._flush_soon()

    def perform(
        self, requests: Sequence[Request], ended: Ended, arrival: float, deadline: float
    ) -> RequestGroup:
        """Send the requests concurrently, and call `ended` with their results or the first error."""
        group = RequestGroup(self.dispatcher, ended)
        for request in requests:
            job = _GroupJob(*request, arrival, deadline)
            job.group = group
            group.jobs.append(job)
        self.dispatcher.submit(group.jobs, self.loop.time())
        self._flush_soon()
        return group

    async def results_of(self, requests: Sequence[Request], timeout: float) -> Results:
        """Send the requests concurrently, and return their results or raise the first error."""
        future: asyncio.Future[Results | DistCacheError] = self.loop.create_future()

        def ended(ending: Results | DistCacheError) -> None:
            if not future.done():
                future.set_result(ending)

        now = self.loop.time()
        group = self.perform(requests, ended, now, now + timeout)
        try:
            ending = await future
        finally:
            group.cancel()
        if isinstance(ending, DistCacheError):
            raise ending
        return ending

    def _flush_soon(self) -> None:
        if not self._flushing:
            self._flushing = True
            self.loop.call_soon(self._flush)

    def _flush(self) -> None:
        """Deliver the results of the jobs that have ended, and then send what is ready."""
        if self._closed:
            return
        dispatcher, self._flushing = self.dispatcher, True
        try:
            ended, dispatcher.ended = dispatcher.ended, []
            for job in ended:
                job.end()
            while self._before_launch:
                self._before_launch.pop()()
        finally:
            self._flushing = False
        dispatcher.launch(self.loop.time())
        if dispatcher.outgoing:
            outgoing, dispatcher.outgoing = dispatcher.outgoing, []
            for batch in [outgoing] if self._batches else [[datagram] for datagram in outgoing]:
                self._datagrams.send(batch)
        if dispatcher.ended or dispatcher.detector.changed:
            self._flush_soon()
        if self._timer is None and self._is_busy():
            self._timer = self.loop.call_later(self._interval, self._tick)
            self.loop.add_reader(self._socket, self._readable)

    def _is_busy(self) -> bool:
        dispatcher = self.dispatcher
        return bool(dispatcher.jobs) or (self._probes_when_idle and dispatcher.detector.wake_at < math.inf)

    def _receive(self) -> None:
        now = self.loop.time()
        for _ in range(_MAX_BATCHES):
            self.dispatcher.receive(received := self._datagrams.receive(), now)
            if len(received) < BATCH:
                break

    def _readable(self) -> None:
        self._receive()
        if not self.dispatcher.ended:
            # A report that waits makes the socket readable too.
            self._read_errors()
        self._flush()

    def _tick(self) -> None:
        # An answer that waits in the socket is not overdue.
        self._receive()
        self.dispatcher.tick(self.loop.time())
        if self._is_busy():
            self._timer = self.loop.call_later(self._interval, self._tick)
        else:
            self._timer = None
            self.loop.remove_reader(self._socket)
        self._flush()

    def _read_errors(self, _: OSError | None = None) -> None:
        """Read the kernel's reports of datagrams that have not arrived. Each quotes the datagram's start."""
        if sys.platform == "linux":
            with suppress(OSError):
                while True:
                    start, notes, *_rest = self._socket.recvmsg(wire.HEADER_BYTES, 256, socket.MSG_ERRQUEUE)
                    for *_kind, note in notes[:1]:
                        (number,) = _ERRNO.unpack_from(note)
                        self._undelivered(start, OSError(number, os.strerror(number)))

    def _undelivered(self, datagram: bytes, error: OSError) -> None:
        self._tally["socket_errors"] += 1
        self.dispatcher.undelivered(datagram, delivery_error(self._service, error))


class RequestGroup:
    """Requests that are sent concurrently. The first to fail ends them all."""

    def __init__(self, dispatcher: Dispatcher, ended: Ended) -> None:
        self.jobs: list[Job] = []
        self._dispatcher = dispatcher
        self._ended = ended
        self._results: dict[Job, bytes | None] = {}

    def cancel(self) -> None:
        for job in self.jobs:
            self._dispatcher.cancel(job)
        self.jobs, self._results = [], {}

    def take(self, job: Job) -> None:
        """Record the result of one job, and report to the caller after the last or after an error."""
        if not self.jobs:
            return
        if isinstance(job.result, DistCacheError):
            self.cancel()
            self._ended(job.result)
            return
        self._results[job] = job.result
        if len(self._results) == len(self.jobs):
            results = [self._results[each] for each in self.jobs]
            self.cancel()
            self._ended(results)


class _GroupJob(Job):
    group: RequestGroup

    def end(self) -> None:
        self.group.take(self)
