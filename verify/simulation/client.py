"""A simulated client. It makes requests, and records what it saw for the checker."""

from __future__ import annotations

import math
from collections import defaultdict
from typing import NamedTuple

from distcache.clients.requests import Request
from distcache.clients.workloads.checkers.linearizability import EXPIRY, Operation
from distcache.core.errors import DistCacheError
from distcache.core.protocol.wire import Op
from distcache.core.runtime import daemon
from distcache.verify.simulation.transports import Transport

# All clients' operations, by key.
History = defaultdict[bytes, list[Operation]]


class Answer(NamedTuple):
    """What a read has returned or an increment has counted, or else the value that was written."""

    value: bytes | None


class Client:
    """Each method returns None if the request has failed."""

    def __init__(self, name: str, transport: Transport, history: History) -> None:
        self.name = name
        self.transport = transport
        self.operations = 0
        self._history = history

    async def get(self, key: bytes) -> Answer | None:
        start = daemon.now()
        if (answer := await self._request(Request(Op.GET, key, b""))) is not None:
            self._history[key].append(Operation(self.name, False, answer.value, start, daemon.now()))
        return answer

    async def write(self, key: bytes, value: bytes | None, lifetime: float | None = None) -> Answer | None:
        """Set the key, or delete it if the value is None. A lifetime is in seconds."""
        start, expires = daemon.now(), math.inf
        if value is None:
            request = Request(Op.DELETE, key, b"")
        elif lifetime is None:
            request = Request(Op.SET, key, value)
        else:
            moment = int(1000 * (start + lifetime))
            request, expires = Request.command(key, [b"set", value, b"pxat", b"%d" % moment]), moment / 1000
            # Its expiry is a deletion, at some time from then on.
            self._history[key].append(Operation(EXPIRY, True, None, expires))
        is_confirmed = await self._request(request) is not None
        # Even a refused write may take effect later, since the network may hold a duplicate of it.
        end = daemon.now() if is_confirmed else math.inf
        self._history[key].append(Operation(self.name, True, value, start, end, expires))
        return Answer(value) if is_confirmed else None

    async def increment(self, key: bytes) -> Answer | None:
        start = daemon.now()
        if (answer := await self._request(Request.command(key, [b"incr"]))) is None:
            self._history[key].append(Operation(self.name, True, None, start))
            return None
        count = (answer.value or b"").strip(b":\r\n")
        self._history[key].append(Operation(self.name, True, count, start, daemon.now()))
        return Answer(count)

    async def _request(self, request: Request) -> Answer | None:
        self.operations += 1
        try:
            return Answer(await self.transport.request(request))
        except DistCacheError:
            return None
