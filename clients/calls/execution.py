"""Runs commands on the servers that have their keys.

Commands whose keys all lie on one server go in one call, and are atomic. Otherwise each server gets its share
in a call of its own. MGET, MSET and the commands that count keys are split for that, and no other can be.
"""

from __future__ import annotations

from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass

from distcache.clients.calls.caller import Caller, concurrently
from distcache.clients.calls.commands import StoredCommand
from distcache.clients.calls.replies import CHUNK_BYTES, CallReply
from distcache.clients.failure_detector import Server
from distcache.core.errors import DistCacheError, OutcomeUnknownError, StoreError, UnavailableError
from distcache.core.protocol.calls import Call, Flag, Verdict, Words
from distcache.core.protocol.command_specs import Handling
from distcache.core.protocol.keys import key_text

# The longest reply that is taken as a whole, as one must be whose keys have to be renamed.
MAX_WHOLE_BYTES = 16 << 20
# A check needs only the shape of a command, so other words than keys are cut to this length.
_CHECKED_BYTES = 32
_OF_A_TRANSACTION = "The keys of this transaction, which WATCH or --atomic-transactions makes atomic,"


class CrossSlotError(DistCacheError):
    """The keys lie on several servers, and have to be used at one moment. Nothing was changed."""

    def __init__(self, what: str = "Keys in request") -> None:
        super().__init__(
            f"{what} lie on different servers; "
            "give them the same {tag}, which counts if the topology has `hash_tags: true`"
        )


class RejectedError(DistCacheError):
    """A store would not queue one of the commands, so none of that call was run."""

    def __init__(self, reply: bytes) -> None:
        super().__init__(reply[1:].rstrip().decode(errors="replace"))
        self.reply = reply


class AbortedError(DistCacheError):
    """A watched key has changed, so nothing was run."""


class ListsKeysError(DistCacheError):
    """A script lists keys, and has to be run on each server. It has changed nothing."""


@dataclass(eq=False)
class _Piece:
    """A command, or one server's share of it."""

    command: StoredCommand
    outcome: CallReply | DistCacheError | None = None
    # Its place among the commands of its call.
    place: int = 0

    async def reply(self) -> CallReply:
        """Return the call's reply, in which this piece's is the next."""
        assert isinstance(self.outcome, CallReply)
        return await self.outcome.skip_to(self.place)


class Execution:
    """`run` carries the commands out. Then `reply` is to be called for each, in their order."""

    def __init__(self, caller: Caller, commands: Sequence[StoredCommand], flags: Flag = Flag.NONE) -> None:
        self._caller = caller
        self._commands = commands
        self._flags = flags
        self._pieces = [[_Piece(command)] for command in commands]

    async def run_on_one_server(self, watched: Sequence[Words] = ()) -> None:
        """Run all commands in one step, or raise. CrossSlotError says that no server has all their keys."""
        caller, commands = self._caller, self._commands
        keys = [*(key for command in commands for key in command.keys), *(key for key, _ in watched)]
        async for is_retry in caller.attempts():
            if (
                len({*map(caller.bucket_of, keys)}) > 1
                and len({*(await caller.locate(keys, is_retry)).values()}) > 1
            ):
                if is_retry:
                    is_transaction = Flag.TRANSACTION in self._flags
                    raise CrossSlotError(_OF_A_TRANSACTION) if is_transaction else CrossSlotError
                continue
            call = Call([command.words for command in commands], self._flags, watched)
            if (
                reply := await _carried_out(await caller.call(keys[0] if keys else caller.any_key(), call))
            ) is not None:
                for place, (piece,) in enumerate(self._pieces):
                    piece.outcome, piece.place = reply, place
                return

    async def run(self, checks_first: bool) -> None:
        """Run each server's share in one step. Raise if that has changed nothing on any server.

        With `checks_first`, several servers run nothing unless each would queue its commands.
        """
        try:
            async for is_retry in self._caller.attempts():
                if not (shares := await self._shares(is_retry)):
                    break
                if checks_first and len(shares) > 1 and not await self._check(shares):
                    continue
                checks_first = False
                await concurrently([self._run_share(share) for share in shares])
                if all(piece.outcome is not None for share in shares for piece in share):
                    break
        except DistCacheError as error:
            for piece in self._unsent():
                piece.outcome = error
        outcomes = [piece.outcome for pieces in self._pieces for piece in pieces]
        if errors := [outcome for outcome in outcomes if isinstance(outcome, DistCacheError)]:
            is_unknown = any(isinstance(error, OutcomeUnknownError) for error in errors)
            if len(errors) == len(outcomes) and (not is_unknown or len(set(errors)) == 1):
                raise errors[0]

    def _unsent(self) -> list[_Piece]:
        return [piece for pieces in self._pieces for piece in pieces if piece.outcome is None]

    async def _shares(self, afresh: bool) -> list[list[_Piece]]:
        """Split the pieces that have yet to run as their servers require, and return them by server."""
        keys = [key for piece in self._unsent() for key in piece.command.keys]
        if len({*map(self._caller.bucket_of, keys)}) <= 1:
            return [self._unsent()] if self._unsent() else []
        servers = await self._caller.locate(keys, afresh)

        def spans(piece: _Piece) -> bool:
            return piece.outcome is None and len({*map(servers.__getitem__, piece.command.keys)}) > 1

        if any(spans(piece) and not piece.command.is_splittable for piece in self._unsent()):
            if afresh:
                raise CrossSlotError
            return await self._shares(afresh=True)
        for pieces in self._pieces:
            pieces[:] = [
                part
                for piece in pieces
                for part in (
                    map(_Piece, piece.command.split(servers.__getitem__)) if spans(piece) else [piece]
                )
            ]
        shares: dict[Server, list[_Piece]] = {}
        for piece in self._unsent():
            shares.setdefault(servers[(piece.command.keys or keys)[0]], []).append(piece)
        if len(shares) > 1 and (outage := self._caller.detector.outage(keys)):
            raise UnavailableError(
                f"{outage}; the write was not applied to any key" if self._writes else outage
            )
        return [*shares.values()]

    @property
    def _writes(self) -> bool:
        return any(command.spec.writes for command in self._commands)

    async def _check(self, shares: list[list[_Piece]]) -> bool:
        """Raise unless each server would queue its commands. Return False if keys have moved."""
        checks = ([piece.command for piece in share] for share in shares)
        try:
            return not self._writes or all(await concurrently([check(self._caller, each) for each in checks]))
        except RejectedError:
            raise
        except DistCacheError as error:
            raise UnavailableError(f"{error}; the write was not applied to any key") from None

    async def _run_share(self, share: list[_Piece]) -> None:
        outcome: CallReply | DistCacheError | None
        try:
            commands = [piece.command for piece in share]
            call = Call([command.words for command in commands], self._flags)
            outcome = await _carried_out(await self._caller.call(_key_of(self._caller, commands), call))
        except DistCacheError as error:
            outcome = error
        for place, piece in enumerate(share):
            piece.outcome, piece.place = outcome, place

    async def reply(self, index: int) -> AsyncIterator[bytes]:
        """Yield a command's reply in chunks. Raise before the first if its server has failed."""
        command, pieces = self._commands[index], self._pieces[index]
        if failed := [piece for piece in pieces if not isinstance(piece.outcome, CallReply)]:
            raise _failure(command, failed, len(pieces))
        if len(pieces) == 1:
            async for chunk in _chunks(self._caller, command, await pieces[0].reply()):
                yield chunk
        elif command.has_value_for_each_key:
            yield b"*%d\r\n" % len(pieces)
            for piece in pieces:
                header = b"*1\r\n"
                async for chunk in (await piece.reply()).chunks():
                    yield chunk.removeprefix(header)
                    header = b""
        else:
            yield merged([await (await piece.reply()).next() for piece in pieces])

    async def replies(self) -> list[bytes]:
        """Return all replies as a whole, or raise the first failure."""
        return [await self._whole(index) for index in range(len(self._commands))]

    async def _whole(self, index: int) -> bytes:
        return b"".join([chunk async for chunk in self.reply(index)])


