"""The state of a connection's MULTI and WATCH, and what EXEC does with it."""

from __future__ import annotations

import itertools
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from dataclasses import dataclass, field

from distcache.clients.calls.caller import Caller, concurrently
from distcache.clients.calls.commands import StoredCommand
from distcache.clients.calls.execution import AbortedError, CrossSlotError, Execution, RejectedError
from distcache.clients.proxy import resp
from distcache.core.errors import DistCacheError, OutcomeUnknownError
from distcache.core.protocol import calls
from distcache.core.protocol.calls import Call, Flag, Verdict

MAX_BYTES = resp.MAX_COMMAND_BYTES
MAX_WATCHED = 4096
QUEUED = b"+QUEUED\r\n"
_ABORTED = "Transaction discarded because of previous errors."


@dataclass(frozen=True)
class Local:
    """A command that the proxy answers by itself."""

    answer: Callable[[], bytes]


@dataclass(frozen=True)
class ClusterWide:
    """A command that takes requests of its own, and so cannot be part of an atomic step."""

    answer: Callable[[], Awaitable[bytes]]


Step = StoredCommand | Local | ClusterWide


@dataclass
class Transaction:
    """The commands since MULTI."""

    # The database of the next command, which a queued SELECT changes.
    database: int
    steps: list[Step] = field(default_factory=list)
    size: int = 0
    # Whether a command was refused, so that EXEC must run none.
    has_failed: bool = False
    # Why a server could not be asked about a command. Redis has no such cause, so EXEC names it.
    trouble: str = ""
    # Whether EXEC is to act as if a watched key had changed.
    is_aborted: bool = False

    def queue(self, step: Step, words: list[bytes]) -> bytes:
        if (
            size := self.size + resp.size_of(step.words if isinstance(step, StoredCommand) else words)
        ) > MAX_BYTES:
            return self.refuse(
                resp.error(f"the transaction has more than {MAX_BYTES} bytes, which is the limit")
            )
        if not self.has_failed:
            self.steps.append(step)
            self.size = size
        return QUEUED

    def refuse(self, error: bytes) -> bytes:
        self.steps, self.size, self.has_failed = [], 0, True
        return error


async def watch(caller: Caller, keys: Sequence[bytes]) -> dict[bytes, bytes]:
    """Have the servers of these stored keys watch them, and return each key's token."""
    tokens: dict[bytes, bytes] = {}

    async def ask(group: list[bytes]) -> None:
        reply = await caller.call(group[0], Call([[b"watch", *group]]))
        if reply.verdict is Verdict.REJECTED:
            raise RejectedError(await reply.next())
        tokens.update(zip(group, await reply.rest(), strict=False))

    async for is_retry in caller.attempts():
        left = [key for key in keys if key not in tokens]
        servers = await caller.locate(left, is_retry) if len(left) > 1 else {}
        groups: dict[object, list[bytes]] = {}
        for key in left:
            groups.setdefault(servers.get(key), []).append(key)
        await concurrently([*map(ask, groups.values())])
        if len(tokens) == len(keys):
            break
    return tokens


async def execute(
    caller: Caller, transaction: Transaction, watched: dict[bytes, bytes], protocol: int, must_be_atomic: bool
) -> AsyncIterator[bytes]:
    """Run a transaction, and then yield the reply to its EXEC in chunks."""
    if transaction.has_failed:
        yield resp.error(f"{_ABORTED} {transaction.trouble}".rstrip(), "EXECABORT")
        return
    flags = Flag.TRANSACTION | (Flag.RESP3 if protocol == 3 else Flag.NONE)
    try:
        if transaction.is_aborted:
            raise AbortedError
        if watched or must_be_atomic:
            outcomes = await _run_atomically(caller, transaction.steps, flags, [*watched.items()])
        else:
            outcomes = await _run_by_server(caller, transaction.steps, flags)
    except AbortedError:
        yield resp.null_array(protocol)
        return
    except (OutcomeUnknownError, CrossSlotError):
        raise
    except DistCacheError as error:
        yield b"-EXECABORT Transaction discarded because of: " + resp.error_reply(error)[1:]
        return
    yield b"*%d\r\n" % len(outcomes)
    for outcome in outcomes:
        if isinstance(outcome, tuple):
            async for chunk in reply_or_error(*outcome):
                yield chunk
        else:
            reply = outcome if isinstance(outcome, bytes) else outcome.answer()
            yield reply if protocol == 2 else resp.in_resp3(reply)


async def reply_or_error(execution: Execution, index: int) -> AsyncIterator[bytes]:
    """Yield a command's reply, or the error of its server. Raise if the reply breaks off."""
    has_begun = False
    try:
        async for chunk in execution.reply(index):
            has_begun = True
            yield chunk
    except DistCacheError as error:
        if has_begun:
            raise
        yield resp.error_reply(error)


# A reply, what gives it, or a command by its place in an execution.
_Outcome = bytes | Local | tuple[Execution, int]


async def _run_atomically(
    caller: Caller, steps: Sequence[Step], flags: Flag, watched: Sequence[calls.Words]
) -> list[_Outcome]:
    if any(isinstance(step, ClusterWide) for step in steps):
        raise DistCacheError("it has a command for every server, such as FLUSHDB, and so cannot be atomic")
    execution, outcomes = _execution_of(caller, steps, flags)
    if watched or any(isinstance(step, StoredCommand) for step in steps):
        await execution.run_on_one_server(watched)
    return outcomes


async def _run_by_server(caller: Caller, steps: Sequence[Step], flags: Flag) -> list[_Outcome]:
    """Run the commands between those for every server, each stretch atomically on each of its servers."""
    outcomes: list[_Outcome] = []
    for is_wide, group in itertools.groupby(steps, lambda step: isinstance(step, ClusterWide)):
        stretch = [*group]
        if is_wide:
            outcomes += [await _answer(step) for step in stretch if isinstance(step, ClusterWide)]
            continue
        execution, theirs = _execution_of(caller, stretch, flags)
        try:
            await execution.run(checks_first=True)
        except DistCacheError:
            # Once anything has been applied, only the commands' own replies can say so.
            if not outcomes:
                raise
        outcomes += theirs
    return outcomes


def _execution_of(caller: Caller, steps: Sequence[Step], flags: Flag) -> tuple[Execution, list[_Outcome]]:
    execution = Execution(caller, [step for step in steps if isinstance(step, StoredCommand)], flags)
    places = itertools.count()
    return execution, [step if isinstance(step, Local) else (execution, next(places)) for step in steps]


async def _answer(step: ClusterWide) -> bytes:
    try:
        return await step.answer()
    except DistCacheError as error:
        return resp.error_reply(error)
