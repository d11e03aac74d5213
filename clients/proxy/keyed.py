"""Turns the proxy's commands on strings into a request for each key, which every store and release takes."""

from __future__ import annotations

from distcache.clients.calls.caller import Caller
from distcache.clients.calls.commands import StoredCommand
from distcache.clients.exchange import WINDOW
from distcache.clients.failures import series_failure
from distcache.clients.operations import Results
from distcache.clients.proxy import resp
from distcache.clients.proxy.reads import MAX_SLICE
from distcache.clients.requests import Request
from distcache.core.errors import DistCacheError, InvalidRequestError, UnavailableError
from distcache.core.protocol.command_specs import Handling, Reply, arity_error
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

    def adapt(self, replies: list[bytes]) -> list[bytes]:
        """Return what the command makes of the replies to GETs."""
        return replies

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

    def adapt(self, replies: list[bytes]) -> list[bytes]:
        return [resp.NULL if reply.startswith(b"-WRONGTYPE ") else reply for reply in replies]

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


async def goes_key_by_key(caller: Caller, command: StoredCommand) -> bool:
    """Return whether a command needs no call, or has several strings of which some server takes none."""
    if command.spec.service is Handling.CALL or command.spec.service is Handling.ADMIN:
        return False
    if len(command.keys) == 1 or not command.is_splittable:
        return True
    try:
        servers = await caller.locate(command.keys)
    except InvalidRequestError:
        # A shim of the first release knows no probe.
        return True
    except DistCacheError as error:
        if command.spec.writes:
            raise UnavailableError(f"{error}; the write was not applied to any key") from None
        raise
    return not all(server.takes_calls for server in servers.values())


async def key_by_key(caller: Caller, command: StoredCommand) -> bytes:
    """Return the reply in RESP2, from one request for each key: writes in turn, and reads side by side."""
    spec, requests, results = command.spec, _requests_of(command), Results()
    if spec.writes and len(requests) > 1 and (outage := caller.detector.outage(command.keys)):
        raise UnavailableError(f"{outage}; the write was not applied to any key")
    step = 1 if spec.writes else WINDOW
    for start in range(0, len(requests), step):
        try:
            results += await caller.request(requests[start : start + step])
        except DistCacheError as error:
            return resp.error_reply(series_failure(error, requests[start], start, len(requests)))
    if spec.reply is Reply.KEY_COUNT:
        return resp.number(results.count(b"" if spec.writes else resp.number(1)))
    return resp.OK if requests[0].op == Op.SET else results[0] or b""


def _requests_of(command: StoredCommand) -> list[Request]:
    spec, name, arguments = command.spec, command.words[0].lower(), command.words[1:]
    if len(arguments) % spec.keys[0].step:
        raise InvalidRequestError(arity_error(name))
    if spec.keys[0].step == 2 or (name == b"set" and len(arguments) == 2):
        return [Request(Op.SET, *pair) for pair in zip(arguments[::2], arguments[1::2], strict=True)]
    if spec.reply is not Reply.KEY_COUNT:
        return [Request.command(arguments[0], [name, *arguments[1:]])]
    return [Request(Op.DELETE, key) if spec.writes else Request.command(key, [name]) for key in arguments]
