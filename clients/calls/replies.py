"""Reads the reply to a call. A long one stays with the shim, and is fetched as it is read."""

from __future__ import annotations

import struct
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable

from distcache.clients.exchange import FRAGMENT_WINDOW
from distcache.core.errors import DistCacheError, OutcomeUnknownError
from distcache.core.protocol import calls, fragments
from distcache.core.protocol.calls import Verdict
from distcache.core.protocol.fragments import Label
from distcache.core.protocol.wire import MalformedError

CHUNK_BYTES = 64 << 10

# Given the values of some DOWNLOAD requests, it returns the fragments, or None for each that is gone.
Download = Callable[[list[bytes]], Awaitable[list[bytes | None]]]


class ReplyLostError(OutcomeUnknownError):
    """The commands were run, but their reply could not be fetched."""


class CallReply:
    """A verdict, and Redis's replies, which can be read once and only in their order."""

    def __init__(self, value: bytes, download: Download) -> None:
        self.verdict = Verdict.DONE
        # Of the replies that have yet to be read.
        self.lengths: deque[int] = deque()
        self._download = download
        self._label = Label(0, b"")
        self._fetched = 0
        self._buffer = bytearray()
        self._count = 0
        # Once a download has failed, the buffer is out of step with the lengths.
        self._loss = ""
        if value.startswith(calls.LONG_REPLY):
            self._label = fragments.unpack(value[1:], 2 * calls.MAX_REPLY_BYTES)[0]
        else:
            self._buffer += value

    async def open(self) -> CallReply:
        """Read the verdict and the lengths."""
        verdict, count = calls.REPLY_HEADER.unpack(await self._read(calls.REPLY_HEADER.size))
        if verdict > max(Verdict) or count > calls.MAX_WORDS:
            raise MalformedError("the reply to a call has no known form")
        self.verdict, self._count = Verdict(verdict), count
        self.lengths += struct.unpack(f"!{count}I", await self._read(calls.LENGTH_BYTES * count))
        return self

    async def skip_to(self, place: int) -> CallReply:
        """Drop what is unread before the reply of that number."""
        while self._count - len(self.lengths) < place:
            async for _ in self.chunks():
                pass
        return self

    async def next(self) -> bytes:
        """Return the next reply as a whole."""
        return await self._read(self.lengths.popleft())

    async def rest(self) -> list[bytes]:
        return [await self.next() for _ in range(len(self.lengths))]

    async def chunks(self) -> AsyncIterator[bytes]:
        """Yield the next reply in pieces."""
        length = self.lengths.popleft()
        for start in range(0, length, CHUNK_BYTES):
            yield await self._read(min(CHUNK_BYTES, length - start))

    async def _read(self, length: int) -> bytes:
        while len(self._buffer) < length and not self._loss:
            await self._fetch()
        if self._loss:
            raise ReplyLostError(f"the command was run, but {self._loss}")
        data = bytes(memoryview(self._buffer)[:length])
        del self._buffer[:length]
        return data

    async def _fetch(self) -> None:
        indices = range(self._fetched, min(self._fetched + FRAGMENT_WINDOW, self._label.fragments))
        if not indices:
            raise MalformedError("the reply to a call is cut short")
        try:
            fetched = await self._download([self._label.pack(index) for index in indices])
        except DistCacheError as error:
            self._loss = f"its reply was lost: {error}"
            return
        if not all(fetched):
            self._loss = "the shim no longer has its reply"
        self._buffer += b"".join(filter(None, fetched))
        self._fetched = indices.stop
