"""The messages of the control plane, as typed values.

Each class is a struct of core/distcache.thrift, and its nth field is the struct's field n. A field is only
ever added at the end, with a default, so that daemons of different releases understand one another.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntEnum

from distcache.core.errors import DistCacheError
from distcache.core.protocol.coherence_protocols import DEFAULT_COHERENCE

HASH_TAGS_ARE_FIXED = (
    "hash_tags cannot be changed, since stored keys would be looked for on other servers; "
    "export the keys, and import them into a new cluster"
)


class RefusedError(DistCacheError):
    """A daemon will not do what it was asked, and says why."""


class UnknownMethodError(RefusedError):
    """A daemon lacks the method that was called, as it is of an earlier release."""


class Role(IntEnum):
    """What is plugged into a port, as in p4_16/include/metadata.p4."""

    CLIENT = 1
    SERVER = 2
    UPLINK = 3
    DOWNLINK = 4
    RECIRCULATION = 5
    # On a cache node with tunnels, the one port of all client leaves.
    CLIENT_LEAVES = 6


class Layer(IntEnum):
    """The layer of switches that a cache belongs to."""

    SPINE = 1
    LEAF = 2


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
class CacheId:
    """Names one cache node."""

    layer: int
    node: int
    # The epoch at which a spine last entered service, empty. Each term counts as another cache.
    term: int = 0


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


@dataclass(frozen=True)
class Health:
    """An agent's or a shim's answer to a health check."""

    epoch: int  # of the last configuration accepted; zero before the first
    problem: str  # why the daemon is not serving; empty if it is
    # For an agent, the epoch in force on its switch. For a shim, the `since` of a finished migration stage.
    done: int = 0
    down_uplinks: list[int] = field(default_factory=list)  # by spine
    warning: str = ""
    cluster: str = ""
    obstacle: str = ""  # what holds a shim's migration up
    quiet: bool = False  # whether a cache has had no request for some seconds
    receipt: int = 0  # that of a shim's last sealed copy
    advisory: bool = False  # whether the warning is of the kind `ConcernKind.STORE_ADVISORY`
    release: str = ""  # the daemon's version
    scanned: float = 0.0  # the fraction of its store that a migration's source has been through in this stage
    sent: int = 0  # the keys that it has sent
    discarded: int = 0  # the last epoch of whose cancelled migrations a shim's store holds nothing
    takes_probes: bool = False  # whether a shim can send link probes, or a switch is set up to return them


@dataclass(frozen=True)
class ProbePath:
    """The way of a link probe: from a shim to its leaf and a spine, perhaps to a client leaf, and back."""

    spine: int
    client: str = ""  # the address of a client on the leaf to visit, if there is one


@dataclass(frozen=True)
class SpineStatus:
    """Whether a spine is in service."""

    name: str
    phase: str
    drained: bool
    layer: int = 2


class ConcernKind(IntEnum):
    """What a concern is about. Programs go by this, and only people read the concern's text."""

    # The controller is of a release that has other kinds, or none.
    UNKNOWN = 0
    # Its subjects are the leaf and the spine.
    LINK_DOWN = 1
    # The spine is out of service although a client leaf may still read from it.
    SPINE_UNFENCED = 2
    SPINE_FENCING = 3
    # The spine is out of service and not drained.
    SPINE_OUT = 4
    # The spine is drained and still in service.
    SPINE_DRAINING = 5
    # An agent or a shim does not answer, or reports a problem.
    DAEMON_PROBLEM = 6
    # An agent or a shim runs, and is still at work on the latest epoch. Every change causes this briefly.
    DAEMON_BEHIND = 7
    # A store serves reads but is full, or cannot take part in a migration.
    STORE_ADVISORY = 8
    MIGRATION_BLOCKED = 9
    TOPOLOGY_REFUSED = 10
    # The leader is still learning where the keys lie.
    NO_STATE = 11
    # A controller does not answer, or none is the leader.
    CONTROLLER_DOWN = 12
    # The cable has a link, and probes do not cross it. Its subjects are the leaf and the spine.
    LINK_DROPPING = 13
    # No probe comes back from a server or a client leaf, over any spine.
    UNREACHABLE = 14
    # A port leads elsewhere than the topology says. Its subjects are the nodes at both ends.
    MISCABLED = 15
    # Nothing is known yet of some ways through the fabric. A start or a new topology causes this briefly.
    UNPROBED = 16

    @classmethod
    def _missing_(cls, value: object) -> ConcernKind:
        return cls.UNKNOWN


