"""Serves one application's connection to the proxy.

Its commands take effect in their order. A run of GETs is read concurrently, and write_runs.py overlaps a run
of writes. It works in short turns and has one slice of keys under way, so that no command holds up other
connections. While the application leaves replies unread, it produces no more. While it sends only GETs, it
is lent to a read thread.
"""

from __future__ import annotations

import asyncio
import socket
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import cast

from distcache.clients.calls.caller import Caller
from distcache.clients.proxy import interpreter, keyed, resp, write_runs
from distcache.clients.proxy.combining import Kind, KnownIncrements
from distcache.clients.proxy.inbox import Inbox
from distcache.clients.proxy.interpreter import Interpreter, Options
from distcache.clients.proxy.memory_budget import MemoryBudget
from distcache.clients.proxy.read_threads import Backoff, ReadThreads, Return
from distcache.clients.proxy.readers import Readers
from distcache.clients.proxy.reads import MAX_SLICE, ReadCoalescer
from distcache.clients.proxy.session import Session
from distcache.clients.proxy.streaming import StreamedCommand
from distcache.clients.proxy.write_runs import Order, OrderedRun, RunByKey, WriteRun
from distcache.clients.proxy.writes import WriteCoalescer
from distcache.clients.relay import Relay
from distcache.core.errors import DistCacheError
from distcache.core.protocol.write_batches import Write

# Reading pauses at this much, while a command is under way.
MAX_WAITING_BYTES = 1 << 20
# Clients write a whole pipeline before they read, so while replies are unread a pause would be a deadlock.
# The commands are kept up to this much. Beyond it they are run, and their replies are kept instead.
MAX_DEFERRED_BYTES = 32 << 20
MAX_UNTRUSTED_BYTES = 64 << 10
# A command of more than this is read only once the budget has room.
LARGE_COMMAND_BYTES = 16 << 10
# Writes that bypass the parser are charged to the budget only if they are more than this.
_UNCHARGED_BYTES = 256
_TURN_COMMANDS = 256
_TURN_BYTES = 32 << 10

Command = keyed.Gets | WriteRun | StreamedCommand


@dataclass(frozen=True)
class ProxyContext:
    """What the connections of one proxy have in common."""

    relay: Relay
    readers: Readers
    reads: ReadCoalescer
    writes: WriteCoalescer
    order: Order
    budget: MemoryBudget
    tally: Counter[int | str]
    timeout: float
    options: Options = field(default_factory=Options)
    threads: ReadThreads | None = None
    gathering: asyncio.Semaphore = field(default_factory=asyncio.Semaphore)
    # The steps of streamed commands that are under way.
    tasks: set[asyncio.Task[None]] = field(default_factory=set)
    increments: KnownIncrements = field(default_factory=KnownIncrements)
    connections: set[Connection] = field(default_factory=set)


