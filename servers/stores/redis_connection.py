"""A pipelined connection to Redis.

That of redis-py takes a reply at a time, which is several times slower.
"""

from __future__ import annotations

import asyncio
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import hiredis

from distcache.core.errors import Refusal, StoreKind
from distcache.core.protocol.wire import Status
from distcache.servers.stores.raw_replies import RawReplies

# A Redis that owes a reply and sends none for this long counts as lost.
TIMEOUT = 2.0
# The exceptions that a lost connection raises.
LOST = (OSError, asyncio.TimeoutError)
_READ_BYTES = 64 << 10


class RefusedCommandError(ConnectionError):
    """Redis answers, but refuses a command without which the connection is of no use."""


@dataclass(frozen=True)
class Failure:
    """Stands in for the reply to a command that Redis refused, or that it could not be asked."""

    status: Status
    reason: str
    # The first word of Redis's error, such as OOM. It is empty if the failure is not Redis's reply.
    code: str = ""


# Pairs of a request's tag and Redis's reply or a Failure.
Replies = Iterable[tuple[Any, Any]]


class Connection(asyncio.BufferedProtocol):
    """Sends commands, each with a tag, and matches the replies to them.

    A tag that is a future gets its reply as its result. The other tags go to `answered` with their replies.
    A `RawReplies` stands for several commands, and is its own reply.
    """

    transport: asyncio.Transport

    def __init__(self, answered: Callable[[Replies], None]) -> None:
        self.unanswered: deque[Any] = deque()
        # If set, it gets the keys of each of CLIENT TRACKING's messages, or None for all keys.
        self.on_invalidation: Callable[[list[bytes] | None], None] | None = None
        self._answered = answered
        # How many of the unanswered tags are `RawReplies`.
        self._raw_tags = 0
        self._is_open = False
        self._ended: asyncio.Future[BaseException] = asyncio.get_running_loop().create_future()
        # Its stubs want the error to be an exception, and the data to be bytes.
        reader: Any = hiredis.Reader
        self._reader = reader(protocolError=ConnectionResetError, replyError=_refusal)
        # A view, since asyncio's TLS layer writes into slices of it, and a slice of a bytearray is a copy.
        self._buffer = memoryview(bytearray(_READ_BYTES))
        self._reads = 0

    def send(self, tags: Iterable[Any], packed: bytes, raw_tags: int = 0) -> None:
        """Send commands that are packed in RESP, one for each tag. So many of the tags are `RawReplies`."""
        self._raw_tags += raw_tags
        self.unanswered.extend(tags)
        self.transport.write(packed)

    async def ask(self, commands: Sequence[tuple[Any, ...]]) -> list[Any]:
        """Send the commands at once, and return their replies. Raises one of LOST."""
        answers = [asyncio.get_running_loop().create_future() for _ in commands]
        self.send(answers, b"".join(map(hiredis.pack_command, commands)))
        await asyncio.wait([answers[-1], self._ended], timeout=TIMEOUT, return_when=asyncio.FIRST_COMPLETED)
        if not answers[-1].done():
            raise self._ended.result() if self._ended.done() else asyncio.TimeoutError
        return [answer.result() for answer in answers]

    async def require(self, *words: Any) -> Any:
        """Return the reply to one command, or raise if that is an error."""
        (reply,) = await self.ask([words])
        if isinstance(reply, Failure):
            # Redis 5 and older quote the arguments of a command that they do not know.
            reason = reply.reason.partition(", with args")[0]
            raise RefusedCommandError(
                f"it refuses {words[0]}: {reason}; see what docs/stores.md asks of a Redis, "
                "and name a Sentinel by redis+sentinel://"
            )
        return reply

    async def watch(self) -> None:
        """Raise once the connection is lost, or Redis has owed a reply and said nothing for too long."""
        while not self._ended.done():
            was_waiting, reads = bool(self.unanswered), self._reads
            await asyncio.wait([self._ended], timeout=TIMEOUT)
            if was_waiting and reads == self._reads:
                self.close(asyncio.TimeoutError())
        raise self._ended.result()

    async def until_lost(self) -> None:
        """Raise once the connection is lost. It is enough for a user of `ask`, which has its own deadline."""
        await self.closed()
        raise self._ended.result()

    async def closed(self, seconds: float | None = None) -> bool:
        """Wait until the connection is lost, or for so many seconds. Return whether it is lost."""
        await asyncio.wait([self._ended], timeout=seconds)
        return self._ended.done()

    def close(self, cause: BaseException) -> None:
        if self._is_open:
            self._is_open = False
            self.transport.abort()
        if not self._ended.done():
            self._ended.set_result(cause)

    def connection_made(self, transport: Any) -> None:
        self.transport, self._is_open = transport, True

    def connection_lost(self, exc: Exception | None) -> None:
        self.close(ConnectionResetError(str(exc or "the connection was closed")))

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._buffer

    def buffer_updated(self, nbytes: int) -> None:
        self._reads += 1
        try:
            if self._raw_tags:
                deliver(self._read_mixed(bytes(self._buffer[:nbytes])), self._answered)
                return
            self._reader.feed(self._buffer, 0, nbytes)
            next_reply, next_tag, replies = self._reader.gets, self.unanswered.popleft, []
            while (reply := next_reply()) is not False:
                if self.on_invalidation is not None and isinstance(reply, list) and reply[0] == b"invalidate":
                    self.on_invalidation(reply[1])
                else:
                    replies.append(reply)
            if len(replies) > len(self.unanswered):
                # This is how Redis turns a client away, when it has too many or is in protected mode.
                raise ConnectionResetError(getattr(replies[-1], "reason", "it sent a reply unasked"))
            deliver([(next_tag(), reply) for reply in replies], self._answered)
        except Exception as error:
            self.close(error)

    def _read_mixed(self, data: bytes) -> Replies:
        """Read replies of which some are raw. hiredis gets a line at a time, so that it never reads ahead."""
        replies, at = list[tuple[Any, Any]](), 0
        while at < len(data):
            if not self.unanswered:
                raise ConnectionResetError("it sent a reply unasked")
            if type(tag := self.unanswered[0]) is RawReplies:
                if (rest := tag.feed(data[at:])) is None:
                    break
                at = len(data) - len(rest)
                self._raw_tags -= 1
                replies.append((self.unanswered.popleft(), tag))
                continue
            start, at = at, data.find(b"\n", at) + 1 or len(data)
            self._reader.feed(data, start, at - start)
            if (reply := self._reader.gets()) is not False:
                replies.append((self.unanswered.popleft(), reply))
        return replies


def deliver(replies: Replies, answered: Callable[[Replies], None]) -> None:
    """Resolve the tags that are futures, and pass the other replies to `answered`."""
    others = []
    for pair in replies:
        if type(tag := pair[0]) is not asyncio.Future:
            others.append(pair)
        elif not tag.done():
            tag.set_result(pair[1])
    if others:
        answered(others)


def _refusal(text: str) -> Failure:
    code = Refusal(StoreKind.REDIS, text.encode()).code
    if code in ("NOSCRIPT", "LOADING"):
        raise ConnectionResetError(text)
    return Failure(Status.STORE_ERROR, text, code)
