"""Sends calls through a relay, and finds out by probes which server has which keys."""

from __future__ import annotations

import asyncio
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from typing import NamedTuple, TypeVar

from distcache.clients.calls.commands import StoredCommand
from distcache.clients.calls.replies import CallReply
from distcache.clients.dispatcher import Settings
from distcache.clients.failure_detector import Server
from distcache.clients.failures import is_unanswered
from distcache.clients.operations import Results
from distcache.clients.relay import Relay
from distcache.clients.requests import Request
from distcache.core.address import Address
from distcache.core.errors import DistCacheError, InvalidRequestError, OutcomeUnknownError, UnavailableError
from distcache.core.protocol import calls, probes
from distcache.core.protocol.calls import Call
from distcache.core.protocol.keys import server_bucket
from distcache.core.protocol.wire import Op

T = TypeVar("T")

_PROBES_AT_ONCE = 8
# The pause before a request goes again whose keys are changing servers.
_MOVING_SECONDS = 0.02


class ServerView(NamedTuple):
    """One server of the cluster, as it was when it was last probed."""

    name: str
    # A key that leads to it, and the fingerprint of its buckets.
    key: bytes
    fingerprint: int


class Caller:
    """Each request has `timeout` seconds, which the owner may change from one to the next."""

    def __init__(self, relay: Relay, timeout: float, gathering: asyncio.Semaphore | None = None) -> None:
        self.timeout = timeout
        # It is held while a large reply is put together in memory. Callers that share it take turns.
        self.gathering = gathering or asyncio.Semaphore()
        # Whether a request has ended without its server's answer. The owner resets it.
        self.went_unanswered = False
        self.detector = relay.dispatcher.detector
        self.now = relay.loop.time
        self._relay = relay

    async def request(self, requests: Sequence[Request]) -> Results:
        """Send the requests concurrently, and return their results or raise the first error."""
        try:
            return await self._relay.results_of(requests, self.timeout)
        except DistCacheError as error:
            self.went_unanswered |= is_unanswered(error)
            raise

    async def call(self, key: bytes, call: Call) -> CallReply:
        """Send a call to the server of that key."""
        words = sum(map(len, call.commands)) + 2 * len(call.watched)
        if len(value := call.pack()) > calls.MAX_BYTES or words > calls.MAX_WORDS:
            raise InvalidRequestError(
                f"the commands for one server have more than {calls.MAX_BYTES} bytes "
                f"or {calls.MAX_WORDS} words"
            )

        def download(labels: list[bytes]) -> Awaitable[Results]:
            return self.request([Request(Op.DOWNLOAD, key, label) for label in labels])

        (reply,) = await self.request([Request(call.op, key, value)])
        return await CallReply(reply or b"", download).open()

    def bucket_of(self, key: bytes) -> int:
        return server_bucket(self.detector.hashing.digest_of(key))

    def any_key(self) -> bytes:
        """Return a key that leads to some server, and to one that is up if that is known."""
        detector = self.detector
        working = (server for server in detector.by_bucket if server.name and not server.reason)
        return detector.keys_in(next(working, detector.by_bucket[0]), 1)[0] if detector.down else b""

    def leading_on_one_server(self, commands: Sequence[StoredCommand], start: int) -> int:
        """Return how many commands from `start` on are known to be for one server. That is at least one.

        It sends no request of its own, but has unknown servers probed for the next time.
        """
        places: set[Server | int] = set()
        for end in range(start, len(commands) if start + 1 < len(commands) else start):
            for key in commands[end].keys:
                server = self.detector.by_bucket[bucket := self.bucket_of(key)]
                places.add(server if server.name else bucket)
                if not server.name:
                    self.detector.survey(server, key, self.now())
            if len(places) > 1:
                return max(1, end - start)
        return len(commands) - start

    async def locate(self, keys: Iterable[bytes], afresh: bool = False) -> dict[bytes, Server]:
        """Return each key's server. With `afresh`, the servers are asked even if they are known."""
        servers = dict.fromkeys(keys, self.detector.by_bucket[0])
        async for _ in self.attempts(pause=0):
            servers = {key: self.detector.by_bucket[self.bucket_of(key)] for key in servers}
            unknown = [key for key, server in servers.items() if not server.name][:_PROBES_AT_ONCE]
            known = {server: key for key, server in servers.items() if server.name and afresh}
            if not unknown and not known:
                break
            await self._probe([*unknown, *known.values()])
            afresh = False
        return servers

    async def servers(self, afresh: bool = False) -> list[ServerView]:
        """Return all servers that have buckets, in the order of their names."""
        detector = self.detector
        async for _ in self.attempts(pause=0):
            servers = dict.fromkeys(detector.by_bucket)
            if not (asked := [server for server in servers if afresh or not server.name]):
                break
            counts = {server: 1 if server.name else _PROBES_AT_ONCE for server in asked}
            await self._probe(
                [key for server, count in counts.items() for key in detector.keys_in(server, count)]
            )
            afresh = False
        return sorted(
            ServerView(each.name, detector.keys_in(each, 1)[0], each.fingerprint) for each in servers
        )

    async def attempts(self, pause: float = _MOVING_SECONDS) -> AsyncIterator[bool]:
        """Yield whether an attempt is a later one, for as long as the timeout allows one after the second."""
        yield False
        deadline = self.now() + self.timeout
        yield True
        while self.now() < deadline:
            await asyncio.sleep(pause)
            yield True
        raise UnavailableError("keys are moving between servers, and have not settled in time; try again")

    async def _probe(self, keys: list[bytes]) -> None:
        reports = await self.request([Request(Op.PROBE, key) for key in keys])
        for key, report in zip(keys, reports, strict=True):
            self.detector.learn(probes.unpack(report or b""), key)


async def concurrently(works: Sequence[Awaitable[T]]) -> list[T]:
    """Return the results. Let all of the work end before raising, and prefer an unknown outcome."""
    if len(works) == 1:
        return [await works[0]]
    endings = await asyncio.gather(*works, return_exceptions=True)
    if errors := [ending for ending in endings if isinstance(ending, BaseException)]:
        raise next((error for error in errors if isinstance(error, OutcomeUnknownError)), errors[0])
    return [ending for ending in endings if not isinstance(ending, BaseException)]


@contextmanager
def connected(service: str, timeout: float) -> Iterator[Caller]:
    """Yield a caller with a socket of its own, in the running event loop. It waits out short outages."""
    settings = Settings(timeout, resend_after=0.1, window=128, backlog=65536, fail_fast=False)
    with closing(Relay(Address.parse(service), settings, Counter(), batches=False)) as relay:
        yield Caller(relay, timeout)
