"""The interface between the shim and its store. A store carries out commands in the order given."""

from __future__ import annotations

import functools
import math
from collections.abc import AsyncIterator, Callable, Collection, Iterable, Sequence
from enum import Enum, IntEnum, auto
from typing import NamedTuple, Protocol

from distcache.core.errors import Refusal, StoreKind
from distcache.core.protocol import refusals, write_batches
from distcache.core.protocol.calls import Call
from distcache.core.protocol.command_table import is_script
from distcache.core.protocol.messages import Batch, Item
from distcache.core.protocol.wire import Op, Packet, Status

# How many keys one batch of a migration takes, and the size from which it takes no further value.
BATCH_KEYS = 256
BATCH_BYTES = 2 << 20
# A store does not say when it has room again, so it counts as full for this long after a refusal.
FULL_SECONDS = 10.0
# The pause between two checks of a store, and between two attempts to connect to it.
CHECK_SECONDS = 1.0
RECONNECT_SECONDS = 0.1


class Fill(NamedTuple):
    """A read on behalf of the switches. Only the newest one of a key counts."""

    digest: bytes
    key: bytes


class Repeat(IntEnum):
    """Whether the shim takes a write for a repeat. It is the status of the packet that a store is given."""

    NO = 0
    # The store applies it only if it cannot have evicted the client's record.
    POSSIBLE = 1
    CERTAIN = 2


class Scope(Enum):
    """Which keys a script may use. script_prelude.lua knows the values."""

    DECLARED = "declared"
    # Also those with the hash tag of a declared key.
    TAGS = "tags"
    # The server has every bucket.
    ALL = "all"
    # Only those that it has found by KEYS or SCAN.
    LISTED = "listed"


class CallRequest(Packet):
    """A CALL or a READ_CALL, with what the shim has made of it."""

    call: Call
    # The keys that it declares, and may write.
    written: list[bytes]
    is_admin = False
    scope = Scope.DECLARED
    # For a WATCH: the start of each token.
    stamp = b""
    # The reply to give unless it is a repeat.
    declined = b""

    @functools.cached_property
    def has_script(self) -> bool:
        return any(map(is_script, self.call.commands))

    @property
    def may_read_undeclared(self) -> bool:
        return self.scope is not Scope.DECLARED and (self.has_script or bool(self.call.patterns()))

    @property
    def may_write_undeclared(self) -> bool:
        return self.scope is not Scope.DECLARED and self.has_script and self.op == Op.CALL

    @property
    def runs_lua(self) -> bool:
        return self.has_script or any(words[0].lower().startswith(b"fcall") for words in self.call.commands)

    def is_named(self, name: bytes) -> bool:
        """Return whether its first command has this name."""
        return bool(self.call.commands) and self.call.commands[0][0].lower() == name

    def decline(self, reply: bytes) -> None:
        """Have the store only record the call, and run none of its commands."""
        self.call, self.written, self.declined, self.has_script = Call([]), [], reply, False


# A client's request, which the store applies at most once if it is a write, or a fill.
Command = Packet | Fill


def keys_of(command: Command) -> list[bytes]:
    """Return the users' keys that a command reads or writes. For a call, those that it may write."""
    if isinstance(command, CallRequest):
        return command.written
    if isinstance(command, Packet) and command.op == Op.BATCH:
        return write_batches.unpack(command.value).keys
    return [command.key]


class StoreResult(NamedTuple):
    """A store's answer to one command."""

    status: Status
    # For a COMMAND, a QUERY or a BATCH, the reply in RESP2. For a call, see core/protocol/calls.py.
    value: bytes = b""
    # For a fill: the milliseconds that the key has left, if it expires.
    lifetime: int | None = None

    @classmethod
    def refused(cls, store: StoreKind | None, error: bytes) -> StoreResult:
        """Return the result of a command that the store refused with this error."""
        return cls(Status.STORE_ERROR, refusals.encode(Refusal(store, error)))


NO_SCRIPT_RUNS = StoreResult(Status.OK, b"-NOTBUSY No scripts in execution right now.\r\n")


class DetailedResult(StoreResult):
    """A write's result, with what only a few have."""

    # The keys that its scripts have written without declaring them.
    undeclared: Sequence[bytes] = ()
    # If too few replicas have confirmed the write: the result that a repeat gets once they have.
    unconfirmed: StoreResult | None = None


class FaultKind(Enum):
    """The ways in which a store that answers can fail at its job."""

    # It cannot do all that requests need: it is too old, is out of disk, or denies a right, for example.
    UNFIT = auto()
    # It is a replica, so its data changes without the shim.
    REPLICA = auto()
    FULL = auto()
    CANNOT_MIGRATE = auto()


class StoreFault(NamedTuple):
    """What is wrong with a store that answers. The reason names the cause and the remedy."""

    kind: FaultKind
    reason: str


class FullTimer:
    """Counts a store as full for a while after it has refused a write for lack of memory."""

    def __init__(self) -> None:
        self._refused_at = -math.inf

    def note_refusal(self, now: float) -> None:
        self._refused_at = now

    def is_full(self, now: float) -> bool:
        return now < self._refused_at + FULL_SECONDS


# Takes the fraction of a store that a scan has been through with the keys that it is about to yield.
ScanProgress = Callable[[float], None]


def ignore_progress(_: float) -> None:
    """Stand in for the `ScanProgress` of a caller that has no use for it."""


class Listener(Protocol):
    """Receives a store's results, and the changes of its connection."""

    def store_connected(self) -> None: ...

    def store_lost(self, reason: str) -> None: ...

    def stored(self, results: Iterable[tuple[Command, StoreResult]]) -> None: ...


class Store(Protocol):
    """A shim's connection to the store that holds its keys.

    The methods after `submit` serve migrations. They run behind the commands submitted so far, and fail with
    a DistCacheError. All but `store_batch` also work on a store that is full.
    """

    @property
    def call_problem(self) -> str:
        """Why it cannot carry out calls on its present connection, or nothing if it can."""

    async def run(self, listener: Listener) -> None:
        """Keep a connection to the store, until cancelled."""

    async def watch(self, report: Callable[[StoreFault | None], None]) -> None:
        """Check the store again and again, until cancelled, and report each finding."""

    async def track(
        self, cached: Callable[[], Collection[bytes]], changed: Callable[[list[bytes]], None]
    ) -> None:
        """Report those of the `cached` keys that differ from their last fill, for as long as it can."""

    def submit(self, batch: list[Command]) -> None:
        """Queue the commands. The listener gets a result for each, after this has returned."""

    def interrupt(self, kind: bytes, done: Callable[[StoreResult], None]) -> None:
        """Stop the `script` or the `function` that the store is running, and give `done` its reply."""

    def scan(self, progress: ScanProgress = ignore_progress) -> AsyncIterator[list[bytes]]:
        """Yield, in batches, every key that is there throughout, and the records of clients' writes.

        It may repeat a key, or name one that is gone. It fails if the connection is lost on the way.
        """

    async def read(self, keys: Sequence[bytes]) -> list[Item]:
        """Return the first of these keys as they are now: at least one, and as many as fit a batch."""

    async def store_batch(self, batch: Batch) -> bool:
        """Store the batch and its source's progress, if it is next. Return whether the store has it now."""

    async def write_record(self, key: bytes, value: bytes) -> None:
        """Store one of the shim's own small records."""

    async def remove(self, keys: Sequence[bytes]) -> None: ...
