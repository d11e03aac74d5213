"""Serves calls, which carry any Redis commands for this server's keys. No I/O.

A call on one key goes through coherence as any request does. One on several keys must be seen to happen at
one moment, which copies that change one after another would spoil. So its cached keys are suspended: their
copies are invalidated before the call goes to the store, and filled again once it is answered. A script is
treated in the same way. It may turn out to have used further keys, which are suspended afterwards.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from distcache.core.protocol import calls, wire
from distcache.core.protocol.calls import Call, Flag, Verdict
from distcache.core.protocol.keys import BUCKETS, server_bucket
from distcache.core.protocol.wire import Op, Packet, Status
from distcache.servers import call_rules
from distcache.servers.coherence.base import SILENT_SWITCH, Coherence
from distcache.servers.coherence.store_first import STUCK_SECONDS
from distcache.servers.responder import Barrier, Responder
from distcache.servers.stores import records
from distcache.servers.stores.base import (
    CallRequest,
    Command,
    DetailedResult,
    Fill,
    Repeat,
    Scope,
    StoreResult,
    keys_of,
)
from distcache.servers.watches import Watches

if TYPE_CHECKING:
    from distcache.servers.shim import Shim

# The most calls that may wait for invalidations. One counts once more for each 16 KiB of its value.
MAX_WAITING = 4096
CALL_OPS = frozenset((Op.CALL, Op.READ_CALL))
_ELSEWHERE, _ABORTED = calls.pack_reply(Verdict.ELSEWHERE), calls.pack_reply(Verdict.ABORTED)


@dataclass
class _Work:
    """An accepted call, and the keys whose copies have to be invalid for it."""

    request: CallRequest
    # By digest: each key, and whether the call may write it.
    keys: dict[bytes, tuple[bytes, bool]]
    coherence: Coherence[Any]
    began: float
    suspended: list[bytes] = field(default_factory=list)
    # It is set if the call has been carried out, and only its reply waits.
    result: StoreResult | None = None
    # It is set if the call has written cached keys that it had not declared.
    barrier: Barrier | None = None

    def suspend_and_check(self, now: float) -> bool:
        """Suspend the keys that need it by now, and return whether all their copies are invalid."""
        directory = self.coherence.directory
        for digest in sorted((self.keys.keys() & directory.keys()).difference(self.suspended)):
            key, is_written = self.keys[digest]
            if is_written or digest in self.coherence.behind_store:
                self.suspended.append(digest)
                self.coherence.suspend(directory[digest], key, now)
        return all(directory[digest].is_invalid for digest in self.suspended if digest in directory)

    def end(self) -> None:
        for digest in self.suspended:
            self.coherence.resume(digest)


class Calls:
    """The shim has checked that it serves the key in a request's header. This checks the rest."""

    def __init__(self, shim: Shim, responder: Responder, wall: Callable[[], float]) -> None:
        # Why the store cannot carry out calls, or nothing if it can.
        self.problem = ""
        self.allows_admin = False
        self.waiting: list[_Work] = []
        self._shim = shim
        self._responder = responder
        self._wall = wall
        # The calls at the store that have suspended keys, by the request's `id`.
        self._sent: dict[int, _Work] = {}
        # The `id` of each call at the store that may report undeclared writes.
        self._unreported: set[int] = set()
        self._is_watch_waiting = False
        self._origins = itertools.count()
        self._watch_epoch = (shim.ownership.served, 0)
        self._watches = self._new_watches()
        self._fingerprint = (frozenset[int](), 0)

    def serve(self, packet: Packet, now: float) -> None:
        shim, out = self._shim, self._shim.out
        try:
            call = calls.unpack(packet.value)
            problem = call_rules.validation_error(call, packet.op)
        except wire.MalformedError as error:
            problem = str(error)
        if problem:
            return out.refuse(packet, Status.INVALID, problem)
        is_admin = bool(call.commands) and call_rules.is_admin(call.commands[0])
        if problem := self.problem or (call_rules.NO_ADMIN if is_admin and not self.allows_admin else ""):
            text = f"{shim.name} cannot run {call_rules.name_of(call)}: {problem}"
            return out.refuse(packet, Status.STORE_ERROR, text)
        request = CallRequest(*packet)
        read, request.written = call.read_and_written()
        request.call, request.is_admin = call, is_admin
        keys = {shim.digest_of(key): (key, False) for key in read}
        keys |= {shim.digest_of(key): (key, True) for key in request.written}
        self._responder.awaited.add((request.client, request.sequence))
        out.counters["calls"] += 1
        out.counters["reads" if request.op == Op.READ_CALL else "writes"] += 1
        for digest, (_, is_written) in keys.items():
            if is_written:
                shim.usage.note(digest, False)
        if is_admin and request.status != Repeat.NO:
            # The store keeps no record of these.
            return shim.answer(request, records.MAYBE_APPLIED, now)
        return self._start(_Work(request, keys, shim.coherence, now), now)

    def interrupt(self, request: Packet) -> None:
        """Accept an INTERRUPT, even while a script makes the store count as lost."""
        out, identity = self._shim.out, (request.client, request.sequence)
        if request.value not in (b"script", b"function"):
            out.refuse(request, Status.INVALID, "only a script or a function can be interrupted")
        elif len(self._responder.awaited) >= 2 * MAX_WAITING:
            out.shed(request, f"{self._shim.name}: the store is overloaded")
        elif identity not in self._responder.awaited:
            self._responder.awaited.add(identity)
            out.interrupts.append(request)

    def _start(self, work: _Work, now: float) -> None:
        request, directory = work.request, work.coherence.directory
        if not self._admit(work, now):
            return
        is_ordinary = len(work.keys) == 1 and not request.has_script and not request.call.watched
        if is_ordinary and (cached := directory.get(*work.keys)):
            if cached.key is None:
                work.coherence.learn_key(cached, work.keys[cached.digest][0])
            work.coherence.submit(cached, request, now)
        elif work.suspend_and_check(now) and self._has_turn(request):
            self._send(work)
        elif sum(1 + (len(each.request.value) >> 14) for each in self.waiting) >= MAX_WAITING:
            self._shim.out.counters["shed_requests"] += 1
            self._refuse(work, "too many requests are waiting for the switches or for scripts")
        else:
            self.waiting.append(work)

    def _admit(self, work: _Work, now: float) -> bool:
        """Return whether the commands can be run here and now. If not, the request has been dealt with."""
        shim, request, call = self._shim, work.request, work.request.call
        ownership, buckets = shim.ownership, set(map(server_bucket, work.keys))
        request.scope = self._scope(call)
        if not buckets <= ownership.owned or call.fingerprint not in (0, self._own_fingerprint()):
            self._decline(work, _ELSEWHERE, now)
        elif not (ownership.owned if call.fingerprint else buckets) <= ownership.served or (
            request.scope is Scope.LISTED and shim.config and (shim.config.migration or shim.config.incoming)
        ):
            self._refuse(work, f"{shim.name}: keys are moving between servers")
        elif (
            shim.purges.pending
            and (request.may_read_undeclared or any(map(shim.purges.hold_back_reads, work.keys)))
            and shim.write_problem(now)
        ):
            self._refuse(work, f"{shim.name}: {shim.write_problem(now)}")
        elif call_rules.has_foreign_pattern(call, request.scope):
            self._decline(work, calls.pack_reply(Verdict.REJECTED, [call_rules.FOREIGN_PATTERN]), now)
        else:
            return True
        return False

    def _has_turn(self, request: CallRequest) -> bool:
        """Keep a watched call back until it is known what the scripts before it have written.

        Further scripts wait behind it, or it might never go.
        """
        if request.call.watched and self._unreported:
            self._is_watch_waiting = True
            return False
        return not (self._is_watch_waiting and request.may_write_undeclared)

    def _scope(self, call: Call) -> Scope:
        shim = self._shim
        if Flag.EACH_SERVER in call.flags:
            return Scope.LISTED
        if len(shim.ownership.served) == BUCKETS and shim.migration is None:
            return Scope.ALL
        return Scope.TAGS if shim.hash_tags else Scope.DECLARED

    def _own_fingerprint(self) -> int:
        if self._fingerprint[0] is not (owned := self._shim.ownership.owned):
            self._fingerprint = owned, calls.fingerprint_of(owned)
        return self._fingerprint[1]

    def _send(self, work: _Work) -> None:
        if work.suspended:
            self._sent[id(work.request)] = work
        if work.request.may_write_undeclared:
            self._unreported.add(id(work.request))
        self._shim.out.commands.append(work.request)

    def _decline(self, work: _Work, reply: bytes, now: float) -> None:
        """Answer with a verdict, and run no command. The store still sees a write, which may be a repeat."""
        work.end()
        if work.request.op == Op.READ_CALL or work.request.is_admin:
            self._shim.answer(work.request, StoreResult(Status.OK, reply), now)
        else:
            work.request.decline(reply)
            self._shim.out.commands.append(work.request)

    def _refuse(self, work: _Work, reason: str) -> None:
        work.end()
        if work.barrier is not None:
            self._responder.abandon_barrier(work.barrier, reason)
        if work.result is None:
            self._responder.refuse(work.request, Status.RETRY, reason)
        else:
            self._responder.give_up(work.request, reason)

    def advance(self, now: float) -> None:
        """Go on with the calls whose invalidations have ended, and give up on those that are stuck."""
        waiting, self.waiting, self._is_watch_waiting = self.waiting, [], False
        for work in waiting:
            if work.coherence is not self._shim.coherence:
                self._refuse(work, "the switches are being emptied")
            elif not work.suspend_and_check(now):
                if now - work.began > STUCK_SECONDS:
                    self._refuse(work, SILENT_SWITCH)
                else:
                    self.waiting.append(work)
            elif work.result is not None:
                work.end()
                if work.barrier is not None:
                    self._responder.lift_barrier(work.barrier, now)
                self._shim.answer(work.request, work.result, now)
            elif self._admit(work, now):
                if self._has_turn(work.request):
                    self._send(work)
                else:
                    self.waiting.append(work)

    # On the way to the store and back.

    def note_sent(self, commands: Iterable[Command]) -> None:
        """Apply WATCH to the commands that go to the store now, in their order."""
        if self._watch_epoch != (epoch := (self._shim.ownership.served, self._shim.store_connections)):
            # Another shim may have written the keys meanwhile, or the store may have lost them.
            self._watches = self._new_watches()
        self._watch_epoch = epoch
        watches = self._watches
        for command in commands:
            if type(command) is CallRequest:
                call = command.call
                if not all(watches.is_unchanged(key, token) for key, token in call.watched):
                    command.decline(_ABORTED)
                elif command.is_named(b"watch"):
                    command.stamp = watches.watch(call.commands[0][1:])
            if watches.unchanged_since and not isinstance(command, Fill) and command.op not in wire.READ_OPS:
                watches.note_written(keys_of(command))

    def _new_watches(self) -> Watches:
        return Watches(f"{self._shim.name} {self._wall()} {next(self._origins)}".encode())

    def stored(self, request: CallRequest, result: StoreResult, now: float) -> None:
        shim, work = self._shim, self._sent.pop(id(request), None)
        if result.status == Status.OK and request.is_named(b"scan"):
            served, is_same = shim.ownership.served, request.call.fingerprint in (0, self._own_fingerprint())
            page = call_rules.visible_page(request.call, result.value, served, shim.bucket_of)
            result = StoreResult(
                Status.OK, page if is_same and served == shim.ownership.owned else _ELSEWHERE
            )
        self._unreported.discard(id(request))
        written = result.undeclared if isinstance(result, DetailedResult) else ()
        self._watches.note_written(written)
        shim.out.written += written
        if keys := self._undeclared_copies(request, written):
            self._answer_once_invalid(_Work(request, keys, shim.coherence, now, result=result), now)
        else:
            shim.answer(request, result, now)
        if work is not None:
            work.end()

    def _undeclared_copies(
        self, request: CallRequest, written: Iterable[bytes]
    ) -> dict[bytes, tuple[bytes, bool]]:
        """Return the cached keys that a call may have used undeclared, and whose copies lack that value."""
        coherence, digest_of = self._shim.coherence, self._shim.digest_of
        read = coherence.behind_store if coherence.behind_store and request.may_read_undeclared else set()
        if read and request.scope is Scope.TAGS:
            declared = itertools.chain(*request.call.read_and_written())
            buckets = {server_bucket(digest_of(key)) for key in declared}
            read = {digest for digest in read if server_bucket(digest) in buckets}
        keys = {digest: (coherence.directory[digest].key or b"", False) for digest in read}
        keys |= {digest_of(key): (key, True) for key in written}
        return {digest: keys[digest] for digest in keys if digest in coherence.directory}

    def _answer_once_invalid(self, work: _Work, now: float) -> None:
        # The keys are suspended at once, since the store's next results may show what the call has written.
        written = {digest for digest, (_, is_written) in work.keys.items() if is_written}
        if not work.suspend_and_check(now) and written:
            work.barrier = self._responder.raise_barrier(written)
        self.waiting.append(work)
