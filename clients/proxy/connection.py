"""One application's connection. Its commands take effect in their order; a run of GETs goes side by side."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from functools import partial
from typing import cast

from distcache.clients.proxy import keyed, resp
from distcache.clients.proxy.relay import Relay, Results, error_reply
from distcache.clients.proxy.session import Session
from distcache.core.errors import DistCacheError, InvalidRequestError

MAX_RUN = 256
# Reading pauses at this much, while a command is under way.
MAX_WAITING_BYTES = 1 << 20
MAX_UNTRUSTED_BYTES = 64 << 10
# Clients write a whole pipeline before they read, so a pause would be a deadlock. Past this one is cut off.
MAX_UNREAD_BYTES = 256 << 20
# Shared: each read is copied out at once.
_BUFFER = memoryview(bytearray(64 << 10))


class Connection(asyncio.BufferedProtocol):
    def __init__(self, relay: Relay, session: Session, everyone: set[Connection]) -> None:
        self._relay = relay
        self._session = session
        self._everyone = everyone
        self._parser = resp.Parser()
        # A command that was read in looking for the end of a run.
        self._next: resp.Parsed | None = None
        self._busy = False
        # Whether nothing waits, so that new data can skip the parser.
        self._clear = False
        self._paused = False
        self._ended = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._transport.set_write_buffer_limits(MAX_UNREAD_BYTES)
        self._everyone.add(self)

    def connection_lost(self, exc: Exception | None) -> None:
        self._everyone.discard(self)
        self._session.over = True

    def abort(self) -> None:
        self._transport.abort()

    def pause_writing(self) -> None:
        self._relay.counters["shed_connections"] += 1
        self._session.over = True
        self.abort()

    def get_buffer(self, sizehint: int) -> memoryview:
        return _BUFFER

    def buffer_updated(self, nbytes: int) -> None:
        data = bytes(_BUFFER[:nbytes])
        if self._clear and (keys := resp.only_gets(data)) and len(keys) <= MAX_RUN:
            self._clear, self._busy = False, True
            self._relay.read(keys, self._got)
            return
        self._clear = False
        self._parser.feed(data)
        if not self._busy:
            self._go_on()
        elif self._parser.waiting > MAX_WAITING_BYTES:
            self._paused = True
            self._transport.pause_reading()

    def eof_received(self) -> bool:
        """What was sent before is still answered."""
        self._ended = True
        return self._busy

    def _got(self, replies: list[bytes]) -> None:
        self._reply(b"".join(replies if self._session.protocol == 2 else map(_in_resp3, replies)))

    def _got_many(self, replies: list[bytes]) -> None:
        errors = [reply for reply in replies if reply.startswith(b"-")]
        self._got(errors[:1] or [b"*%d\r\n" % len(replies), *replies])

    def _done(self, reply: Callable[[Results], bytes], ending: Results | DistCacheError) -> None:
        self._got([error_reply(ending) if isinstance(ending, DistCacheError) else reply(ending)])

    def _reply(self, reply: bytes) -> None:
        self._busy = False
        if self._session.over:
            return
        self._transport.write(reply)
        if self._next is None and not (self._parser.waiting or self._ended):
            self._clear = True
        else:
            self._go_on()

    def _go_on(self) -> None:
        session, replies = self._session, []
        try:
            while not (self._busy or session.over) and (command := self._take()) is not None:
                reply = command if isinstance(command, bytes) else self._begin(command)
                replies.append(reply if session.protocol == 2 else _in_resp3(reply))
            if not session.trusted and self._parser.waiting > MAX_UNTRUSTED_BYTES:
                raise resp.ProtocolError("too much data before AUTH")
        except resp.ProtocolError as error:
            replies.append(resp.error(f"Protocol error: {error}"))
            session.over = True
        self._transport.write(b"".join(replies))
        if session.over or (self._ended and not self._busy):
            self._transport.close()
        elif self._paused and not (self._busy and self._parser.waiting > MAX_WAITING_BYTES):
            self._paused = False
            self._transport.resume_reading()
        self._clear = session.trusted and not (self._busy or self._parser.waiting)

    def _take(self) -> resp.Parsed | None:
        command, self._next = self._next, None
        return command or self._parser.take()

    def _begin(self, words: list[bytes]) -> bytes:
        """The reply, or nothing if it comes later."""
        name = words[0].lower()
        if name not in keyed.NAMES or not self._session.trusted:
            return self._session.answer(words)
        if name == b"get" and len(words) == 2:
            self._relay.read(self._run(words[1]), self._got)
        elif name == b"mget" and len(words) > 1:
            self._relay.read(words[1:], self._got_many)
        else:
            try:
                requests, reply = keyed.plan(name, words[1:])
            except InvalidRequestError as error:
                return resp.error(str(error))
            self._relay.perform(requests, partial(self._done, reply))
        self._busy = True
        return b""

    def _run(self, first: bytes) -> list[bytes]:
        keys = [first]
        while len(keys) < MAX_RUN:
            try:
                command = self._parser.take()
            except resp.ProtocolError:
                # The parser says so again when its turn has come.
                break
            if not (isinstance(command, list) and len(command) == 2 and command[0].lower() == b"get"):
                self._next = command
                break
            keys.append(command[1])
        return keys


def _in_resp3(reply: bytes) -> bytes:
    return b"_\r\n" if reply == resp.NULL else reply
