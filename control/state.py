"""The controller's persistent state, and its stored format. It is saved before any daemon is told of it."""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass, field
from enum import Enum
from typing import Any, TypeVar

from distcache.core import topology
from distcache.core.protocol.keys import BUCKETS
from distcache.core.protocol.link_probes import MAX_PROBED_NODES
from distcache.core.protocol.messages import MigrationStage
from distcache.core.topology import Leaving, Topology

T = TypeVar("T")
FORMAT_VERSION = 1
# The fields that have another name in the stored format.
_STORED_NAMES = {"down_links": "dark", "migrations": "moves", "targets": "heirs", "unfenced": "doubtful"}
# Release 0.1.0 refuses fields that it lacks, so these are stored only when they are set.
_LATER_FIELDS = ("receipt", "cancelled", "takeover", "dropping_links")


class Phase(str, Enum):
    """Whether a spine is in service. It goes through the phases in this order, and then starts again."""

    SERVING = "serving"
    # Client leaves no longer choose it, and shims still wait for it.
    LEAVING = "leaving"
    OUT = "out"


@dataclass(frozen=True)
class Spine:
    """One spine's node number and place in service."""

    node: int
    phase: Phase
    # The epoch at which it last began or ceased to serve.
    since: int
    # The epoch at which it last entered service, empty.
    term: int = 0
    drained: bool = False
    # It is out, although a client leaf may still read from it.
    unfenced: bool = False


@dataclass(frozen=True)
class MigrationState:
    """The controller's record of one server's migration."""

    stage: MigrationStage
    since: int
    # The buckets, by the server that gets them.
    targets: dict[str, list[int]]
    # While cleaning: what the targets' stores must show before the source deletes its keys, if not zero.
    receipt: int = 0


@dataclass(frozen=True)
class Takeover:
    """Buckets whose server has changed without a migration. They are not served until the switches know."""

    since: int
    buckets: list[int]


@dataclass(frozen=True)
class State:
    """All that the controller has decided, at one epoch. Every daemon's configuration follows from it."""

    # Random. Daemons obey only the cluster that first configured them.
    cluster: str
    epoch: int
    topology: Topology
    # The name of the server that owns each bucket.
    server_buckets: list[str]
    spines: dict[str, Spine] = field(default_factory=dict)
    # The node number of each leaf that has a cache.
    leaves: dict[str, int] = field(default_factory=dict)
    # Cables that carry no packets, as leaf and spine.
    down_links: list[tuple[str, str]] = field(default_factory=list)
    # By the server that gives buckets up.
    migrations: dict[str, MigrationState] = field(default_factory=dict)
    # Migrations that were called off, and whose targets may still hold some of the keys.
    cancelled: dict[str, MigrationState] = field(default_factory=dict)
    takeover: Takeover | None = None
    # Those of `down_links` that have a link, and lose the probes.
    dropping_links: list[tuple[str, str]] = field(default_factory=list)

    @property
    def is_moving(self) -> bool:
        """Whether some change in the placement of the keys is unfinished."""
        return bool(self.migrations or self.cancelled or self.takeover)

    @property
    def servers_in_use(self) -> set[str]:
        """The servers that own buckets or take part in a migration. The others can leave the topology."""
        in_use = set(self.server_buckets)
        for source, migration in (*self.migrations.items(), *self.cancelled.items()):
            in_use.update([source], migration.targets)
        return in_use

    @property
    def given_up(self) -> set[str]:
        """The servers that are dead for good. The controller no longer calls them."""
        return {server.name for server in self.topology.servers if server.leaving == Leaving.GIVE_UP}

    @property
    def has_probe_numbers(self) -> bool:
        """Whether every switch has a number that link probes can address."""
        return max(*self.leaves.values(), *(spine.node for spine in self.spines.values())) < MAX_PROBED_NODES

    def in_phase(self, *phases: Phase) -> list[str]:
        return [name for name, spine in self.spines.items() if spine.phase in phases]

    @property
    def client_leaves(self) -> list[str]:
        return list(dict.fromkeys(client.leaf for client in self.topology.clients))

    def encode(self) -> dict[str, Any]:
        """Return the state as JSON can hold it, under the names of the stored format. Do not change it."""
        later: dict[str, Any] = {}
        if self.cancelled:
            later["cancelled"] = {name: _stored(migration) for name, migration in self.cancelled.items()}
        if self.takeover:
            later["takeover"] = _stored(self.takeover)
        return {
            **_stored(self),
            **later,
            "topology": _document(self.topology),
            "spines": {name: _stored(spine) for name, spine in self.spines.items()},
            "moves": {name: _stored(migration) for name, migration in self.migrations.items()},
        }

    @classmethod
    def decode(cls, fields: dict[str, Any]) -> State:
        """Read what `encode` made. Raise ValueError for anything else."""
        try:
            state = dataclasses.replace(
                _restored(cls, fields),
                topology=topology.restore(fields["topology"], "the stored topology"),
                spines={
                    name: _restored(Spine, {**spine, "phase": Phase(spine["phase"])})
                    for name, spine in fields["spines"].items()
                },
                down_links=[(leaf, spine) for leaf, spine in fields["dark"]],
                migrations=_migrations(fields["moves"]),
                cancelled=_migrations(fields.get("cancelled", {})),
                takeover=Takeover(**fields["takeover"]) if "takeover" in fields else None,
                dropping_links=[(leaf, spine) for leaf, spine in fields.get("dropping_links", ())],
            )
            servers = {server.name for server in state.topology.servers}
            if len(state.server_buckets) == BUCKETS and servers.issuperset(state.server_buckets):
                return state
        except (TypeError, KeyError, AttributeError) as error:
            raise ValueError(str(error)) from None
        raise ValueError("the buckets do not match the servers")


# Most epochs keep the topology, and a large one takes longer to spell out than all the rest.
_document = functools.lru_cache(maxsize=1)(Topology.document)


def _stored(record: object) -> dict[str, Any]:
    fields = vars(record).items()
    return {
        _STORED_NAMES.get(name, name): value for name, value in fields if value or name not in _LATER_FIELDS
    }


def _migrations(stored: dict[str, Any]) -> dict[str, MigrationState]:
    return {
        source: _restored(MigrationState, {**migration, "stage": MigrationStage(migration["stage"])})
        for source, migration in stored.items()
    }


def _restored(kind: type[T], fields: dict[str, Any]) -> T:
    names = {stored: name for name, stored in _STORED_NAMES.items()}
    return kind(**{names.get(stored, stored): value for stored, value in fields.items()})
