"""What the logic of a migration can ask to have done.

The logic is written as generators. `items = yield from ReadKeys(keys)` hands an action to whoever drives the
generator, who sends the result back, or throws in the DistCacheError with which the action has failed.
"""

from __future__ import annotations

from collections.abc import Generator, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeAlias, TypeVar

from distcache.core.protocol.messages import Batch, Item
from distcache.servers.stores.base import ScanProgress, ignore_progress

T = TypeVar("T")
# Work that yields actions, and ends with a T.
Steps: TypeAlias = Generator["Action[Any]", Any, T]


class Action(Generic[T]):
    """Something to do, whose result is a T."""

    def __iter__(self) -> Steps[T]:
        result: T = yield self
        return result


@dataclass(frozen=True)
class Sleep(Action[None]):
    seconds: float


# These go to this server's store, behind every request so far. servers/stores/base.py describes them.


@dataclass(frozen=True)
class StartScan(Action[object]):
    """Its result stands for the scan in `ContinueScan`."""

    progress: ScanProgress = ignore_progress


@dataclass(frozen=True)
class ContinueScan(Action[list[bytes] | None]):
    """Its result is the next keys, or None at the end."""

    scan: object


@dataclass(frozen=True)
class ReadKeys(Action[list[Item]]):
    keys: Sequence[bytes]


@dataclass(frozen=True)
class RemoveKeys(Action[None]):
    keys: Sequence[bytes]


@dataclass(frozen=True)
class WriteRecord(Action[None]):
    key: bytes
    value: bytes


@dataclass(frozen=True)
class StoreBatch(Action[bool]):
    batch: Batch


# These go to the target's shim at that address. core/protocol/services.py describes them.


@dataclass(frozen=True)
class BeginCopy(Action[int]):
    shim: str
    source: str
    buckets: list[int]
    is_intact: bool


@dataclass(frozen=True)
class ContinueCopy(Action[bool]):
    shim: str
    batch: Batch


@dataclass(frozen=True)
class HasCopy(Action[bool]):
    shim: str
    source: str
