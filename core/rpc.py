"""Thrift calls between the daemons, with the values of core/messages.py on both ends.

thriftpy2 does the encoding. Its own asyncio server would share a port that is in use, needs a loop to
itself, and awaits each number of a message apart.
"""

from __future__ import annotations

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from typing import Any, Literal, Protocol

from thriftpy2.thrift import TApplicationException, TMessageType

from distcache.core import structs
from distcache.core.address import Address, cannot_listen
from distcache.core.errors import DistCacheError, UnavailableError
from distcache.core.messages import RefusedError
from distcache.core.structs import IDL

log = logging.getLogger(__name__)

Service = Literal["Agent", "Shim", "Controller", "Bench"]
MAX_MESSAGE = 64 << 20
DEADLINE = 5.0


class Peer(Protocol):
    """A daemon to call. It connects on demand, and makes one call at a time."""

    async def call(self, method: str, *arguments: Any, deadline: float = DEADLINE) -> Any:
        """Raises RefusedError, or UnavailableError, after which the call may happen, or have happened."""

    def close(self) -> None: ...


class Network(Protocol):
    """How a daemon reaches the others: over TCP, or in the simulation."""

    def peer(self, service: Service, address: str) -> Peer: ...

    def serving(
        self, service: Service, handler: object, address: Address
    ) -> AbstractAsyncContextManager[None]:
        """`handler` has a coroutine for each method. A DistCacheError from one is a refusal."""


class Tcp:
    def peer(self, service: Service, address: str) -> Peer:
        return _TcpPeer(service, Address.parse(address))

    @asynccontextmanager
    async def serving(self, service: Service, handler: object, address: Address) -> AsyncIterator[None]:
        writers: set[asyncio.StreamWriter] = set()

        async def converse(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            writers.add(writer)
            try:
                while True:
                    writer.write(await _answer(getattr(IDL, service), handler, await _read_frame(reader)))
                    await writer.drain()
            except (EOFError, OSError, asyncio.CancelledError):
                pass
            except Exception as error:
                log.warning("closed a Thrift connection after a bad call: %r", error)
            finally:
                writers.discard(writer)
                writer.close()

        try:
            server = await asyncio.start_server(converse, address.host, address.port)
        except OSError as error:
            raise cannot_listen(address, error) from None
        try:
            yield
        finally:
            server.close()
            for writer in writers:
                writer.close()


async def call_once(
    network: Network, service: Service, address: str, method: str, *arguments: Any, deadline: float = DEADLINE
) -> Any:
    peer = network.peer(service, address)
    try:
        return await peer.call(method, *arguments, deadline=deadline)
    finally:
        peer.close()


def _frame(method: str, kind: int, sequence: int, payload: Any) -> bytes:
    writer = structs.protocol()
    writer.write_message_begin(method, kind, sequence)
    writer.write_struct(payload)
    body = bytes(writer.trans.getvalue())
    return len(body).to_bytes(4, "big") + body


async def _read_frame(reader: asyncio.StreamReader) -> bytes:
    size = int.from_bytes(await reader.readexactly(4), "big")
    if size > MAX_MESSAGE:
        raise ConnectionError(f"a message of {size} bytes is not one of ours")
    return await reader.readexactly(size)


async def _answer(service: Any, handler: object, frame: bytes) -> bytes:
    reader = structs.protocol(frame)
    method, _, sequence = reader.read_message_begin()
    if method not in service.thrift_services:
        unknown = TApplicationException(TApplicationException.UNKNOWN_METHOD, f"there is no method {method}")
        return _frame(method, TMessageType.EXCEPTION, sequence, unknown)
    arguments, result = getattr(service, f"{method}_args")(), getattr(service, f"{method}_result")()
    reader.read_struct(arguments)
    try:
        values = (structs.from_thrift(getattr(arguments, name)) for name, _ in arguments.default_spec)
        result.success = structs.to_thrift(await getattr(handler, method)(*values))
    except DistCacheError as error:
        result.refused = IDL.Refused(str(error))
    return _frame(method, TMessageType.REPLY, sequence, result)


class _TcpPeer:
    def __init__(self, service: Service, address: Address) -> None:
        self._address = address
        self._name = f"the {service.lower()} at {address}"
        self._service = getattr(IDL, service)
        self._lock = asyncio.Lock()
        self._streams: tuple[asyncio.StreamReader, asyncio.StreamWriter] | None = None

    async def call(self, method: str, *arguments: Any, deadline: float = DEADLINE) -> Any:
        payload = getattr(self._service, f"{method}_args")(*map(structs.to_thrift, arguments))
        async with self._lock:
            try:
                reply = await asyncio.wait_for(
                    self._exchange(_frame(method, TMessageType.CALL, 0, payload)), deadline
                )
            except (EOFError, OSError, asyncio.TimeoutError) as error:
                self.close()
                reason = (
                    "it is not listening"
                    if isinstance(error, ConnectionRefusedError)
                    else "it gave no answer"
                )
                raise UnavailableError(f"cannot reach {self._name}: {reason}") from None
            except BaseException:
                self.close()
                raise
        return self._result(method, reply)

    async def _exchange(self, request: bytes) -> bytes:
        if self._streams is not None:
            try:
                self._streams[1].write(request)
                return await _read_frame(self._streams[0])
            except (EOFError, OSError):
                # The peer may have restarted since the last call. Every call is safe to repeat.
                self.close()
        reader, writer = self._streams = await asyncio.open_connection(*self._address)
        writer.write(request)
        return await _read_frame(reader)

    def _result(self, method: str, reply: bytes) -> Any:
        reader, result = structs.protocol(reply), getattr(self._service, f"{method}_result")()
        try:
            if reader.read_message_begin()[1] != TMessageType.REPLY:
                raise ValueError("it does not know this call")
            reader.read_struct(result)
        except Exception as error:  # The decoder raises whatever bad bytes lead it to.
            raise RefusedError(f"{self._name} cannot answer {method}: {error}") from None
        if result.refused is not None:
            raise RefusedError(result.refused.reason)
        return structs.from_thrift(getattr(result, "success", None))

    def close(self) -> None:
        if self._streams is not None:
            self._streams[1].close()
            self._streams = None
