"""What agents, shims and the controller tell one another of caches and their keys."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum


class Layer(IntEnum):
    """The layer of switches that a cache belongs to."""

    SPINE = 1
    LEAF = 2


@dataclass(frozen=True)
class CacheId:
    """Names one cache node."""

    layer: int
    node: int
    # The epoch at which a spine last entered service, empty. Each term counts as another cache.
    term: int = 0


@dataclass(frozen=True, order=True)
class DirectoryEntry:
    """Records that a cache has given a slot to a key. A shim's directory has one for each copy.

    Each insertion gets a new slot generation, which is never zero. A coherence packet must name it, so a
    late packet cannot touch the slot's next key.
    """

    digest: bytes
    generation: int


class EvictionReason(IntEnum):
    """Why a shim has a key evicted. It decides whether the key may return at once."""

    UNSTATED = 0
    TOO_LONG = 1
    WRITE_HEAVY = 2
    DROPPED = 3
    FILL_FAILED = 4
    MIGRATION = 5
    VERSIONS_USED = 6

    @classmethod
    def _missing_(cls, value: object) -> EvictionReason:
        """Accept the reasons of a later release."""
        return cls.UNSTATED


@dataclass(frozen=True)
class KeyRate:
    """How often a key is read and written, each per second."""

    digest: bytes
    reads: float
    writes: float = 0.0


@dataclass(frozen=True)
class LoadReport:
    """The load of one cache node, and the rates of some of its keys."""

    requests: float  # a second, of every kind
    keys: list[KeyRate]


@dataclass(frozen=True)
class ReplicaSet:
    """The spines that hold copies of a key which has more than the one in its own spine."""

    digest: bytes
    spines: list[int]


@dataclass(frozen=True)
class KeyName:
    """The key that a digest stands for."""

    digest: bytes
    key: bytes
    part: int  # zero for the key's own digest


@dataclass(frozen=True)
class KeyFacts:
    """What a shim knows of one key."""

    length: int | None  # of the value, if there is one
    lifetime: int | None  # milliseconds, if it expires
    valid: bool  # whether its copies may answer
    no_cache: bool  # whether it is on the no-cache list


@dataclass(frozen=True)
class AdmissionStatus:
    """Whether one cache holds a key, and the figures that decide whether it will."""

    has_entry: bool
    held_down: bool  # whether a recent eviction keeps it out
    reads: int  # so far in this period, by the sketch
    threshold: int
    room: int  # keys
    coldest: float  # reads a second
    eviction_reason: int = EvictionReason.UNSTATED  # if it is held down
