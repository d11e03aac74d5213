"""What the shim asks of a store. A store carries out its commands in the order that they were given."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple, Protocol

from distcache.core.messages import Parcel
from distcache.core.wire import Packet, Status

# How many changed keys one parcel takes, and the size from which it takes no further value.
PARCEL_KEYS = 256
PARCEL_BYTES = 2 << 20


class Fill(NamedTuple):
    """A read on behalf of the switches. Only the newest one of a key counts."""

    digest: bytes
    key: bytes


# A client's request, which the store applies at most once if it is a write, or a fill.
Command = Packet | Fill


class Outcome(NamedTuple):
    status: Status
    # Of a COMMAND or a QUERY, the reply in RESP2.
    value: bytes = b""
    # Of a fill: the milliseconds that the key has left, if it expires.
    lifetime: int | None = None


class Listener(Protocol):
    def store_connected(self) -> None: ...

    def store_lost(self, reason: str) -> None: ...

    def stored(self, results: Iterable[tuple[Command, Outcome]]) -> None: ...


class Store(Protocol):
    """The coroutines after `submit` move buckets. They keep its order, and raise a DistCacheError."""

    # A write to one of these buckets is noted, durably and with the write, until `delivered`.
    watched: Collection[int]

    async def run(self, listener: Listener) -> None: ...

    def submit(self, batch: list[Command]) -> None: ...

    async def scan(self, cursor: int) -> tuple[int, list[bytes]]:
        """Some keys, the records of clients' writes among them. Zero is the first and the last cursor."""

    async def pack(self, source: str, keys: Sequence[bytes]) -> Parcel:
        """These keys and some that were noted, as they are now. Those that do not fit are noted."""

    async def delivered(self) -> None:
        """The heirs have the last parcel."""

    async def unpack(self, parcel: Parcel) -> None:
        """Does nothing if it has had a newer parcel from that source."""

    async def remove(self, keys: Sequence[bytes]) -> None: ...
