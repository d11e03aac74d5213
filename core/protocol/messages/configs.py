"""The configurations of agents and shims, and the leases that bring a client leaf its own."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import IntEnum

from distcache.core.protocol.coherence_protocols import DEFAULT_COHERENCE
from distcache.core.protocol.messages.caches import CacheId, ReplicaSet
from distcache.core.protocol.messages.errors import RefusedError
from distcache.core.protocol.messages.migrations import CancelledMigration, IncomingMigration, Migration

HASH_TAGS_ARE_FIXED = (
    "hash_tags cannot be changed, since stored keys would be looked for on other servers; "
    "export the keys, and import them into a new cluster"
)


class Role(IntEnum):
    """What is plugged into a port, as in p4_16/include/metadata.p4."""

    CLIENT = 1
    SERVER = 2
    UPLINK = 3
    DOWNLINK = 4
    RECIRCULATION = 5
    # On a cache node with tunnels, the one port of all client leaves.
    CLIENT_LEAVES = 6


@dataclass(frozen=True)
class Port:
    """A switch port that the agent brings up."""

    name: str  # front-panel name, or a device port in decimal
    role: int
    speed: str
    fec: str


@dataclass(frozen=True)
class Hop:
    """A next hop: the port to send on, and the MAC address of the neighbour there."""

    port: str
    mac: str


@dataclass(frozen=True)
class TunnelPeer:
    """The other end of one of a switch's tunnels."""

    mac: str  # its identity
    port: str
    endpoint: str = ""  # HOST:PORT; empty if it calls this switch
    unprotected: bool = False  # whether it is an appliance, which cannot authenticate
    host_address: str = ""  # for a server, whose datagrams get their headers from the port


@dataclass(frozen=True)
class ApplianceConfig:
    """What an appliance has in place of routes and tunnel ports."""

    endpoint: str  # its own HOST:PORT
    gateway_mac: str
    lower_nodes: dict[str, str]  # by each server's address, the HOST:PORT of its lower node


@dataclass(frozen=True)
class Server:
    """A storage server, as the agents know it."""

    name: str
    address: str
    leaf: int
    shim: str
    # The spine that requests for it must cross, where the client leaf has no choice.
    via: int | None = None


@dataclass(frozen=True)
class CacheConfig:
    """The settings of one cache node."""

    id: CacheId
    size: int  # keys
    threshold: int  # the fewest reads in a second that make a key hot
    cost: int  # the load that one request adds; higher on a slower switch
    admission: str = ""  # the name of the admission policy; empty for the default one


@dataclass(frozen=True)
class AgentConfig:
    """All that the controller tells one agent."""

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
    probe_numbers: bool = False  # whether each switch is to answer to its number for link probes too
    # For a virtual switch, the number of cache nodes that share its chip's slots. Zero for a real switch.
    shared_by: int = 0
    # With tunnels: the listed peers, and the port of the client leaves, which are not listed.
    tunnels: list[TunnelPeer] = field(default_factory=list)
    open_port: str = ""
    appliance: ApplianceConfig | None = None
    # With three layers, the third's spine for each bucket. It is empty exactly if `spine_buckets` is.
    third_buckets: list[int] = field(default_factory=list)


@dataclass(frozen=True)
class LeaseRequest:
    """A client leaf's request for a lease, without which it sends no read to the upper layer."""

    holder: str  # random, and new at each start
    cluster: str  # empty until it has a configuration
    done: int  # the epoch in force on its switch
    # The address of its client, if it is in no topology and so takes its configuration from the lease.
    address: str = ""


@dataclass(frozen=True)
class Lease:
    """Lets a client leaf that has followed `epoch` read from the spines in service."""

    epoch: int
    seconds: float  # counted from before the request was sent
    # For a leaf that is in no topology: its configuration, if it has another, and the replica sets.
    config: AgentConfig | None = None
    replica_sets: list[ReplicaSet] = field(default_factory=list)


@dataclass(frozen=True)
class CachePeer:
    """A cache that may hold a server's keys, and the address of its agent."""

    id: CacheId
    agent: str


@dataclass(frozen=True)
class ShimConfig:
    """All that the controller tells one shim."""

    epoch: int
    name: str
    leaf: int
    caches: list[CachePeer]  # every cache that may hold a key of this server
    buckets: list[int]  # those that it owns
    prefer_availability: bool = False
    migration: Migration | None = None
    cluster: str = ""
    incoming: list[IncomingMigration] = field(default_factory=list)
    coherence: str = DEFAULT_COHERENCE.value
    hash_tags: bool = False
    cancelled: list[CancelledMigration] = field(default_factory=list)
    # Buckets that it owns and must not serve yet, since switches may have copies from their last server.
    held_back: list[int] = field(default_factory=list)
    # With tunnels, the width of the widest slots on the way of its coherence packets. Otherwise zero.
    value_bytes: int = 0
    # The spines of the third layer, while both upper layers serve. A hint then says which has the key.
    third_layer: list[int] = field(default_factory=list)


@dataclass(frozen=True)
class ShimPlacement:
    """What a shim knows of where the keys lie."""

    config: ShimConfig | None
    # If it has no configuration: the buckets in which its store holds keys.
    occupied: list[int]


def check_successor(offered: AgentConfig | ShimConfig, current: AgentConfig | ShimConfig | None) -> None:
    """Raise RefusedError if the offered configuration is of another cluster or of an older epoch."""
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
