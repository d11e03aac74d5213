"""Turns the proxy's commands on keys into requests, and their results into a reply. It does no I/O."""

from __future__ import annotations

from distcache.clients.exchange import WINDOW
from distcache.clients.failures import series_failure
from distcache.clients.operations import Results
from distcache.clients.proxy import resp
from distcache.clients.proxy.reads import MAX_SLICE
from distcache.clients.requests import Request
from distcache.core.errors import DistCacheError, InvalidRequestError
from distcache.core.protocol import wire
from distcache.core.protocol.command_specs import Reply, arity_error
from distcache.core.protocol.command_table import TABLE
from distcache.core.protocol.wire import Op

# An MGET holds back this much of its reply, so that a failure can still take the reply's place.
MAX_WITHHELD_BYTES = 16 << 20
# The same when memory is short.
MIN_WITHHELD_BYTES = 16 << 10
# An MGET that needs several slices takes small ones, since other connections' requests queue behind each.
LONG_MGET_SLICE = 32


class BrokenReplyError(Exception):
    """A read has failed after the start of its reply was sent."""


class Gets:
    """Consecutive GETs of one connection, which are read some keys at a time."""

    def __init__(self, keys: list[bytes]) -> None:
        self.done = False
        # The bytes that it holds.
        self.size = resp.size_of(keys)
        self._keys = keys
        self._answered = 0

    def next_keys(self, most: int) -> list[bytes]:
        return self._keys[self._answered : self._answered + most]

    def take(self, replies: list[bytes], is_memory_short: bool) -> bytes:
        """Return what can be sent, given the replies for the next keys and whether memory is short."""
        self._answered += len(replies)
        self.done = self._answered == len(self._keys)
        return b"".join(replies)


class MGet(Gets):
    """An MGET, read in slices. The start of its reply is held back, so that an error can replace it."""

    def __init__(self, keys: list[bytes]) -> None:
        super().__init__(keys)
        self._keys_size = self.size
        self._withheld: list[bytes] | None = [b"*%d\r\n" % len(keys)]

    def next_keys(self, most: int) -> list[bytes]:
        return super().next_keys(most if len(self._keys) <= MAX_SLICE else min(most, LONG_MGET_SLICE))

    def take(self, replies: list[bytes], is_memory_short: bool) -> bytes:
        if error := next((reply for reply in replies if reply.startswith(b"-")), None):
            if self._withheld is None:
                raise BrokenReplyError
            self.done = True
            return error
        part = super().take(replies, is_memory_short)
        if self._withheld is None:
            return part
        self._withheld.append(part)
        self.size += len(part)
        if not self.done and self.size - self._keys_size <= (
            MIN_WITHHELD_BYTES if is_memory_short else MAX_WITHHELD_BYTES
        ):
            return b""
        withheld, self._withheld, self.size = self._withheld, None, self._keys_size
        return b"".join(withheld)


class Series:
    """A command that no run has, as one request for each key. Every key is checked before any is sent."""

    def __init__(self, name: bytes, arguments: list[bytes]) -> None:
        spec = TABLE[name]
        run = spec.keys[0]
        # The store checks the rest of the arity.
        if not arguments or len(arguments) % run.step:
            raise InvalidRequestError(arity_error(name))
        self.done = False
        self.size = resp.size_of(arguments)
        self.writes = spec.writes
        self._ended = 0
        # The keys that were there, for a command that counts them.
        self._found: int | None = None
        self._values: list[bytes] = []
        if run.step == 2 or (name == b"set" and len(arguments) == 2):
            self._op, self.keys, self._values = Op.SET, arguments[::2], arguments[1::2]
        elif spec.reply is Reply.KEY_COUNT and spec.writes:
            self._op, self.keys, self._found = Op.DELETE, arguments, 0
        else:
            counts = spec.reply is Reply.KEY_COUNT
            self.keys, self._found = (arguments, 0) if counts else (arguments[:1], None)
            self._op, _, packed = Request.command(arguments[0], [name] if counts else [name, *arguments[1:]])
            self._values = [packed] * len(self.keys)
        for key in self.keys:
            # The parser has checked the values' lengths.
            if problem := wire.validation_error(key, b""):
                raise InvalidRequestError(problem)

    def next_requests(self, most: int) -> list[Request]:
        """Return the requests to send next: one write at a time, or several reads at once."""
        end = min(len(self.keys), self._ended + (1 if self.writes else min(most, WINDOW)))
        return [self._request(position) for position in range(self._ended, end)]

    def take(self, results: Results | DistCacheError) -> bytes:
        """Take the last requests' results. Return the reply, or nothing if the command is not yet `done`."""
        if isinstance(results, DistCacheError):
            self.done, at = True, self._ended
            return resp.error_reply(series_failure(results, self._request(at), at, len(self.keys)))
        self._ended += len(results)
        self.done = self._ended == len(self.keys)
        if self._found is not None:
            self._found += results.count(b"" if self._op == Op.DELETE else resp.number(1))
        if not self.done:
            return b""
        if self._found is not None:
            return resp.number(self._found)
        return resp.OK if self._op == Op.SET else results[0] or b""

    def _request(self, position: int) -> Request:
        return Request(self._op, self.keys[position], self._values[position] if self._values else b"")
