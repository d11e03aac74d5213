"""Carries Thrift calls over TCP, with or without TLS.

thriftpy2's own asyncio server would share a port that is in use, needs a loop to itself, bounds nothing,
and awaits each number of a message apart.
"""

from __future__ import annotations

import asyncio
import functools
import logging
import os
import ssl
from collections.abc import AsyncIterator, Collection, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import Any

from distcache.core.address import Address
from distcache.core.errors import DistCacheError, UnavailableError
from distcache.core.protocol.messages import Health, RefusedError, UnknownMethodError
from distcache.core.protocol.services import CONTROLLER, Interface, Service
from distcache.core.runtime import daemon, thrift_codec, tls
from distcache.core.runtime.listener import MAX_FRAME, TLS_ALERT, Listener
from distcache.core.runtime.rpc import Call, Channel
from distcache.core.runtime.thrift_codec import CALL, EXCEPTION, REPLY, MalformedError, MessageHeader
from distcache.core.runtime.thrift_idl import STRUCTS

log = logging.getLogger(__name__)

# All that a proxy's certificate may call, by service. Other services refuse it in the handshake.
_OPEN_TO_PROXIES = {CONTROLLER.name: ("renew_lease",)}
# Thrift's own struct for a call that could not be run, and two values of its `type`.
_FAILURE = "TApplicationException"
_UNKNOWN_METHOD, _INTERNAL_ERROR = 1, 6


@dataclass(frozen=True)
class Tcp:
    """The real network. With credentials, every connection in or out is mutual TLS."""

    credentials: tls.Credentials | None = None
    # Whether it refuses to call any other host.
    loopback_only: bool = False

    def channel(self, service: Service[Any], address: str) -> Channel:
        return _TcpChannel(self, service, Address.parse(address))

    @asynccontextmanager
    async def serving(
        self, service: Service[Interface], handler: Interface, address: Address
    ) -> AsyncIterator[None]:
        answer_proxies = None
        if methods := _OPEN_TO_PROXIES.get(service.name):
            answer_proxies = functools.partial(answer, service, _ForProxies(handler, methods), {})
        listener = Listener(self.credentials, answer_proxies)
        with listener.bind(address) as listening:
            async with daemon.Tasks() as tasks:
                answering = functools.partial(answer, service, handler, listener.shed)
                tasks.spawn("listener", listener.serve(listening, answering))
                yield


class _ForProxies:
    """A handler that refuses all but some of another's methods."""

    def __init__(self, handler: object, methods: Collection[str]) -> None:
        self._handler = handler
        self._methods = methods

    def __getattr__(self, method: str) -> Any:
        if method not in self._methods:
            raise RefusedError(f"a proxy's certificate may not call {method}; use the operator's")
        return getattr(self._handler, method)


async def answer(service: Service[Any], handler: object, shed: Mapping[str, int], call: bytes) -> bytes:
    """Run the call that a frame's body holds, and return the frame that answers it. Raises MalformedError.

    `shed` counts the connections that the listener has closed, and is added to the daemon's `counters`.
    """
    reader = thrift_codec.Reader(call)
    method, kind, sequence = reader.header()

    def failure(code: int, reason: str) -> bytes:
        return _frame(MessageHeader(method, EXCEPTION, sequence), _FAILURE, {"message": reason, "type": code})

    if kind != CALL:
        raise MalformedError(f"a message of type {kind}")
    name = f"{service.name}.{method}"
    if (arguments := STRUCTS.get(f"{name}_args")) is None:
        method = method[:100]
        return failure(_UNKNOWN_METHOD, f"there is no method {method}")
    sent = reader.fields(f"{name}_args")
    # An argument that was added to a method has a default.
    given = [sent.get(argument, default) for argument, _, default in arguments.values()]
    if any(value is None for value in given):
        raise MalformedError(f"{method} lacks an argument")
    try:
        try:
            value = await getattr(handler, service.method(method))(*given)
            result = {"success": {**value, **shed} if method == "counters" else value}
        except DistCacheError as error:
            result = {"refused": {"reason": str(error)}}
        return _frame(MessageHeader(method, REPLY, sequence), f"{name}_result", result)
    except Exception as error:
        log.exception("%s failed", method)
        return failure(_INTERNAL_ERROR, ascii(error))


def _frame(heading: MessageHeader, struct: str, values: Mapping[str, Any]) -> bytes:
    body = thrift_codec.encode(struct, values, heading)
    return len(body).to_bytes(4, "big") + body


