"""One database of DistCache, as the source or the target of a copy."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import hiredis

from distcache.clients.calls.caller import Caller, ServerView, concurrently
from distcache.clients.calls.commands import prepare
from distcache.clients.copying.databases import (
    RESUMES,
    STAGING_PREFIX,
    Command,
    is_outage,
    key_position,
    text_of,
)
from distcache.clients.requests import Request
from distcache.core.errors import DistCacheError, InvalidRequestError, SetupError, UnavailableError
from distcache.core.protocol import wire
from distcache.core.protocol.calls import ORIGIN_BYTES, Call, Verdict

# Without calls, each key is a request of its own.
_REQUESTS_AT_ONCE = 64
_DATABASE_OF_PREFIX = {wire.database_prefix(number): number for number in range(wire.DATABASES)}


@contextmanager
def resumable() -> Iterator[None]:
    """Have any error of the cluster say that the copy can be resumed."""
    try:
        yield
    except DistCacheError as error:
        failure = UnavailableError(f"{cause_of(error)}; {RESUMES}")
        failure.write_cause = cause_of(error)
        raise failure from None


def cause_of(error: DistCacheError) -> str:
    """Return an error's message without what it says of the write's outcome or of resuming."""
    return error.write_cause or str(error)


async def takes_calls(caller: Caller) -> bool:
    """Return whether every server takes calls, without which DistCache has only strings and no scan."""
    with resumable():
        try:
            await caller.servers()
        except InvalidRequestError:
            # A shim of the first release knows no probe.
            return False
        servers = set(caller.detector.by_bucket)
        # A shim without its store cannot say what that takes.
        if outage := next((server.reason for server in servers if server.reason), ""):
            raise UnavailableError(outage)
    return all(server.takes_calls for server in servers)


async def require_scans(caller: Caller, verb: str) -> None:
    """Raise unless the cluster can list its keys, which the command `verb` needs."""
    if not await takes_calls(caller):
        raise SetupError(
            "this DistCache cannot list its keys; "
            f"{verb} needs Redis as the store of every server, and shims after 0.1.0"
        )


async def origin(caller: Caller, server: ServerView) -> bytes | None:
    """Return bytes that change when the server's shim or store restarts, or its buckets change.

    Return None if it has other buckets than `server` says.
    """
    reply = await caller.call(server.key, Call([[b"watch", server.key]], fingerprint=server.fingerprint))
    return (await reply.next())[:ORIGIN_BYTES] if reply.verdict is Verdict.DONE else None


def located(stored: bytes) -> tuple[int, bytes]:
    """Return a stored key's database, and its name there."""
    name = wire.without_database(stored)
    return _DATABASE_OF_PREFIX[stored[: len(stored) - len(name)]], name


def by_database(stored: Iterable[bytes]) -> dict[int, list[bytes]]:
    """Group stored keys by their databases, under the names that they have there."""
    groups: dict[int, list[bytes]] = {}
    for number, name in map(located, stored):
        groups.setdefault(number, []).append(name)
    return groups


class CacheDatabase:
    """Runs commands by calls or, on a cluster that takes none, commands on strings one by one."""

    bytes_at_once = 256 << 10

    def __init__(self, caller: Caller, number: int, takes_every_type: bool = True) -> None:
        self.takes_every_type = takes_every_type
        self._caller = caller
        self._number = number
        self._prefix = wire.database_prefix(number)
        # By label: the staging key of each bucket as far as found, and the names that are yet to be tried.
        self._staging: dict[bytes, tuple[dict[int, bytes], Iterator[int]]] = {}

    def validation_error(self, key: bytes, length: int) -> str | None:
        # The value is not fetched to be measured: untouched zeros stand in for it, and cost no memory.
        return wire.validation_error(key, bytes(length) if length > wire.MAX_VALUE else b"")

    def staging_key(self, key: bytes, label: bytes) -> bytes:
        """Return a name in the key's bucket. Keys can share one, since nothing interrupts a call."""
        names, numbers = self._staging.setdefault(label, ({}, itertools.count()))
        bucket = self._caller.bucket_of(self._prefix + key)
        while bucket not in names:
            name = b"%b%b:%d" % (STAGING_PREFIX, label, next(numbers))
            names.setdefault(self._caller.bucket_of(self._prefix + name), name)
        return names[bucket]

    async def run(self, commands: Sequence[Command]) -> list[Any]:
        if not commands:
            return []
        parser = hiredis.Reader()
        with resumable():
            for reply in await (self._by_calls if self.takes_every_type else self._one_by_one)(commands):
                parser.feed(reply)
            replies = [parser.gets() for _ in commands]
            for reply in replies:
                if isinstance(reply, hiredis.ReplyError) and is_outage(reply):
                    raise UnavailableError(f"a store of DistCache refuses: {text_of(reply)}")
        return replies

    async def _by_calls(self, commands: Sequence[Command]) -> list[bytes]:
        """Send each server its share in one call.

        `Execution` would do it too, but takes twice as long, since it allows for commands that span servers.
        """
        stored = [*map(self._with_prefix, commands)] if self._prefix else commands
        keys = [command[key_position(command)] for command in stored]
        replies = [b""] * len(commands)

        async def send(share: list[int]) -> None:
            reply = await self._caller.call(keys[share[0]], Call([stored[at] for at in share]))
            answers = await reply.rest()
            # A rejected call has one error, and one whose keys lie elsewhere has no replies.
            answers *= len(share) if reply.verdict is Verdict.REJECTED else 1
            for at, answer in zip(share, answers, strict=False):
                replies[at] = answer

        pending = [*range(len(commands))]
        async for is_retry in self._caller.attempts():
            servers = await self._caller.locate((keys[at] for at in pending), afresh=is_retry)
            shares = defaultdict[object, list[int]](list)
            for at in pending:
                shares[servers[keys[at]]].append(at)
            await concurrently([*map(send, shares.values())])
            if not (pending := [at for at in pending if not replies[at]]):
                break
        return replies

    def _with_prefix(self, command: Command) -> Command:
        return tuple(prepare(command, self._number).words)

    async def _one_by_one(self, commands: Sequence[Command]) -> list[bytes]:
        requests = [Request.command(self._prefix + key, [name, *rest]) for name, key, *rest in commands]
        replies = []
        for start in range(0, len(requests), _REQUESTS_AT_ONCE):
            replies += await self._caller.request(requests[start : start + _REQUESTS_AT_ONCE])
        return [reply or b"" for reply in replies]
