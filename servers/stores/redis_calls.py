"""Turns a call into commands for Redis, and their replies into its result. No I/O.

Redis runs the client's commands itself, and not from Lua, which would change their replies. To apply a write
at most once, they form a transaction that begin_call.lua can call off:

    WATCH guard, EVAL begin_call, MULTI, the commands, EXEC
"""

from __future__ import annotations

from typing import Any, NamedTuple

import hiredis

from distcache.core.errors import Refusal, StoreKind
from distcache.core.protocol import calls, resp_frames, wire
from distcache.core.protocol.calls import Flag, Verdict, Words
from distcache.core.protocol.command_table import is_script, spec_of
from distcache.core.protocol.wire import Op, Status
from distcache.servers.stores import records, redis_scripts
from distcache.servers.stores.base import CallRequest, DetailedResult, StoreResult
from distcache.servers.stores.raw_replies import RawReplies
from distcache.servers.watches import STAMP_BYTES

# A connection on which Redis accepts these can carry calls.
TRIAL: tuple[tuple[Any, ...], ...] = (
    ("HELLO", 2),
    ("EVAL", "return 1", 0),
    ("WATCH", records.GUARD),
    ("MULTI",),
    ("EXEC",),
)
_TAKE_WRITTEN = (b"SPOP", records.WRITTEN, 2**31 - 1)
_MAX_RECORDED = 4096
_NOT_RUN = (b"*-1\r\n", b"_\r\n")


class _Sent(NamedTuple):
    """A call at Redis, and what was put around its commands."""

    request: CallRequest
    greets: bool
    is_guarded: bool
    # The number of commands between MULTI and EXEC, or None if there is no transaction.
    queued: int | None
    takes_written: bool


class RedisCalls:
    """Has the state of one connection."""

    def __init__(self) -> None:
        self._protocol = 2
        # The calls that the guard has recorded and a full Redis would not queue. Such a Redis still runs a
        # deletion by itself, so the client's next attempt goes without a transaction.
        self._recorded: set[tuple[int, int]] = set()

    def pack(self, request: CallRequest) -> tuple[RawReplies, bytes]:
        """Return the tag for a call, and what to send."""
        call = request.call
        protocol = 3 if Flag.RESP3 in call.flags else 2
        greeting = [(b"HELLO", protocol)] if protocol != self._protocol else []
        self._protocol = protocol
        is_write = request.op == Op.CALL and not request.is_admin
        is_guarded = is_write and (request.client, request.sequence) not in self._recorded
        self._recorded.discard((request.client, request.sequence))
        takes_written = is_write and request.has_script
        commands = [_in_store(request, words) for words in call.commands] + [_TAKE_WRITTEN] * takes_written
        queued = None
        # Even a call without commands needs a reply from Redis, which keeps the results in order.
        needs_multi = is_guarded or not commands or call.flags & (Flag.TRANSACTION | Flag.CHECK)
        if needs_multi or any(map(_blocks, call.commands)):
            queued = len(commands)
            commands = [(b"MULTI",), *commands, (b"DISCARD" if Flag.CHECK in call.flags else b"EXEC",)]
        commands = [*greeting, *(_guard(request) if is_guarded else ()), *commands]
        sent = _Sent(request, bool(greeting), is_guarded, queued, takes_written)
        return RawReplies(sent, len(commands), queued is not None), b"".join(
            map(hiredis.pack_command, commands)
        )

    def result(self, raw: RawReplies) -> StoreResult:
        """Return the result of a call whose replies have all come."""
        sent, replies = _sent(raw), raw.replies
        if sent.greets and replies.pop(0).startswith(b"-"):
            # The next call says HELLO again.
            self._protocol = 0
        verdict = b"new"
        if sent.is_guarded:
            (_, begun), replies = replies[:2], replies[2:]
            verdict = resp_frames.parse(begun)
        if sent.queued is None:
            return _done(sent, replies)
        errors = [reply for reply in replies[: sent.queued + 2] if reply.startswith(b"-")]
        if verdict == b"repeat":
            return records.MAYBE_APPLIED
        if not errors and replies[sent.queued + 1] not in _NOT_RUN:
            return _done(sent, replies[sent.queued + 2 :])
        if verdict == b"changed":
            return StoreResult(Status.OK, calls.pack_reply(Verdict.ABORTED))
        if verdict != b"new":
            return StoreResult.refused(StoreKind.REDIS, str(verdict).encode())
        return self._rejected(sent, errors[0] if errors else b"-ERR Redis has discarded the transaction\r\n")

    def _rejected(self, sent: _Sent, error: bytes) -> StoreResult:
        request, call = sent.request, sent.request.call
        can_go_alone = call.is_one_command and not _blocks(call.commands[0])
        if sent.is_guarded and can_go_alone and is_out_of_memory(error):
            if len(self._recorded) >= _MAX_RECORDED:
                self._recorded.clear()
            self._recorded.add((request.client, request.sequence))
            return StoreResult(Status.RETRY, b"Redis is at maxmemory")
        return StoreResult(Status.OK, calls.pack_reply(Verdict.REJECTED, [error]))


