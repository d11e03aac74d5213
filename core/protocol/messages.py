"""The structs of distcache.thrift, as typed values."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import IntEnum

from distcache.core.errors import DistCacheError


class RefusedError(DistCacheError):
    """A daemon will not do what it was asked, and says why."""


class Role(IntEnum):
    """What is plugged into a port, as in p4_16/include/metadata.p4."""

    CLIENT = 1
    SERVER = 2
    UPLINK = 3
    DOWNLINK = 4
    RECIRCULATION = 5


class Layer(IntEnum):
    SPINE = 1
    LEAF = 2


@dataclass(frozen=True)
class Port:
    name: str  # front-panel name, or a device port in decimal
    role: int
    speed: str
    fec: str


@dataclass(frozen=True)
class Hop:
    port: str
    mac: str


@dataclass(frozen=True)
class Server:
    name: str
    address: str
    leaf: int
    shim: str
    # The spine that requests for it must cross, where the client leaf has no choice.
    via: int | None = None


@dataclass(frozen=True)
class CacheId:
    layer: int
    node: int
    # The epoch at which a spine last entered service, empty. Each term counts as another cache.
    term: int = 0


@dataclass(frozen=True)
class CacheConfig:
    id: CacheId
    size: int  # keys
    threshold: int  # the fewest reads in a second that make a key hot
    cost: int  # the load that one request adds; higher on a slower switch


@dataclass(frozen=True)
class AgentConfig:
    epoch: int
    program: str
    mac: str
    service_address: str
    ports: list[Port]
    routes: dict[str, Hop]  # by host address
    uplinks: dict[int, Hop]  # by spine
    servers: list[Server]
    server_buckets: list[int]  # positions in `servers`
    spine_buckets: list[int]  # spines; empty while none is in service
    cache: CacheConfig | None
    cluster: str = ""
    mechanism: str = "distcache"


@dataclass(frozen=True)
class CachePeer:
    id: CacheId
    agent: str


class Stage(IntEnum):
    """How far a server is with handing buckets over."""

    COPYING = 1
    SEALED = 2
    CLEANING = 3


@dataclass(frozen=True)
class Heir:
    shim: str
    buckets: list[int]


@dataclass(frozen=True)
class Handover:
    stage: int
    since: int  # the epoch at which the stage began
    heirs: list[Heir]
    receipt: int = 0  # while cleaning: that of the sealed copy, or zero if the source made none


@dataclass(frozen=True)
class Arrival:
    """Buckets that a migration is bringing to this server."""

    source: str
    buckets: list[int]
    # Once it owns them: it serves them only if its store has this receipt. Zero asks for none.
    receipt: int = 0


@dataclass(frozen=True)
class ShimConfig:
    epoch: int
    name: str
    leaf: int
    caches: list[CachePeer]  # every cache that may hold a key of this server
    buckets: list[int]  # those that it owns
    prefer_availability: bool = False
    handover: Handover | None = None
    cluster: str = ""
    arrivals: list[Arrival] = field(default_factory=list)


@dataclass(frozen=True)
class ShimPlacement:
    """What a shim knows of where the keys lie."""

    config: ShimConfig | None
    # If it has no configuration: the buckets in which its store holds keys.
    occupied: list[int]


@dataclass(frozen=True)
class Item:
    key: bytes
    value: bytes | None  # None for a key that is gone
    deadline: int  # Unix milliseconds, as a lifetime would start again on arrival; zero for no end


@dataclass(frozen=True)
class Parcel:
    """Keys on their way to an heir. One with a higher number is newer."""

    source: str
    number: int
    items: list[Item]
    # The number of the parcel before it, which the store must have. Zero asks for none.
    follows: int = 0
    # Of the last parcel of a sealed copy: the epoch of the seal, which the store keeps as its proof.
    receipt: int = 0


@dataclass(frozen=True, order=True)
class Holding:
    """One stay of one key in one slot. A tenancy is never zero and never comes back."""

    digest: bytes
    tenancy: int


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
        """A later release may know more reasons."""
        return cls.UNSTATED


@dataclass(frozen=True)
class KeyRate:
    digest: bytes
    reads: float  # a second
    writes: float = 0.0


@dataclass(frozen=True)
class Survey:
    requests: float  # a second, of every kind
    keys: list[KeyRate]


@dataclass(frozen=True)
class Spread:
    """A key that has copies in these spines, and not in its own alone."""

    digest: bytes
    spines: list[int]


@dataclass(frozen=True)
class KeyName:
    digest: bytes
    key: bytes
    part: int  # zero for the key's own digest


@dataclass(frozen=True)
class KeyFacts:
    length: int | None  # of the value, if there is one
    lifetime: int | None  # milliseconds, if it expires
    valid: bool  # whether its copies may answer
    shunned: bool


@dataclass(frozen=True)
class Standing:
    """Of one key in one cache."""

    listed: bool
    barred: bool
    reads: int  # so far in this period, by the sketch
    threshold: int
    room: int  # keys
    coldest: float  # reads a second
    eviction_reason: int = EvictionReason.UNSTATED  # if it is barred


@dataclass(frozen=True)
class Health:
    epoch: int  # of the last configuration accepted; zero before the first
    problem: str  # why the daemon is not serving; empty if it is
    # Of an agent, the epoch in force on its switch; of a shim, the `since` of a finished stage; or zero.
    done: int = 0
    dark_uplinks: list[int] = field(default_factory=list)  # by spine
    warning: str = ""
    cluster: str = ""
    obstacle: str = ""  # what holds a shim's handover up
    quiet: bool = False  # of a cache: no request has come for some seconds
    receipt: int = 0  # of a shim: that of its last sealed copy
    advisory: bool = False  # whether the warning is one of `ClusterStatus.advisories`


@dataclass(frozen=True)
class SpineStatus:
    name: str
    phase: str
    drained: bool


@dataclass(frozen=True)
class ClusterStatus:
    """A controller's view. Only the leader has one."""

    leader: bool
    epoch: int = 0
    spines: list[SpineStatus] = field(default_factory=list)
    # What has failed, lags or is in doubt. Empty when the cluster is whole.
    concerns: list[str] = field(default_factory=list)
    handovers: list[str] = field(default_factory=list)
    # The concerns that must not hold up a change to the cluster, which may cure them, as of a full store.
    advisories: list[str] = field(default_factory=list)

    @property
    def blocking_concerns(self) -> list[str]:
        return [concern for concern in self.concerns if concern not in self.advisories]


def check_successor(offered: AgentConfig | ShimConfig, current: AgentConfig | ShimConfig | None) -> None:
    if current is None:
        return
    if offered.cluster != current.cluster:
        raise RefusedError(
            "this daemon belongs to another cluster; check the addresses in the topology. If they are right, "
            "the controller's state is not this cluster's: start it without, and it learns from the daemons"
        )
    if offered.epoch < current.epoch:
        raise RefusedError(
            f"epoch {offered.epoch} is older than {current.epoch}: another controller has taken over, or "
            "this one's state is out of date; if so, start it without, and it learns from the daemons"
        )
