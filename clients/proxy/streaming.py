"""Runs a command whose reply is produced by a coroutine, a piece at a time, as its connection asks."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator, Callable

from distcache.clients.calls.caller import Caller
from distcache.clients.calls.replies import CHUNK_BYTES
from distcache.clients.proxy import resp
from distcache.core.errors import DistCacheError

# Replies that are ready are held back to be sent together, but for only about this long.
_HOLD_SECONDS = 0.05


class StreamedCommand:
    """Nothing is read from the servers between two steps, so a client that does not read holds no memory.

    An empty chunk says that the chunks so far are whole replies.
    """

    def __init__(self, chunks: AsyncIterator[bytes], caller: Caller, size: int) -> None:
        self.done = False
        # Whether it has failed after the start of a reply was sent, so that the connection has to be closed.
        self.is_broken = False
        # The bytes that it holds.
        self.size = size
        self._chunks = chunks
        self._caller = caller
        self._has_sent_start = False

    def step(self, timeout: float, ended: Callable[[bytes, bool], None]) -> asyncio.Task[None]:
        """Produce the next piece. Give it to `ended`, with whether a request has gone unanswered."""
        return asyncio.create_task(self._step(timeout, ended), name="command")

    async def _step(self, timeout: float, ended: Callable[[bytes, bool], None]) -> None:
        caller, ready, size, whole = self._caller, list[bytes](), 0, 0
        caller.timeout, caller.went_unanswered, hold_until = timeout, False, caller.now() + _HOLD_SECONDS
        try:
            while size < CHUNK_BYTES:
                if (chunk := await anext(self._chunks, None)) is None:
                    self.done = True
                    break
                ready.append(chunk)
                size += len(chunk)
                if not chunk:
                    whole, self._has_sent_start = len(ready), False
                    if caller.went_unanswered or caller.now() > hold_until:
                        break
            self._has_sent_start |= whole < len(ready)
        except DistCacheError as error:
            self.done, self.is_broken = True, self._has_sent_start
            ready[whole:] = [resp.error_reply(error)]
        except Exception:
            self.done = self.is_broken = True
            ended(b"", False)
            raise
        ended(b"".join(ready), caller.went_unanswered)