@dataclass(frozen=True)
class Concern:
    """One thing that has failed or lags."""

    kind: int
    subjects: list[str]  # the switches and servers that it is about
    text: str
    # An advisory concern must not hold up a change to the cluster, since that may cure it.
    advisory: bool = False


@dataclass(frozen=True)
class ClusterStatus:
    """A controller's view of the cluster. Only the leader has one."""

    leader: bool
    epoch: int = 0
    spines: list[SpineStatus] = field(default_factory=list)
    # The text of every concern. It is empty when the cluster is healthy.
    concerns: list[str] = field(default_factory=list)
    migrations: list[str] = field(default_factory=list)
    # The texts of the advisory concerns alone.
    advisories: list[str] = field(default_factory=list)
    # The same concerns with their kinds. Use `typed_concerns`, as an older controller sends only texts.
    concern_details: list[Concern] = field(default_factory=list)
    # The settings in force. An older controller leaves these three empty.
    mechanism: str = ""
    cache_size: int = 0
    # The version of each agent and shim that answers, by its node, and the leader's as "controller".
    releases: dict[str, str] = field(default_factory=dict)
    # With tunnels, how many client leaves hold a lease.
    leases: int = 0

    @classmethod
    def of(
        cls,
        concerns: Sequence[Concern],
        *,
        leader: bool = True,
        epoch: int = 0,
        spines: Sequence[SpineStatus] = (),
        migrations: Sequence[str] = (),
    ) -> ClusterStatus:
        """Return the status that has these concerns, as texts and with their kinds."""
        texts = [concern.text for concern in concerns]
        advisories = [concern.text for concern in concerns if concern.advisory]
        return cls(leader, epoch, list(spines), texts, list(migrations), advisories, list(concerns))

    @property
    def settings(self) -> dict[str, object]:
        """The mechanism, the cache size and the releases, as commands print them in JSON."""
        return {
            "mechanism": self.mechanism or None,
            "cache_size": self.cache_size if self.mechanism else None,
            "releases": self.releases,
        }

    @property
    def in_force(self) -> str:
        """The mechanism, the cache size and the release in words, or nothing if they are not known."""
        if not self.mechanism:
            return ""
        counts = Counter(self.releases.values())
        releases = ", ".join(
            release if len(counts) == 1 else f"{release} on {count}"
            for release, count in counts.most_common()
        )
        return f"Mechanism {self.mechanism}, cache size {self.cache_size}, release {releases}"

    @property
    def typed_concerns(self) -> list[Concern]:
        return self.concern_details or [
            Concern(ConcernKind.UNKNOWN, [], text, text in self.advisories) for text in self.concerns
        ]

    @property
    def blocking_concerns(self) -> list[Concern]:
        """The concerns that must end before the cluster is changed any further."""
        return [concern for concern in self.typed_concerns if not concern.advisory]


@dataclass(frozen=True)
class TableSummary:
    """One table of a switch, by its name and type in bfrt.json."""

    name: str
    type: str
    size: int
    # Whether it is a register, counter, meter or filter, which has a cell at every index.
    is_array: bool


@dataclass(frozen=True)
class PageRequest:
    """Asks for up to `count` entries of a table from position `start`, which in an array is the index."""

    table: str
    start: int
    count: int
    # Zero to read a table afresh, or that of the page before. An array has none.
    snapshot: int
    # Whether to include an array's cells that are zero in every pipe.
    with_zeros: bool


@dataclass(frozen=True)
class TablePage:
    """A part of a table. It may cover less than was asked for."""

    # JSON: a list of `entries`, and with a fresh snapshot the `default` one.
    content: str
    next_start: int
    # The number of a table's entries, or of an array's cells.
    total: int
    snapshot: int


@dataclass(frozen=True)
class FramePattern:
    """Matches the frames that begin like `value`, in the bits that are set in `mask`."""

    value: bytes
    mask: bytes


@dataclass(frozen=True)
class Recorded:
    """What a lab's switches have recorded since the last read."""

    # Of a capture, the records of a pcap file. Of a trace, a list of events in JSON.
    data: bytes
    # How many records have found the buffer full, since the start.
    dropped: int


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
