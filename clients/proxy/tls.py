"""TLS for the proxy's connections, as a layer between a socket and its `Connection`.

asyncio's own TLS layer would read the socket itself, and keep a buffer of 256 KiB for each connection.
"""

from __future__ import annotations

import asyncio
import socket
import ssl
from contextlib import suppress
from typing import Any, cast

from distcache.clients.proxy.connection import Connection, ProxyContext
from distcache.clients.proxy.session import Session


class _Layer:
    """Decrypts what arrives and encrypts what is to be sent. It has no I/O."""

    def __init__(self, context: ssl.SSLContext) -> None:
        # Whether the peer has ended the session, or has broken the protocol.
        self.has_ended = False
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._session = context.wrap_bio(self._incoming, self._outgoing, server_side=True)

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

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._plain = cast(asyncio.Transport, transport)
        super().connection_made(_EncryptingTransport(self._plain, self._layer))

    def receive(self, data: bytes, now: float) -> None:
        plain = self._layer.decrypt(data) if data else b""
        self._plain.write(self._layer.pending())
        if plain:
            super().receive(plain, now)
        if not data or self._layer.has_ended:
            super().receive(b"", now)
