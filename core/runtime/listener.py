"""The server side of Thrift's framed transport, with a bound on everything that a peer can make it hold."""

from __future__ import annotations

import asyncio
import logging
import resource
import socket
import ssl
from collections import Counter
from collections.abc import Awaitable, Callable, Collection
from contextlib import suppress

from distcache.core.address import Address, cannot_listen
from distcache.core.runtime import daemon, tls
from distcache.core.runtime.thrift_codec import MalformedError

log = logging.getLogger(__name__)

MAX_CONNECTIONS = 1024
# The limit on pending connections: those that have yet to send a byte or to finish their handshake.
MAX_PENDING = 256
MAX_FRAME = 64 << 20
# The budget for all frames that are arriving or being answered. Small frames are exempt.
MAX_BUFFERED = 128 << 20
SMALL_FRAME = 64 << 10
# For a handshake, for a frame from its first byte to its last, and for the peer to take an answer.
TIMEOUT = 10.0
LOG_SECONDS = 10.0

_TLS_HANDSHAKE = b"\x16"
# If only one end speaks TLS, the server answers in its own protocol, so that the caller can name the cause.
TLS_ALERT = bytes.fromhex("15030300020228")
_EMPTY_FRAMES = bytes(8)
# Turns a call's body into the frame of its reply.
Answer = Callable[[bytes], Awaitable[bytes]]
_UNTRUSTED = ("rpc_untrusted", "its authority is no longer trusted")


class _ShedError(Exception):
    """Closes a connection. Its arguments are the name of the counter to raise and the reason to log."""