class Connection(asyncio.Protocol):
    """Parses a connection's commands, runs them, and writes the replies, within the memory budget."""

    def __init__(self, shared: ProxyContext, stream: socket.socket, session: Session) -> None:
        self._shared = shared
        self._stream = stream
        self._session = session
        self._loop = shared.relay.loop
        self._inbox = Inbox()
        self._caller = Caller(shared.relay, shared.timeout, shared.gathering)
        self._interpreter = Interpreter(session, self._caller, shared.options)
        self._command: Command | None = None
        # Whether it awaits results or its next turn, and since when.
        self._busy = False
        self._began = 0.0
        # Whether nothing waits, so that new commands can bypass the parser; the keys of such GETs, and
        # such an increment, which has the connection itself as its `Writer`.
        self._bypass_open = False
        self._keys: list[bytes] = []
        self._increment: tuple[Kind, list[Write]] = (Kind.NONE, [])
        # Keys to read at a time. It shrinks when their values turn out to be long.
        self._slice = MAX_SLICE
        # When it last made progress, other than by bypassing the parser, which only sets `_began`.
        self._active = 0.0
        # Whether replies wait for the application to read them, and whether it has sent its last command.
        self._replies_unread = False
        self._eof = False
        # For a large command that is arriving: whether it has room, or else when its wait for room ends.
        self.is_admitted = False
        self._admission: asyncio.TimerHandle | None = None
        # Whether a read thread has the socket.
        self._is_lent = False
        self._backoff = Backoff()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._transport.set_write_buffer_limits(0)
        self._shared.connections.add(self)
        self._bypass_open = self._serves_keys
        # Not now: in some versions of Python, a new transport starts to read even if it has been paused.
        self._loop.call_soon(self._take_over_reading)

    def _take_over_reading(self) -> None:
        self._transport.pause_reading()
        self._apply_flow_control()

    def connection_lost(self, exc: Exception | None) -> None:
        self._shared.connections.discard(self)
        self._drop()
        self._apply_flow_control()

    def abort(self) -> None:
        self._drop()
        if self._is_lent:
            # The thread gives it back at this. Until then no other connection may get its descriptor.
            with suppress(OSError):
                self._stream.shutdown(socket.SHUT_RDWR)
            return
        self._shared.readers.leave(self._stream)
        self._transport.abort()

    def is_stalled(self, since: float) -> bool:
        return not self._busy and max(self._active, self._began) <= since

    def shed(self) -> None:
        self._shared.tally["shed_connections"] += not self._transport.is_closing()
        self.abort()

    def admit(self) -> None:
        self._stop_waiting()
        self.is_admitted = True
        self._apply_flow_control()

    def pause_writing(self) -> None:
        self._replies_unread = True

    def resume_writing(self) -> None:
        self._replies_unread = False
        # Not now: the transport is in the middle of its own work.
        self._loop.call_soon(self._advance)

    def receive(self, data: bytes, now: float) -> None:
        shared, prefix = self._shared, self._session.prefix
        is_open, self._bypass_open = self._bypass_open, False
        if is_open and (increment := shared.increments.get(prefix + data)):
            self._busy, self._began, self._increment = True, now, increment
            shared.writes.combine(self, increment[0], increment[1])
        elif (
            is_open
            and (keys := resp.only_gets(data))
            and len(keys) <= min(self._slice, shared.reads.slice_size)
        ):
            if prefix:
                keys = _stored(keys, prefix)
            self._busy, self._began, self._keys = True, now, keys
            shared.reads.read(keys, self._bypassed_reads_ended, now, now + shared.timeout)
        elif is_open and not shared.budget.tight and (writes := write_runs.only_writes(data, prefix)):
            size = len(data) + resp.overhead(len(writes) * len(writes[0]))
            if len(data) <= _UNCHARGED_BYTES:
                size = 0
                shared.increments.learn(prefix + data, writes)
            self._busy, self._began, self._inbox.lost = True, now, 0.0
            self._command = run = self._run_of(writes, size)
            run.resume(now, None)
            if size:
                self._apply_flow_control()
        elif data:
            self._inbox.add(data, now)
            self._advance()
        else:
            # The connection stays open until the commands that came before are answered.
            self._eof, self._interpreter.has_client = True, False
            self._advance()

    def take_back(self, returned: Return) -> None:
        """Go on from where a read thread has stopped."""
        self._is_lent, now = False, self._loop.time()
        # That also keeps `_advance` from lending it again before its commands have been run.
        self._backoff.restart(returned.served)
        if returned.is_broken or self._session.should_close:
            self.abort()
            return
        self._transport.write(returned.unsent)
        if returned.unanswered_since is not None and returned.commands:
            self._inbox.add(returned.commands, returned.unanswered_since)
            self._inbox.charge(returned.unanswered_since, now)
        self._advance()
        if returned.unanswered_since is None and returned.commands:
            self.receive(returned.commands, now)

    def _lend(self) -> None:
        """Give the socket to a read thread. Nothing may be waiting or under way."""
        threads, session = self._shared.threads, self._session
        self._shared.readers.leave(self._stream)
        if threads and threads.lend(self, self._stream, session.protocol, session.prefix):
            self._is_lent = True
        else:
            self._backoff.restart(0)
            self._apply_flow_control()

    @property
    def _should_lend(self) -> bool:
        """Watched keys take memory, so their connection stays where the budget sees whether it stalls."""
        is_due = self._backoff.is_due and self._shared.threads is not None
        return is_due and not self._interpreter.size and not self._transport.is_closing()

    def answered(self, replies: list[bytes]) -> None:
        """Send the reply to a known increment. Unless all is plain, a run takes over."""
        if self._inbox.has_unparsed or self._eof or self._session.should_close:
            self._run_of_increment().answered(replies)
        else:
            self._end_bypass(replies[0])

    def skipped(self, replies: list[bytes], may_combine: bool) -> None:
        self._run_of_increment().skipped(replies, may_combine)

    def failed(self, error: DistCacheError, count: int) -> None:
        self._run_of_increment().failed(error, count)

    def _run_of_increment(self) -> OrderedRun:
        self._command = run = OrderedRun(self._shared.writes, self._increment[1], 0, self._writes_ended)
        self._inbox.lost, run.began = 0.0, self._began
        return run

    def _bypassed_reads_ended(self, replies: list[bytes], unanswered: bool) -> None:
        """Send the replies to GETs that bypassed the parser."""
        keys, self._keys, session = self._keys, [], self._session
        if self._inbox.has_unparsed or len(replies) < len(keys) or self._eof or session.should_close:
            self._command = keyed.Gets(keys)
            self._inbox.arrival, self._inbox.lost = self._began, 0.0
            self._reads_ended(replies, unanswered)
            return
        self._busy = False
        self._transport.write(b"".join(replies if session.protocol == 2 else map(resp.in_resp3, replies)))
        if self._replies_unread:
            self._apply_flow_control()
        else:
            self._bypass_open = True
            if self._slice < MAX_SLICE:
                self._slice += 1
            self._backoff.count_turn()
            if self._should_lend:
                self._lend()

    def _reads_ended(self, replies: list[bytes], unanswered: bool) -> None:
        command = self._command
        assert isinstance(command, keyed.Gets)
        self._slice = min(MAX_SLICE, 2 * len(replies) if self._was_cut(command, replies) else 2 * self._slice)
        if type(command) is keyed.Gets:
            self._backoff.count_turn()
        replies = command.adapt(replies)
        if self._session.protocol == 3:
            replies = list(map(resp.in_resp3, replies))
        try:
            reply = command.take(replies, self._shared.budget.tight)
        except keyed.BrokenReplyError:
            # An error among the values could be taken for one of them.
            self.shed()
            reply = b""
        self._finish_step(reply, unanswered, command.done or self._session.should_close)

    def _was_cut(self, command: keyed.Gets, replies: list[bytes]) -> bool:
        """Return whether a slice was cut short because its values were too long."""
        return len(replies) < len(command.next_keys(self._slice))

    def _streamed(self, reply: bytes, unanswered: bool) -> None:
        command = self._command
        assert isinstance(command, StreamedCommand)
        if command.is_broken:
            self.shed()
        self._finish_step(reply, unanswered, command.done or self._session.should_close)

    def _writes_ended(self, replies: list[bytes], unanswered: bool) -> None:
        run, session = self._command, self._session
        assert isinstance(run, WriteRun)
        reply = b"".join(replies if session.protocol == 2 else map(resp.in_resp3, replies))
        if run.size or not run.done or self._inbox.has_unparsed or self._eof or session.should_close:
            self._began = run.began
            self._finish_step(reply, unanswered, run.done or session.should_close)
            return
        self._end_bypass(reply)

    def _end_bypass(self, reply: bytes) -> None:
        """Send the reply to writes that bypassed the parser, when nothing has happened since."""
        self._busy, self._command = False, None
        self._transport.write(reply)
        if self._replies_unread:
            self._apply_flow_control()
        else:
            self._bypass_open = True

    def _run_of(self, writes: list[Write], size: int) -> WriteRun:
        shared = self._shared
        if len(writes) > 1 and shared.order is Order.KEY:
            return RunByKey(shared.writes, writes, size, self._writes_ended)
        return OrderedRun(shared.writes, writes, size, self._writes_ended)

    def _finish_step(self, reply: bytes, unanswered: bool, done: bool) -> None:
        """Send what one step of the current command has produced, and take the next turn."""
        if unanswered:
            self._inbox.charge(self._began, self._loop.time())
        if done:
            self._command = None
        if reply and not self._session.should_close:
            self._transport.write(reply)
        self._take_turn()

    def _take_turn(self) -> None:
        self._busy = False
        self._advance()

    def _advance(self) -> None:
        """Do what can be done now. It may be called at any time."""
        session, inbox = self._session, self._inbox
        if self._is_lent:
            return
        if not self._busy:
            may_reply = not session.should_close and (
                not self._replies_unread or inbox.size > MAX_DEFERRED_BYTES
            )
            if self._command is None and may_reply:
                self._begin_commands()
            if self._command and may_reply and not session.should_close:
                self._request_next(self._command)
        if not session.is_authenticated and inbox.size > MAX_UNTRUSTED_BYTES and not session.should_close:
            self._protocol_error("too much data before AUTH")
        idle = not (self._busy or self._replies_unread or self._command)
        if session.should_close or (self._eof and idle):
            self._transport.close()
        self._bypass_open = idle and self._serves_keys and not inbox.size
        self._apply_flow_control()
        if self._bypass_open and self._should_lend:
            self._lend()

    def _begin_commands(self) -> None:
        """Answer the commands that need no server, up to the first that does or the end of the turn."""
        session, inbox, replies = self._session, self._inbox, list[bytes]()
        inbox.parsed = 0
        try:
            while self._command is None and not session.should_close:
                if len(replies) >= _TURN_COMMANDS or (words := inbox.take(_TURN_BYTES)) is None:
                    if len(replies) >= _TURN_COMMANDS or inbox.has_unparsed:
                        self._busy = True
                        self._loop.call_soon(self._take_turn)
                    break
                self.is_admitted = False
                reply = self._interpreter.refuse(words) if isinstance(words, bytes) else self._begin(words)
                replies.append(reply if session.protocol == 2 else resp.in_resp3(reply))
        except resp.ProtocolError as error:
            self._transport.write(b"".join(replies))
            self._protocol_error(str(error))
        else:
            self._transport.write(b"".join(replies))

    def _begin(self, words: list[bytes]) -> bytes:
        """Return the reply, or nothing if it has made the words the command under way."""
        if self._serves_keys and (command := self._plain_command(words)) is not None:
            self._command = command
            return b""
        queued = self._interpreter.size
        if isinstance(answer := self._interpreter.begin(words, not self._inbox.size), bytes):
            return answer
        self._command = StreamedCommand(answer, self._caller, resp.size_of(words) + queued)
        return b""

    def _plain_command(self, words: list[bytes]) -> Command | None:
        """Return the run that these words start, if they are a command that overlaps with the next ones."""
        name, prefix, inbox = words[0].lower(), self._session.prefix, self._inbox
        if name == b"get" and len(words) == 2:
            return keyed.Gets(_stored(inbox.take_gets(words[1], MAX_SLICE), prefix))
        if name == b"mget" and len(words) > 1:
            return keyed.MGet(_stored(words[1:], prefix))
        if (write := write_runs.as_write(words, prefix)) is not None:
            writes = inbox.take_run(write, write_runs.MAX_RUN, partial(write_runs.as_write, prefix=prefix))
            return self._run_of(writes, resp.size_of([word for each in writes for word in each]))
        if (first := self._interpreter.as_run_member(words)) is not None:
            members = inbox.take_run(first, interpreter.MAX_RUN, self._interpreter.as_run_member)
            size = sum(resp.size_of(member.words) for member in members)
            return StreamedCommand(self._interpreter.run(members), self._caller, size)
        return None

    @property
    def _serves_keys(self) -> bool:
        """Whether commands on keys may be carried out now."""
        return self._session.is_authenticated and self._interpreter.transaction is None

    def _request_next(self, command: Command) -> None:
        """Send the requests for the next keys of the command under way."""
        shared, inbox = self._shared, self._inbox
        self._busy, self._began = True, self._loop.time()
        deadline = self._began + shared.timeout - inbox.lost
        most = shared.reads.slice_size
        if isinstance(command, keyed.Gets):
            shared.reads.read(
                command.next_keys(min(self._slice, most)), self._reads_ended, inbox.arrival, deadline
            )
        elif isinstance(command, WriteRun):
            command.resume(self._began, deadline if inbox.lost else None)
        else:
            task = command.step(shared.timeout - inbox.lost, self._streamed)
            shared.tasks.add(task)
            task.add_done_callback(shared.tasks.discard)

    def _protocol_error(self, reason: str) -> None:
        self._transport.write(resp.error(f"Protocol error: {reason}"))
        self._session.should_close = True

    def _drop(self) -> None:
        """End the session and free the commands that wait."""
        self._session.should_close = True
        self._inbox, self.is_admitted = Inbox(), False
        self._interpreter.forget()
        self._interpreter.has_client = False
        self._stop_waiting()
        if not self._busy:
            self._command = None

    def _apply_flow_control(self) -> None:
        """Charge the budget with what the connection holds, and pause or resume its reading."""
        budget, waiting, expected = self._shared.budget, self._inbox.size, self._inbox.parser.expected
        self._active = self._loop.time()
        if self._replies_unread or self._session.should_close or not self._session.is_authenticated:
            self._stop_waiting()
            pause = False
        elif self._busy:
            pause = waiting > (0 if budget.tight else MAX_WAITING_BYTES)
        elif self.is_admitted or waiting + expected <= LARGE_COMMAND_BYTES:
            pause = False
        elif pause := budget.tight:
            budget.waiting[self] = None
            self._admission = self._admission or self._loop.call_later(
                self._shared.timeout, self._admission_timed_out
            )
        else:
            self.is_admitted = True
        if pause or self._eof or self._is_lent or self._transport.is_closing():
            self._shared.readers.leave(self._stream)
        else:
            self._shared.readers.watch(self._stream, self)
        held = (
            waiting + self._transport.get_write_buffer_size() + (self._command.size if self._command else 0)
        )
        budget.charge(self, held + self._interpreter.size + expected * self.is_admitted)

    def _stop_waiting(self) -> None:
        if self._admission is not None:
            self._admission.cancel()
            self._admission = None
            self._shared.budget.waiting.pop(self, None)

    def _admission_timed_out(self) -> None:
        """Take the room from stalled connections. If that is not enough, refuse the command."""
        shared = self._shared
        shared.budget.reclaim(self._loop.time() - shared.timeout / 2)
        if self._admission is not None:
            shared.tally["shed_requests"] += 1
            self._inbox.parser.refuse("the proxy has no room for a command this large now, so it was not run")
            self.admit()
            self._advance()


def _stored(keys: list[bytes], prefix: bytes) -> list[bytes]:
    return [prefix + key for key in keys] if prefix else keys
