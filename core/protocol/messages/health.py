"""A daemon's health, the paths of link probes, and the controller's view of the cluster."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntEnum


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
    takes_amendments: bool = False  # whether the daemon has `amend`, and an agent `await_change` too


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
