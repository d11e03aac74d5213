"""The server's end of framed connections, with a bound on everything that a peer can make it hold."""

from __future__ import annotations

import asyncio
import logging
import resource
import socket
import ssl
from collections import Counter
from collections.abc import Awaitable, Callable
from contextlib import suppress

from distcache.core.address import Address, cannot_listen
from distcache.core.runtime import daemon, tls
from distcache.core.runtime.thrift_codec import MalformedError

log = logging.getLogger(__name__)

MAX_CONNECTIONS = 1024
# Of those, the ones that have yet to send a byte or to finish their handshake.
MAX_STRANGERS = 256
MAX_FRAME = 64 << 20
# For all frames that are arriving or being answered, but for small ones, which always have room.
MAX_BUFFERED = 128 << 20
SMALL_FRAME = 64 << 10
# For a handshake, for a frame from its first byte to its last, and for the peer to take an answer.
TIMEOUT = 10.0
LOG_SECONDS = 10.0

_TLS_HANDSHAKE = b"\x16"
# Each end answers the other's language in its own, so that the caller can name the cause.
TLS_ALERT = bytes.fromhex("15030300020228")
_EMPTY_FRAMES = bytes(8)


class _ShedError(Exception):
    """Its arguments are the name of a counter and the reason."""


class Listener:
    def __init__(self, credentials: tls.Credentials | None) -> None:
        # Connections that it closed, by cause.
        self.shed: Counter[str] = Counter()
        self._tls = credentials.server if credentials else None
        # Half of the descriptors are left for the daemon's own calls.
        self._room = min(MAX_CONNECTIONS, resource.getrlimit(resource.RLIMIT_NOFILE)[0] // 2)
        self._open: dict[asyncio.Task[None], str] = {}
        # Oldest first.
        self._strangers: dict[asyncio.Task[None], None] = {}
        self._idle: dict[asyncio.Task[None], None] = {}
        self._buffered = 0
        self._logged: dict[str, float] = {}

    @staticmethod
    def bind(address: Address) -> socket.socket:
        door = socket.socket()
        try:
            door.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            door.bind(address)
            door.listen(MAX_CONNECTIONS)
        except OSError as error:
            door.close()
            raise cannot_listen(address, error) from None
        door.setblocking(False)
        return door

    async def serve(self, door: socket.socket, answer: Callable[[bytes], Awaitable[bytes]]) -> None:
        """Until it is cancelled. `answer` turns the body of a frame into a whole frame."""
        async with daemon.Tasks() as tasks:
            while True:
                await _readable(door)
                try:
                    connection, (host, _) = door.accept()
                except (BlockingIOError, ConnectionError):
                    continue
                except OSError as error:
                    self._note("this host", "rpc_overloaded", f"cannot accept: {error.strerror}")
                    await asyncio.sleep(0.1)
                    continue
                if await self._make_room():
                    task = tasks.spawn(f"calls from {host}", self._converse(connection, answer))
                    self._open[task], self._strangers[task] = host, None
                else:
                    self._note(host, "rpc_overloaded", f"all {self._room} connections are in a call")
                    connection.close()

    async def _make_room(self) -> bool:
        """A peer whose idle connection is closed opens another when it next calls."""
        if len(self._strangers) >= MAX_STRANGERS:
            spare = self._strangers
        elif len(self._open) >= self._room:
            spare = self._idle or self._strangers
        else:
            return True
        if not spare:
            return False
        oldest = next(iter(spare))
        self._note(self._open[oldest], "rpc_displaced", "it was silent, and another needed its place")
        await daemon.end([oldest])
        return True

    async def _converse(self, connection: socket.socket, answer: Callable[[bytes], Awaitable[bytes]]) -> None:
        task = asyncio.current_task()
        assert task is not None
        host, writer = self._open[task], None
        try:
            reader, writer = await asyncio.wait_for(self._greet(connection), TIMEOUT)
            del self._strangers[task]
            while True:
                self._idle[task] = None
                first = await reader.readexactly(1)
                del self._idle[task]
                await self._exchange(first, reader, writer, answer)
        except _ShedError as error:
            self._note(host, *error.args)
        except MalformedError as error:
            self._note(host, "rpc_malformed", f"a bad call: {error}")
        except asyncio.TimeoutError:
            self._note(host, "rpc_too_slow", f"it stalled for {TIMEOUT:g} s")
        except (EOFError, OSError):
            pass
        except Exception:
            log.exception("closed a connection from %s", host)
        finally:
            for table in (self._open, self._strangers, self._idle):
                table.pop(task, None)
            if writer is None:
                connection.close()
            else:
                writer.transport.abort()

    async def _greet(self, connection: socket.socket) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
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

    async def _exchange(
        self,
        first: bytes,
        reader: asyncio.StreamReader,
        writer: asyncio.StreamWriter,
        answer: Callable[[bytes], Awaitable[bytes]],
    ) -> None:
        def patience() -> asyncio.TimerHandle:
            return asyncio.get_running_loop().call_later(
                TIMEOUT, reader.set_exception, asyncio.TimeoutError()
            )

        held, timer = 0, patience()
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

    def _note(self, host: str, counter: str, reason: str) -> None:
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
