"""Thrift calls between the daemons, with the values of core/messages.py on both ends."""

from __future__ import annotations

import asyncio
import dataclasses
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Any, Literal

import thriftpy2
from thriftpy2.contrib.aio.client import TAsyncClient
from thriftpy2.contrib.aio.processor import TAsyncProcessor
from thriftpy2.contrib.aio.protocol.binary import TAsyncBinaryProtocol
from thriftpy2.contrib.aio.socket import StreamHandler
from thriftpy2.contrib.aio.transport.buffered import TAsyncBufferedTransport
from thriftpy2.thrift import TException, TPayload
from thriftpy2.transport import TTransportException

from distcache.core import messages
from distcache.core.address import Address, cannot_listen
from distcache.core.errors import DistCacheError, UnavailableError

log = logging.getLogger(__name__)

IDL = thriftpy2.load(str(Path(__file__).with_name("distcache.thrift")), module_name="distcache_thrift")
Service = Literal["Agent", "Shim"]


def _convert(value: Any, target: Any) -> Any:
    """Rebuild the structs in `value` from the classes of the same name in the module `target`."""
    if isinstance(value, list):
        return [_convert(item, target) for item in value]
    if isinstance(value, dict):
        return {key: _convert(item, target) for key, item in value.items()}
    if isinstance(value, TPayload) or dataclasses.is_dataclass(value):
        return getattr(target, type(value).__name__)(**_convert(vars(value), target))
    return value


def _protocol(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> Any:
    return TAsyncBinaryProtocol(TAsyncBufferedTransport(StreamHandler(reader, writer)))


class _Translator:
    """Presents a handler's coroutines to thriftpy2."""

    def __init__(self, handler: object) -> None:
        self._handler = handler

    def __getattr__(self, method: str) -> Callable[..., Awaitable[Any]]:
        async def call(*arguments: Any) -> Any:
            try:
                result = await getattr(self._handler, method)(*_convert(list(arguments), messages))
            except DistCacheError as error:
                raise IDL.Refused(str(error)) from None
            return _convert(result, IDL)

        return call


@asynccontextmanager
async def serving(service: Service, handler: object, address: Address) -> AsyncIterator[None]:
    """thriftpy2's own server would share a port that is in use, and needs a loop to itself."""
    processor = TAsyncProcessor(getattr(IDL, service), _Translator(handler))
    writers: set[asyncio.StreamWriter] = set()

    async def converse(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        writers.add(writer)
        protocol = _protocol(reader, writer)
        try:
            while True:
                await processor.process(protocol, protocol)
        except (TTransportException, OSError, asyncio.CancelledError):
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


class Peer:
    """A daemon to call. It connects on demand, and makes one call at a time."""

    def __init__(self, service: Service, address: str) -> None:
        self.address = Address.parse(address)
        self._service = service
        self._lock = asyncio.Lock()
        self._client: Any = None

    async def call(self, method: str, *arguments: Any, deadline: float = 5.0) -> Any:
        """Raises RefusedError, or UnavailableError, after which the call may or may not have happened."""
        async with self._lock:
            try:
                result = await asyncio.wait_for(self._call(method, _convert(list(arguments), IDL)), deadline)
            except IDL.Refused as refusal:
                raise messages.RefusedError(refusal.reason) from None
            except (TException, OSError, asyncio.TimeoutError) as error:
                self.close()
                reason = (
                    "it is not listening"
                    if isinstance(error, ConnectionRefusedError)
                    else "it gave no answer"
                )
                raise UnavailableError(
                    f"cannot reach the {self._service.lower()} at {self.address}: {reason}"
                ) from None
            except BaseException:
                self.close()
                raise
        return _convert(result, messages)

    async def _call(self, method: str, arguments: list[Any]) -> Any:
        if self._client is not None:
            try:
                return await getattr(self._client, method)(*arguments)
            except (TTransportException, OSError):
                # The peer may have restarted since the last call. Every call is safe to repeat.
                self.close()
        streams = await asyncio.open_connection(*self.address)
        self._client = TAsyncClient(getattr(IDL, self._service), _protocol(*streams))
        return await getattr(self._client, method)(*arguments)

    def close(self) -> None:
        if self._client is not None:
            self._client.close()
            self._client = None
