"""Decides what one connection's commands need, and carries out all but its plain reads and writes.

connection.py keeps GET, MGET and the writes of one string for itself, since those have to be fast.
"""

from __future__ import annotations

import math
from collections.abc import AsyncIterator, Awaitable, Sequence
from dataclasses import dataclass, field
from functools import partial

from distcache.clients.calls import commands
from distcache.clients.calls.caller import Caller
from distcache.clients.calls.commands import StoredCommand
from distcache.clients.calls.execution import CrossSlotError, Execution, ListsKeysError, RejectedError, check
from distcache.clients.proxy import blocking, every_server, keyed, resp, transactions
from distcache.clients.proxy.scripts import ScriptCache
from distcache.clients.proxy.session import Session
from distcache.clients.proxy.transactions import ClusterWide, Local, Step, Transaction
from distcache.core.errors import CommandError, DistCacheError, InvalidRequestError
from distcache.core.protocol.calls import Call, Flag
from distcache.core.protocol.command_specs import CommandSpec, Handling, arity_error, option
from distcache.core.protocol.command_table import spec_of

# The most consecutive commands that share a call, and the size from which one goes by itself.
MAX_RUN = 128
MAX_RUN_COMMAND_BYTES = 8 << 10
_NO_SCRIPT = resp.error("No matching script. Please use EVAL.", "NOSCRIPT")
# These take effect at once, even after MULTI.
_NEVER_QUEUED = (b"multi", b"exec", b"discard", b"watch", b"quit", b"reset")

# A whole reply in RESP2, or the work that yields one in the connection's protocol.
Answer = bytes | AsyncIterator[bytes]


@dataclass(frozen=True)
class Options:
    """What all connections of a proxy share."""

    # Whether commands such as CONFIG go to the stores.
    admin: bool = False
    # Whether a transaction that spans servers is refused.
    atomic_transactions: bool = False
    scripts: ScriptCache = field(default_factory=ScriptCache)


