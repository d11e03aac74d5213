"""What the shim asks of a store. A store carries out its commands in the order that they were given."""

from __future__ import annotations

from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from enum import Enum, auto
from typing import NamedTuple, Protocol

from distcache.core.protocol.messages import Batch, Item
from distcache.core.protocol.wire import Packet, Status

# How many keys one parcel takes, and the size from which it takes no further value.
BATCH_KEYS = 256
BATCH_BYTES = 2 << 20
# A store does not say when it has room again, so it counts as full for this long after a refusal.
FULL_SECONDS = 10.0


class Fill(NamedTuple):
    """A read on behalf of the switches. Only the newest one of a key counts."""

    digest: bytes
    key: bytes


# A client's request, which the store applies at most once if it is a write, or a fill.
Command = Packet | Fill


class StoreResult(NamedTuple):
    status: Status
    # Of a COMMAND or a QUERY, the reply in RESP2.
    value: bytes = b""
    # Of a fill: the milliseconds that the key has left, if it expires.
    lifetime: int | None = None


class FaultKind(Enum):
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


class Listener(Protocol):
    def store_connected(self) -> None: ...

    def store_lost(self, reason: str) -> None: ...

    def stored(self, results: Iterable[tuple[Command, StoreResult]]) -> None: ...


class Store(Protocol):
    """The methods after `submit` serve migrations. They keep its order, and raise a DistCacheError.

    All but `store_batch` also work on a store that is full.
    """

    async def run(self, listener: Listener) -> None:
        """Keep a connection to the store, until cancelled."""

    async def watch(self, report: Callable[[StoreFault | None], None]) -> None:
        """Check the store again and again, until cancelled, and report each finding."""

    def submit(self, batch: list[Command]) -> None: ...

    def scan(self) -> AsyncIterator[list[bytes]]:
        """Yield, in batches, every key that is there throughout, and the records of clients' writes.

        It may repeat a key, or name one that is gone. It fails if the connection is lost on the way.
        """

    async def read(self, keys: Sequence[bytes]) -> list[Item]:
        """Return the first of these keys as they are now: at least one, and as many as fit a parcel."""

    async def store_batch(self, parcel: Batch) -> bool:
        """Store the parcel and its source's progress, if it is next. Return whether the store has it now."""

    async def write_record(self, key: bytes, value: bytes) -> None: ...

    async def remove(self, keys: Sequence[bytes]) -> None: ...