async def check(caller: Caller, commands: Sequence[StoredCommand]) -> bool:
    """Raise RejectedError unless a store would queue the commands. Return False if keys lie elsewhere."""
    call = Call([*map(_shortened, commands)], Flag.CHECK)
    return await _carried_out(await caller.call(_key_of(caller, commands), call)) is not None


def _key_of(caller: Caller, commands: Sequence[StoredCommand]) -> bytes:
    keys = [command.keys[0] for command in commands if command.keys]
    return keys[0] if keys else caller.any_key()


def merged(replies: Sequence[bytes]) -> bytes:
    """Return one reply for those of several servers: an error, the sum of numbers, or else the first."""
    if all(reply.startswith(b":") for reply in replies):
        return b":%d\r\n" % sum(int(reply[1:]) for reply in replies)
    return next((reply for reply in replies if reply.startswith(b"-")), replies[0])


async def _carried_out(reply: CallReply) -> CallReply | None:
    """Return the reply of a call that was carried out, or None if its keys lie elsewhere."""
    match reply.verdict:
        case Verdict.REJECTED:
            raise RejectedError(await reply.next())
        case Verdict.ABORTED:
            raise AbortedError
        case Verdict.LISTS_KEYS:
            raise ListsKeysError
    return reply if reply.verdict is Verdict.DONE else None


def _shortened(command: StoredCommand) -> Words:
    keys = set(command.keys) if command.spec.patterns is None else set(command.words)
    return [word if word in keys else word[:_CHECKED_BYTES] for word in command.words]


async def _chunks(caller: Caller, command: StoredCommand, reply: CallReply) -> AsyncIterator[bytes]:
    if reply.lengths[0] <= CHUNK_BYTES:
        yield command.for_client(await reply.next())
    elif command.names_stored_keys and reply.lengths[0] <= MAX_WHOLE_BYTES:
        async with caller.gathering:
            whole = command.for_client(await reply.next())
        yield whole
    elif command.names_stored_keys:
        text = f"the command was run, but in this database its reply may have only {MAX_WHOLE_BYTES} bytes"
        raise StoreError(f"{text}; give it a COUNT")
    else:
        async for chunk in reply.chunks():
            yield chunk


def _failure(command: StoredCommand, failed: list[_Piece], count: int) -> DistCacheError:
    """Return the error of a command, which says for a split write which of its keys are affected."""
    errors = [piece.outcome for piece in failed if isinstance(piece.outcome, DistCacheError)]
    is_unknown = any(isinstance(error, OutcomeUnknownError) for error in errors)
    if count == 1 or not command.spec.writes or (len(failed) == count and not is_unknown):
        return errors[0]
    keys = [key.removeprefix(command.prefix) for piece in failed for key in piece.command.keys]
    verb = "written" if command.spec.service is Handling.SPLIT else "deleted"
    return OutcomeUnknownError(
        f"stopped part of the way: {len(keys)} of {len(command.keys)} keys, "
        f"such as '{key_text(keys[0][:64])}', "
        f"{'may or may not have been' if is_unknown else 'were not'} {verb}"
        f"{', and the others were' if len(failed) < count else ''}. "
        f"The cause: {errors[0].write_cause or errors[0]}"
    )