class Interpreter:
    """Has a connection's transaction and its watched keys."""

    def __init__(self, session: Session, caller: Caller, options: Options) -> None:
        self.transaction: Transaction | None = None
        # Whether the client may still be there. A blocking pop must take nothing for one that has gone.
        self.has_client = True
        self._session = session
        self._caller = caller
        self._options = options
        # The token of each watched key, by its stored name.
        self._watched: dict[bytes, bytes] = {}
        self._watched_size = 0
        # A refused WATCH must not leave its transaction unguarded.
        self._is_watch_refused = False

    @property
    def size(self) -> int:
        """The bytes that it holds between commands."""
        return self._watched_size + (self.transaction.size if self.transaction else 0)

    def forget(self) -> None:
        """End the transaction, if there is one, and watch no key."""
        self.transaction = None
        self._unwatch()

    def refuse(self, error: bytes) -> bytes:
        """Return the error for a command that is not accepted, which also spoils its transaction."""
        return self.transaction.refuse(error) if self.transaction else error

    def begin(self, words: list[bytes], is_last: bool) -> Answer:
        """Start on a command. `is_last` says that the client has sent no further one so far."""
        name, spec, transaction = words[0].lower(), spec_of(words), self.transaction
        if (reply := self._session.screen(name)) is not None:
            return reply
        if spec is None:
            return self.refuse(resp.unknown_command(words))
        if problem := self._problem(words, spec):
            return self.refuse(resp.error(problem))
        if name in _NEVER_QUEUED:
            return self._control(name, words)
        try:
            step = self._step(words, spec, transaction.database if transaction else self._session.database)
        except InvalidRequestError as error:
            return self.refuse(resp.error(str(error)))
        except CommandError as error:
            step = Local(partial(resp.error, str(error)))
        if transaction and is_last and isinstance(step, StoredCommand) and step.spec.writes:
            return self._once(self._queue_checked(transaction, step, words))
        if transaction:
            return transaction.queue(step, words)
        if isinstance(step, Local):
            return step.answer()
        if isinstance(step, ClusterWide):
            return self._once(step.answer())
        if (seconds := blocking.timeout_of(words, spec)) is not None:
            return blocking.poll(self._caller, step, self._flags, seconds, lambda: self.has_client)
        return self._alone(step)

    def _problem(self, words: list[bytes], spec: CommandSpec) -> str:
        """Return why a known command is refused, or nothing."""
        name = words[0].upper().decode()
        if self.transaction and name in ("SAVE", "SHUTDOWN"):
            return "Command not allowed inside a transaction"
        if spec.service is Handling.NONE:
            return f"{name} is not supported: {spec.refusal}"
        if not spec.accepts(len(words)):
            return arity_error(words[0].lower())
        if spec.service is Handling.ADMIN and not self._options.admin and not _is_function_kill(words):
            return f"this form of {name} goes to the stores only through a proxy that runs with --admin"
        if self.transaction is None and blocking.timeout_of(words, spec) == math.inf:
            return f"{name} cannot block without end, since the proxy polls for it; give it a timeout"
        return ""

    def _step(self, words: list[bytes], spec: CommandSpec, database: int) -> Step:
        name, caller, scripts = words[0].lower(), self._caller, self._options.scripts
        if name in (b"evalsha", b"evalsha_ro"):
            if (script := scripts.get(words[1])) is None:
                return Local(lambda: _NO_SCRIPT)
            return commands.prepare([name.replace(b"sha", b""), script, *words[2:]], database)
        if spec.is_script:
            scripts.add(words[1])
        if name == b"script":
            return self._script(words)
        if _is_function_kill(words):
            return ClusterWide(partial(every_server.kill, caller, name))
        if name == b"unwatch":
            return Local(self._unwatch)
        if name == b"select" and self.transaction:
            self.transaction.database = commands.database_number(words[1])
        if spec.service is Handling.KEYSPACE:
            return ClusterWide(partial(every_server.keyspace_command, caller, words, database))
        if self._options.admin and name == b"info":
            return ClusterWide(partial(self._info, words))
        is_admin = spec.service is Handling.ADMIN or (self._options.admin and name in (b"config", b"command"))
        if is_admin and not spec.key_positions(words):
            return ClusterWide(lambda: every_server.admin_command(caller, words, self._flags))
        if spec.service is Handling.PROXY and name != b"move":
            return Local(partial(self._session.answer, words))
        command = commands.prepare(words, database)
        return ClusterWide(partial(self._whole, command)) if is_admin else command

    @property
    def _flags(self) -> Flag:
        return Flag.RESP3 if self._session.protocol == 3 else Flag.NONE

    async def _once(self, reply: Awaitable[bytes]) -> AsyncIterator[bytes]:
        yield resp.in_resp3(await reply) if self._session.protocol == 3 else await reply

    async def _info(self, words: list[bytes]) -> bytes:
        return self._session.info(words[1:], await every_server.info_of_stores(self._caller, words))

    # Commands on keys.

    async def _whole(self, command: StoredCommand) -> bytes:
        return b"".join([chunk async for chunk in self._alone(command)])

    async def _alone(self, command: StoredCommand) -> AsyncIterator[bytes]:
        if await keyed.goes_key_by_key(self._caller, command):
            async for chunk in self._once(keyed.key_by_key(self._caller, command)):
                yield chunk
            return
        execution = Execution(self._caller, [command], self._flags)
        try:
            # A full Redis would fail the check of a deletion, and still runs it.
            await execution.run(checks_first=command.spec.service is Handling.SPLIT)
        except ListsKeysError:
            yield await every_server.listing_script(self._caller, command, self._flags)
            return
        async for chunk in execution.reply(0):
            yield chunk

    def as_run_member(self, words: resp.Parsed) -> StoredCommand | None:
        """Return the command if it can share a call with those around it."""
        if isinstance(words, bytes) or (spec := spec_of(words)) is None or spec.service is not Handling.CALL:
            return None
        is_short = sum(map(len, words)) + len(words) * 64 <= MAX_RUN_COMMAND_BYTES
        if spec.is_script or spec.blocks or not is_short or not spec.accepts(len(words)):
            return None
        try:
            return commands.prepare(words, self._session.database)
        except DistCacheError:
            return None

    async def run(self, members: Sequence[StoredCommand]) -> AsyncIterator[bytes]:
        """Carry out consecutive commands in their order. Those for one server share a call.

        An empty chunk marks the end of a reply.
        """
        start, alone_until = 0, 0
        while start < len(members):
            count = 1 if start < alone_until else self._caller.leading_on_one_server(members, start)
            execution = Execution(self._caller, members[start : start + count], self._flags)
            try:
                await (execution.run_on_one_server() if count > 1 else execution.run(checks_first=False))
            except DistCacheError as error:
                if count > 1 and isinstance(error, RejectedError | CrossSlotError):
                    alone_until = start + count
                    continue
                yield resp.error_reply(error) * count
            else:
                for index in range(count):
                    async for chunk in transactions.reply_or_error(execution, index):
                        yield chunk
            start += count
            yield b""

    # Scripts.

    def _script(self, words: list[bytes]) -> Step:
        scripts = self._options.scripts

        def flush() -> bytes:
            scripts.clear()
            return resp.OK

        match option(words[1]), words[2:]:
            case b"load", [script]:
                return ClusterWide(partial(self._load, script))
            case b"exists", [_, *_] as digests:
                return Local(
                    lambda: resp.array([resp.number(scripts.get(each) is not None) for each in digests])
                )
            case b"flush", modes if [*map(option, modes)] in ([], [b"sync"], [b"async"]):
                return Local(flush)
            case b"kill", []:
                return ClusterWide(partial(every_server.kill, self._caller, b"script"))
        raise CommandError(
            f"unknown subcommand or wrong number of arguments for SCRIPT {resp.quoted(words[1])}"
        )

    async def _load(self, script: bytes) -> bytes:
        """Keep a script once a store has found that it compiles."""
        call = Call([[b"script", b"load", script]])
        if not (reply := await (await self._caller.call(self._caller.any_key(), call)).next()).startswith(
            b"-"
        ):
            self._options.scripts.add(script)
        return reply

    # Transactions.

    def _control(self, name: bytes, words: list[bytes]) -> Answer:
        session, transaction, watched = self._session, self.transaction, self._watched
        if name == b"multi":
            if transaction:
                return resp.error("MULTI calls can not be nested")
            self.transaction = Transaction(session.database)
            return resp.OK
        if name == b"watch":
            return resp.error("WATCH inside MULTI is not allowed") if transaction else self._watch(words)
        if transaction is None and name in (b"exec", b"discard"):
            return resp.error(f"{name.upper().decode()} without MULTI")
        if transaction:
            transaction.is_aborted = self._is_watch_refused
        self.forget()
        if transaction and name == b"exec":
            is_strict = self._options.atomic_transactions
            return transactions.execute(self._caller, transaction, watched, session.protocol, is_strict)
        return resp.OK if name == b"discard" else session.answer(words)

    async def _queue_checked(
        self, transaction: Transaction, command: StoredCommand, words: list[bytes]
    ) -> bytes:
        """Queue a write unless its store would not, so that a client which waits learns of that now."""
        try:
            await check(self._caller, [command])
        except DistCacheError as error:
            if not isinstance(error, RejectedError):
                transaction.trouble = str(error)
            return transaction.refuse(resp.error_reply(error))
        return transaction.queue(command, words)

    async def _watch(self, words: list[bytes]) -> AsyncIterator[bytes]:
        try:
            stored = commands.prepare(words, self._session.database).keys
            keys = [key for key in dict.fromkeys(stored) if key not in self._watched]
            if len(self._watched) + len(keys) > transactions.MAX_WATCHED:
                raise InvalidRequestError(f"a connection can watch at most {transactions.MAX_WATCHED} keys")
        except DistCacheError:
            self._is_watch_refused = True
            raise
        # A client may not wait for this reply. If the WATCH fails, its keys then count as changed.
        self._watched |= dict.fromkeys(keys, b"")
        self._watched_size += 3 * resp.size_of(keys)
        if keys:
            self._watched |= await transactions.watch(self._caller, keys)
        yield resp.OK

    def _unwatch(self) -> bytes:
        self._watched, self._watched_size, self._is_watch_refused = {}, 0, False
        return resp.OK


def _is_function_kill(words: list[bytes]) -> bool:
    return len(words) == 2 and words[0].lower() == b"function" and option(words[1]) == b"kill"
