"""TLS for the proxy's connections, as a layer between a socket and its `Connection`.

asyncio's own TLS layer would read the socket itself, and keep a buffer of 256 KiB for each connection.
"""

from __future__ import annotations

import asyncio
import logging
import socket
import ssl
from contextlib import suppress
from typing import Any, cast

from distcache.clients.proxy.connection import Connection, ProxyContext
from distcache.clients.proxy.session import Session
from distcache.core.runtime.tls import Credentials, ServerContext

log = logging.getLogger(__name__)

# How long a client whose authority was removed has to take the replies that it is owed.
DRAIN_SECONDS = 10.0


class _Layer:
    """Decrypts what arrives and encrypts what is to be sent. It has no I/O."""

    def __init__(self, context: ssl.SSLContext) -> None:
        # Whether the peer has ended the session, or has broken the protocol.
        self.has_ended = False
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._session = context.wrap_bio(self._incoming, self._outgoing, server_side=True)

    @property
    def is_established(self) -> bool:
        return self._session.version() is not None

    def is_trusted(self, credentials: Credentials) -> bool:
        return credentials.trusts(self._session)

    def decrypt(self, data: bytes) -> bytes:
        """Return the plain text that has become complete. `pending` may then have a part of the handshake."""
        self._incoming.write(data)
        plain = []
        try:
            while record := self._session.read(1 << 14):
                plain.append(record)
            self.has_ended = True
        except ssl.SSLWantReadError:
            pass
        except ssl.SSLError:
            self.has_ended = True
        return b"".join(plain)

    def encrypt(self, data: bytes) -> bytes:
        """Return what to send for this plain text. It is dropped if the session is broken."""
        encrypted = []
        with suppress(ssl.SSLError):
            # In pieces, since the buffer keeps the size of the most that it has held.
            for start in range(0, len(data), 1 << 14):
                self._session.write(data[start : start + (1 << 14)])
                encrypted.append(self.pending())
        return b"".join(encrypted)

    def pending(self) -> bytes:
        return self._outgoing.read()

    def closing_alert(self) -> bytes:
        with suppress(ssl.SSLError):
            self._session.unwrap()
        return self.pending()


class _EncryptingTransport(asyncio.Transport):
    """The part of a transport that a `Connection` uses."""

    def __init__(self, plain: asyncio.Transport, layer: _Layer) -> None:
        super().__init__()
        self._plain = plain
        self._layer = layer

    def write(self, data: Any) -> None:
        self._plain.write(self._layer.encrypt(data))

    def close(self) -> None:
        if not self._plain.is_closing():
            self._plain.write(self._layer.closing_alert())
            self._plain.close()

    def abort(self) -> None:
        self._plain.abort()

    def is_closing(self) -> bool:
        return self._plain.is_closing()

    def pause_reading(self) -> None:
        self._plain.pause_reading()

    def get_write_buffer_size(self) -> int:
        return self._plain.get_write_buffer_size()

    def set_write_buffer_limits(self, high: int | None = None, low: int | None = None) -> None:
        self._plain.set_write_buffer_limits(high, low)


class TlsConnection(Connection):
    """A connection whose bytes are encrypted."""

    def __init__(
        self, shared: ProxyContext, stream: socket.socket, session: Session, context: ssl.SSLContext
    ) -> None:
        super().__init__(shared, stream, session)
        self._layer = _Layer(context)
        self._credentials = context.credentials if isinstance(context, ServerContext) else None
        self._has_shaken_hands = False
        # Set once its authority is no longer trusted.
        self._draining: asyncio.TimerHandle | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._plain = cast(asyncio.Transport, transport)
        super().connection_made(_EncryptingTransport(self._plain, self._layer))

    def connection_lost(self, exc: Exception | None) -> None:
        if self._draining is not None:
            self._draining.cancel()
        super().connection_lost(exc)

    def close_if_untrusted(self) -> None:
        """If its authority was removed, read no more, and close once the commands so far are answered."""
        if self._credentials is None or not self._has_shaken_hands or self._draining is not None:
            return
        if not self._layer.is_trusted(self._credentials):
            log.warning("closing a connection whose authority is no longer trusted")
            self._draining = self._loop.call_later(DRAIN_SECONDS, self.abort)
            super().receive(b"", self._loop.time())

    def receive(self, data: bytes, now: float) -> None:
        plain = self._layer.decrypt(data) if data else b""
        self._plain.write(self._layer.pending())
        if not self._has_shaken_hands and self._layer.is_established:
            # The handshake may have begun before a reload.
            self._has_shaken_hands = True
            self.close_if_untrusted()
        if self._draining is not None:
            return
        if plain:
            super().receive(plain, now)
        if not data or self._layer.has_ended:
            super().receive(b"", now)


async def follow_files(context: ssl.SSLContext | None, connections: set[Connection]) -> None:
    """Reload the context's files until cancelled, and close the connections of a removed authority."""

    def reloaded() -> None:
        for connection in list(connections):
            if isinstance(connection, TlsConnection):
                connection.close_if_untrusted()

    if isinstance(context, ServerContext):
        await context.credentials.watch(reloaded)