def request_of(raw: RawReplies) -> CallRequest:
    return _sent(raw).request


def is_out_of_memory(reply: bytes) -> bool:
    return reply.startswith(b"-") and Refusal(StoreKind.REDIS, reply[1:]).code == "OOM"


def _sent(raw: RawReplies) -> _Sent:
    assert isinstance(raw.tag, _Sent)
    return raw.tag


def _blocks(words: Words) -> bool:
    """Return whether the command could hold up the connection, which it does not within a transaction."""
    return (spec := spec_of(words)) is not None and spec.blocks


def _guard(request: CallRequest) -> list[tuple[Any, ...]]:
    watched = request.call.watched
    keys = [records.of_client(request.client), records.GUARD, *(key for key, _ in watched)]
    arguments = [request.sequence, int(request.status), *(token[STAMP_BYTES:] for _, token in watched)]
    return [(b"WATCH", records.GUARD), (b"EVAL", redis_scripts.BEGIN_CALL, len(keys), *keys, *arguments)]


def _in_store(request: CallRequest, words: Words) -> tuple[Any, ...]:
    """Return a client's command as Redis gets it."""
    if is_script(words):
        prefix = wire.database_prefix(int(words[-1]))
        return words[0], redis_scripts.with_prelude(words[1]), *words[2:-1], prefix, request.scope.value
    if request.stamp:
        return b"EVAL", redis_scripts.WATCH, len(words) - 1, *words[1:]
    return tuple(words)


def _done(sent: _Sent, replies: list[bytes]) -> StoreResult:
    request, commands = sent.request, sent.request.call.commands
    if request.declined:
        return StoreResult(Status.OK, request.declined)
    if request.stamp:
        if replies[0].startswith(b"-"):
            return StoreResult(Status.OK, calls.pack_reply(Verdict.REJECTED, replies))
        replies = [request.stamp + summary for summary in resp_frames.parse(replies[0])]
    written = resp_frames.parse(replies.pop()) if sent.takes_written else []
    written = [*written] if isinstance(written, list | set) else []
    if request.has_script:
        replies = [_with_own_digest(*pair) for pair in zip(commands, replies, strict=False)]
    if request.has_script and request.call.is_one_command:
        has_failed_to_list = replies[0].startswith(b"-") and redis_scripts.CANNOT_LIST in replies[0]
        if has_failed_to_list or records.LISTS_KEYS in written:
            return StoreResult(Status.OK, calls.pack_reply(Verdict.LISTS_KEYS))
    written = [key for key in written if key != records.LISTS_KEYS]
    if not written:
        return StoreResult(Status.OK, calls.pack_reply(Verdict.DONE, replies))
    result = DetailedResult(Status.OK, calls.pack_reply(Verdict.DONE, replies))
    result.undeclared = written
    return result


def _with_own_digest(words: Words, reply: bytes) -> bytes:
    """Have a script's error name the script as the client knows it, without the prelude."""
    if not reply.startswith(b"-") or not is_script(words):
        return reply
    return reply.replace(
        redis_scripts.sha1(redis_scripts.with_prelude(words[1])), redis_scripts.sha1(words[1])
    )
