"""The controller's orders for a migration, and the batches that its shims exchange."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum


class MigrationStage(IntEnum):
    """How far a migration has come. servers/migration describes the stages."""

    COPYING = 1
    SEALED = 2
    CLEANING = 3


@dataclass(frozen=True)
class Target:
    """A shim that a migration sends buckets to."""

    shim: str
    buckets: list[int]
    given_up: bool = False  # while cleaning: it will never confirm its copy


@dataclass(frozen=True)
class Migration:
    """Tells a shim to send some of its buckets to other servers."""

    stage: int
    since: int  # the epoch at which the stage began
    targets: list[Target]
    receipt: int = 0  # while cleaning: that of the sealed copy, or zero if the source made none
    rate: int = 0  # the most keys to send in a second; zero for no limit


@dataclass(frozen=True)
class IncomingMigration:
    """Tells a shim of buckets that another server is sending to it."""

    source: str
    buckets: list[int]
    # Once the shim owns the buckets, it serves them only if its store has this receipt. Zero asks for none.
    receipt: int = 0


@dataclass(frozen=True)
class CancelledMigration:
    """Tells a shim to delete what it has received of a migration that was called off."""

    source: str
    buckets: list[int]
    since: int  # the epoch at which it was called off


@dataclass(frozen=True)
class Item:
    """One key in a migration's batch."""

    key: bytes
    value: bytes | None  # None for a key that is gone
    deadline: int  # Unix milliseconds, as a lifetime would start again on arrival; zero for no end
    # Whether the key is no string, and the value is what Redis's DUMP gives.
    is_dump: bool = False


@dataclass(frozen=True)
class Batch:
    """Keys on their way to a migration's target. A batch with a higher number is newer."""

    source: str
    number: int
    items: list[Item]
    # The number of the batch before it, which the target's store must have. Zero asks for none.
    follows: int = 0
    # In the last batch of a sealed copy: the epoch of the seal, which the store keeps as its proof.
    receipt: int = 0
