"""Accepts the proxy's connections. Out of descriptors, it refuses clients with an error, as Redis does."""

from __future__ import annotations

import asyncio
import errno
import logging
import math
import os
import resource
import socket
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial

from distcache.clients.proxy import resp
from distcache.core.address import Address, cannot_listen
from distcache.core.runtime import daemon, metrics

log = logging.getLogger(__name__)

BACKLOG = 4096
# Descriptors that are left for the process itself and for its metrics.
RESERVED = 16 + metrics.MAX_CONNECTIONS
# As in Redis, the soft limit is raised to allow this many.
WANTED_CLIENTS = 10_000
LOG_SECONDS = 10.0
_ACCEPTS_PER_TURN = 128
_BACKOFF_SECONDS = 0.1
_FULL = resp.error("max number of clients reached")

# Makes the protocol for an accepted socket.
ProtocolFor = Callable[[socket.socket], asyncio.BaseProtocol]


class Listener:
    """The proxy's listening sockets.

    asyncio's own server will not do: out of descriptors, it leaves clients hanging and logs each attempt.
    """

    def __init__(self, address: Address, tally: Counter[int | str]) -> None:
        self._address = address
        self._tally = tally
        self._sockets: list[socket.socket] = []
        self._exit = ExitStack()
        # A descriptor in reserve. When there is no other, it is closed so that a client can be refused.
        self._spare: int | None = None
        self._logged = -math.inf

    def __enter__(self) -> Listener:
        daemon.raise_descriptor_limit(WANTED_CLIENTS + RESERVED)
        try:
            found = socket.getaddrinfo(*self._address, type=socket.SOCK_STREAM)
            with ExitStack() as stack:
                for family, at in dict.fromkeys((family, at) for family, _, _, _, at in found):
                    # A name may have an IPv6 address on a machine that has no IPv6.
                    with suppress(*([OSError] if family == socket.AF_INET6 and len(found) > 1 else [])):
                        self._sockets.append(
                            stack.enter_context(socket.create_server(at, family=family, backlog=BACKLOG))
                        )
                self._exit = stack.pop_all()
        except OSError as error:
            raise cannot_listen(self._address, error) from None
        self._keep_spare()
        return self

    def __exit__(self, *_: object) -> None:
        self._exit.close()
        self._free_spare()

    async def serve(self, protocol: ProtocolFor, count: Callable[[], int]) -> None:
        """Serve until cancelled. `count` returns how many connections are open."""
        await daemon.together(*(self._serve(listening, protocol, count) for listening in self._sockets))

    async def _serve(self, listening: socket.socket, protocol: ProtocolFor, count: Callable[[], int]) -> None:
        loop, readable = asyncio.get_running_loop(), asyncio.Event()
        listening.setblocking(False)
        while True:
            loop.add_reader(listening, readable.set)
            try:
                await daemon.wait(readable, None)
            finally:
                loop.remove_reader(listening)
            accepted: list[socket.socket] = []
            try:
                self._accept(listening, accepted, count())
            except OSError as error:
                self._warn(f"cannot accept a connection: {error.strerror}")
                await asyncio.sleep(_BACKOFF_SECONDS)
            await asyncio.gather(*(_adopt(each, protocol) for each in accepted))

    def _accept(self, listening: socket.socket, accepted: list[socket.socket], open_now: int) -> None:
        limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        room = limit - min(RESERVED, limit // 2) - open_now
        with suppress(BlockingIOError, ConnectionError):
            for _ in range(_ACCEPTS_PER_TURN):
                try:
                    connection, _ = listening.accept()
                except OSError as error:
                    if error.errno not in (errno.EMFILE, errno.ENFILE) or self._spare is None:
                        raise
                    self._free_spare()
                    self._refuse(listening.accept()[0], limit)
                else:
                    accepted.append(connection) if len(accepted) < room else self._refuse(connection, limit)
                finally:
                    self._keep_spare()

    def _refuse(self, connection: socket.socket, limit: int) -> None:
        with connection, suppress(OSError):
            connection.send(_FULL, socket.MSG_DONTWAIT)
            # Closing it with a command unread would reset it, and the error could be lost.
            connection.recv(1 << 16, socket.MSG_DONTWAIT)
        self._tally["shed_clients"] += 1
        self._warn(
            f"max number of clients reached, with {limit} descriptors; raise `ulimit -n` "
            f"({self._tally['shed_clients']} refused so far)"
        )

    def _warn(self, problem: str) -> None:
        """Log a problem, at most once in LOG_SECONDS."""
        if daemon.now() >= self._logged + LOG_SECONDS:
            self._logged = daemon.now()
            log.warning("%s", problem)

    def _keep_spare(self) -> None:
        if self._spare is None:
            with suppress(OSError):
                self._spare = os.open(os.devnull, os.O_RDONLY)

    def _free_spare(self) -> None:
        if self._spare is not None:
            os.close(self._spare)
            self._spare = None


async def _adopt(connection: socket.socket, protocol: ProtocolFor) -> None:
    try:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        await asyncio.get_running_loop().connect_accepted_socket(partial(protocol, connection), connection)
    except OSError:
        connection.close()