class _TcpChannel:
    def __init__(self, network: Tcp, service: Service[Any], address: Address) -> None:
        self._credentials = network.credentials
        # The context of the present connection.
        self._tls: ssl.SSLContext | None = None
        self._forbidden = network.loopback_only and not address.is_loopback
        self._address = address
        self._name = f"the {service.name.lower()} at {address}"
        self._service = service.name
        self._wire_name = service.wire_name
        self._lock = asyncio.Lock()
        self._streams: tuple[asyncio.StreamReader, asyncio.StreamWriter] | None = None
        # The last health that was decoded, with its reply. A controller gets the same one over and over.
        self._health: tuple[bytes, Health] | None = None

    async def send(self, call: Call) -> Any:
        method = self._wire_name(call.method)
        if self._forbidden:
            raise self._unreachable(f"it is not on loopback; {tls.PLAINTEXT_REMEDY}")
        struct = f"{self._service}.{method}_args"
        names = (name for name, _, _ in STRUCTS[struct].values())
        request = _frame(
            MessageHeader(method, CALL, 0), struct, dict(zip(names, call.arguments, strict=False))
        )
        async with self._lock:
            try:
                reply = await self._exchange(request, daemon.now() + call.timeout)
                if self._health is not None and reply == self._health[0]:
                    return self._health[1]
                if isinstance(result := self._result(method, reply), Health):
                    self._health = (reply, result)
                return result
            except RefusedError:
                raise
            except (EOFError, OSError, asyncio.TimeoutError, MalformedError, UnicodeError) as error:
                reason = self._explain(error)
                self.close()
                raise self._unreachable(reason) from None
            except BaseException:
                self.close()
                raise

    def close(self) -> None:
        if self._streams is not None:
            # A polite close would keep the socket for as long as a frozen peer takes.
            self._streams[1].transport.abort()
            self._streams = None

    async def _exchange(self, request: bytes, deadline: float) -> bytes:
        if self._credentials is not None and self._credentials.client is not self._tls:
            # After a reload it shows its new certificate, and checks the peer's against the new authorities.
            self.close()
            self._tls = self._credentials.client
        if self._streams is not None:
            try:
                return await self._round_trip(request, deadline, *self._streams)
            except (EOFError, OSError):
                if daemon.now() >= deadline:
                    raise
                # The peer may have restarted since the last call. Every call is safe to repeat.
                self.close()
        opening = asyncio.open_connection(*self._address, ssl=self._tls)
        self._streams = await asyncio.wait_for(opening, deadline - daemon.now())
        return await self._round_trip(request, deadline, *self._streams)

    async def _round_trip(
        self, request: bytes, deadline: float, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> bytes:
        if writer.is_closing():
            raise EOFError
        writer.write(request)
        loop = asyncio.get_running_loop()
        timer: asyncio.Handle

        def expire() -> None:
            # If this process was held up, the answer may have come with the deadline. It is read first.
            nonlocal timer
            timer = loop.call_soon(reader.set_exception, asyncio.TimeoutError())

        # A timer costs a fraction of the task that `wait_for` would start.
        timer = loop.call_at(deadline, expire)
        try:
            header = await reader.readexactly(4)
            if header[:2] == TLS_ALERT[:2]:
                raise self._unreachable("it speaks only TLS; add --tls")
            if (size := int.from_bytes(header, "big")) > MAX_FRAME:
                raise MalformedError(f"a frame of {size} bytes")
            return await reader.readexactly(size)
        finally:
            timer.cancel()

    def _result(self, method: str, reply: bytes) -> Any:
        reader = thrift_codec.Reader(reply)
        if reader.header().kind == EXCEPTION:
            failure = reader.fields(_FAILURE)
            unknown = failure.get("type") == _UNKNOWN_METHOD
            raise (UnknownMethodError if unknown else UnavailableError)(
                f"{self._name} cannot answer {method}: {failure.get('message')}"
            )
        result = f"{self._service}.{method}_result"
        found = reader.fields(result)
        if "refused" in found:
            raise RefusedError(found["refused"].get("reason", ""))
        if 0 in STRUCTS[result] and "success" not in found:
            raise MalformedError("it has no result")
        return found.get("success")

    def _explain(self, error: Exception) -> str:
        if isinstance(error, ssl.SSLError):
            plain = getattr(error, "reason", None) == "WRONG_VERSION_NUMBER"
            return "it does not speak TLS" if plain else f"TLS failed: {tls.explain(error)}"
        if isinstance(error, ConnectionRefusedError):
            return "it is not listening"
        if isinstance(error, MalformedError):
            return f"its answer is not one of ours: {error}"
        if isinstance(error, EOFError | ConnectionError) and self._tls:
            # In TLS 1.3 the client's handshake is over before the server has judged its certificate.
            return "it closed the connection; if TLS refused this certificate, its log says why"
        if isinstance(error, EOFError | ConnectionError | asyncio.TimeoutError):
            return "it gave no answer"
        if isinstance(error, OSError) and error.errno:
            return (os.strerror(error.errno) if error.errno > 0 else str(error.strerror)).lower()
        return str(error)

    def _unreachable(self, reason: str) -> UnavailableError:
        return UnavailableError(f"cannot reach {self._name}: {reason}")