class Listener:
    """Accepts connections and answers their calls, within limits on connections, memory and time.

    A connection is pending until its handshake is over, and then either idle or in a call. At a limit, the
    oldest pending or idle connection makes way for a new one. It reloads its credentials while it serves, and
    closes the connections of an authority that was removed, each as soon as it is not in a call.
    """

    def __init__(self, credentials: tls.Credentials | None, answer_proxies: Answer | None = None) -> None:
        """Without `answer_proxies`, which takes the calls of proxies, their certificates are refused."""
        # Connections that it closed, by cause.
        self.shed: Counter[str] = Counter()
        self._credentials = credentials
        self._answer_proxies = answer_proxies
        self._tls = credentials.server if credentials else None
        if credentials and answer_proxies:
            self._tls = credentials.server_for_proxies
        # Half of the descriptors are left for the daemon's own calls.
        self._capacity = min(MAX_CONNECTIONS, resource.getrlimit(resource.RLIMIT_NOFILE)[0] // 2)
        self._open: dict[asyncio.Task[None], str] = {}
        # Oldest first.
        self._pending: dict[asyncio.Task[None], None] = {}
        self._idle: dict[asyncio.Task[None], ssl.SSLObject | None] = {}
        self._buffered = 0
        self._logged: dict[str, float] = {}

    @staticmethod
    def bind(address: Address) -> socket.socket:
        listening = socket.socket()
        try:
            listening.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            listening.bind(address)
            listening.listen(MAX_CONNECTIONS)
        except OSError as error:
            listening.close()
            raise cannot_listen(address, error) from None
        listening.setblocking(False)
        return listening

    async def serve(self, listening: socket.socket, answer: Answer) -> None:
        """Serve connections until cancelled."""
        async with daemon.Tasks() as tasks:
            if self._credentials is not None:
                tasks.spawn("certificates", self._credentials.watch(self._close_untrusted))
            while True:
                await _readable(listening)
                try:
                    connection, (host, _) = listening.accept()
                except (BlockingIOError, ConnectionError):
                    continue
                except OSError as error:
                    self._count_and_log("this host", "rpc_overloaded", f"cannot accept: {error.strerror}")
                    await asyncio.sleep(0.1)
                    continue
                if await self._make_room():
                    task = tasks.spawn(f"calls from {host}", self._serve_connection(connection, answer))
                    self._open[task], self._pending[task] = host, None
                else:
                    self._count_and_log(
                        host, "rpc_overloaded", f"all {self._capacity} connections are in a call"
                    )
                    connection.close()

    def _close_untrusted(self) -> None:
        for task, session in self._idle.items():
            if not self._trusts(session):
                self._count_and_log(self._open[task], *_UNTRUSTED)
                task.cancel()

    def _trusts(self, session: ssl.SSLObject | None) -> bool:
        return self._credentials is None or session is None or self._credentials.trusts(session)

    async def _make_room(self) -> bool:
        """Close an unused connection if at a limit, and return whether there is room for a new one.

        A peer whose idle connection is closed opens another when it next calls.
        """
        displaceable: Collection[asyncio.Task[None]]
        if len(self._pending) >= MAX_PENDING:
            displaceable = self._pending
        elif len(self._open) >= self._capacity:
            displaceable = self._idle or self._pending
        else:
            return True
        if not displaceable:
            return False
        oldest = next(iter(displaceable))
        self._count_and_log(
            self._open[oldest], "rpc_displaced", "it was silent, and another needed its place"
        )
        await daemon.end([oldest])
        return True

    async def _serve_connection(self, connection: socket.socket, answer: Answer) -> None:
        task = asyncio.current_task()
        assert task is not None
        host, writer = self._open[task], None
        try:
            reader, writer = await asyncio.wait_for(self._handshake(connection), TIMEOUT)
            del self._pending[task]
            session = writer.get_extra_info("ssl_object")
            if self._answer_proxies and session and tls.is_proxy(session):
                answer = self._answer_proxies
            while self._trusts(session):
                self._idle[task] = session
                first = await reader.readexactly(1)
                del self._idle[task]
                await self._serve_call(first, reader, writer, answer)
            self._count_and_log(host, *_UNTRUSTED)
        except _ShedError as error:
            self._count_and_log(host, *error.args)
        except MalformedError as error:
            self._count_and_log(host, "rpc_malformed", f"a bad call: {error}")
        except asyncio.TimeoutError:
            self._count_and_log(host, "rpc_too_slow", f"it stalled for {TIMEOUT:g} s")
        except (EOFError, OSError):
            pass
        except Exception:
            log.exception("closed a connection from %s", host)
        finally:
            for table in (self._open, self._pending, self._idle):
                table.pop(task, None)
            if writer is None:
                connection.close()
            else:
                writer.transport.abort()

    async def _handshake(
        self, connection: socket.socket
    ) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
        connection.setblocking(False)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        await _readable(connection)
        if not (first := connection.recv(1, socket.MSG_PEEK)):
            raise EOFError
        if (first == _TLS_HANDSHAKE) != (self._tls is not None):
            with suppress(OSError):
                connection.recv(SMALL_FRAME)
                connection.send(TLS_ALERT if self._tls else _EMPTY_FRAMES)
            why = "it does not speak TLS" if self._tls else "it speaks TLS, and this daemon has no --tls"
            raise _ShedError("rpc_tls_refused", why)
        loop, reader = asyncio.get_running_loop(), asyncio.StreamReader()
        try:
            transport, protocol = await loop.connect_accepted_socket(
                lambda: asyncio.StreamReaderProtocol(reader), connection, ssl=self._tls
            )
        except ssl.SSLError as error:
            raise _ShedError("rpc_tls_refused", f"TLS failed: {tls.explain(error)}") from None
        except OSError:
            raise _ShedError("rpc_tls_refused", "it broke the TLS handshake off") from None
        return reader, asyncio.StreamWriter(transport, protocol, reader, loop)

    async def _serve_call(
        self,
        first: bytes,
        reader: asyncio.StreamReader,
        writer: asyncio.StreamWriter,
        answer: Answer,
    ) -> None:
        def start_timeout() -> asyncio.TimerHandle:
            return asyncio.get_running_loop().call_later(
                TIMEOUT, reader.set_exception, asyncio.TimeoutError()
            )

        held, timer = 0, start_timeout()
        try:
            size = int.from_bytes(first + await reader.readexactly(3), "big")
            if size > MAX_FRAME:
                raise MalformedError(f"a frame of {size} bytes; is the caller's transport framed?")
            if size > SMALL_FRAME:
                if self._buffered + size > MAX_BUFFERED:
                    raise _ShedError("rpc_overloaded", f"no room for a frame of {size} bytes")
                held = size
                self._buffered += held
            frame = await reader.readexactly(size)
            timer.cancel()
            writer.write(await answer(frame))
            if writer.transport.get_write_buffer_size():
                await asyncio.wait_for(writer.drain(), TIMEOUT)
        finally:
            timer.cancel()
            self._buffered -= held

    def _count_and_log(self, host: str, counter: str, reason: str) -> None:
        """Count a closed connection. Each cause is logged at most once in LOG_SECONDS."""
        self.shed[counter] += 1
        if daemon.now() >= self._logged.get(counter, -LOG_SECONDS) + LOG_SECONDS:
            self._logged[counter] = daemon.now()
            log.warning("closed a connection from %s: %s (%s: %d)", host, reason, counter, self.shed[counter])


async def _readable(source: socket.socket) -> None:
    loop, ready, descriptor = asyncio.get_running_loop(), asyncio.Event(), source.fileno()
    loop.add_reader(descriptor, ready.set)
    try:
        await ready.wait()
    finally:
        loop.remove_reader(descriptor)
