"""What a controller must remember. It is saved before any daemon hears of it."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, field
from enum import Enum
from typing import Any

from distcache.core import topology
from distcache.core.protocol.keys import BUCKETS
from distcache.core.protocol.messages import Stage
from distcache.core.topology import Topology

FORMAT_VERSION = 1


class Phase(str, Enum):
    """A spine goes round these in order."""

    SERVING = "serving"
    # Client leaves no longer choose it, and shims still wait for it.
    LEAVING = "leaving"
    OUT = "out"


@dataclass(frozen=True)
class Spine:
    node: int
    phase: Phase
    # The epoch at which it last began or ceased to serve.
    since: int
    term: int = 0
    drained: bool = False
    # It is out, although a client leaf may still read from it.
    doubtful: bool = False


@dataclass(frozen=True)
class Move:
    stage: Stage
    since: int
    # The buckets, by the server that gets them.
    heirs: dict[str, list[int]]
    # While cleaning: what the heirs' stores must show before the source deletes its keys, if not zero.
    receipt: int = 0


@dataclass(frozen=True)
class State:
    # Random. Daemons obey only the cluster that first configured them.
    cluster: str
    epoch: int
    topology: Topology
    server_buckets: list[str]
    spines: dict[str, Spine] = field(default_factory=dict)
    leaves: dict[str, int] = field(default_factory=dict)
    # Cables with no link, as leaf and spine.
    dark: list[tuple[str, str]] = field(default_factory=list)
    # By the server that gives buckets up.
    moves: dict[str, Move] = field(default_factory=dict)

    def in_phase(self, *phases: Phase) -> list[str]:
        return [name for name, spine in self.spines.items() if spine.phase in phases]

    @property
    def client_leaves(self) -> list[str]:
        return list(dict.fromkeys(client.leaf for client in self.topology.clients))

    def encode(self) -> dict[str, Any]:
        """As JSON can hold it."""
        return {
            **vars(self),
            "topology": self.topology.document(),
            "spines": {name: vars(spine) for name, spine in self.spines.items()},
            "moves": {name: _without_defaults(move) for name, move in self.moves.items()},
        }

    @classmethod
    def decode(cls, fields: dict[str, Any]) -> State:
        """Raises ValueError for anything that `encode` did not make."""
        try:
            plain = cls(**fields)
            state = dataclasses.replace(
                plain,
                topology=topology.restore(fields["topology"], "the stored topology"),
                spines={n: Spine(**{**s, "phase": Phase(s["phase"])}) for n, s in fields["spines"].items()},
                dark=[(leaf, spine) for leaf, spine in fields["dark"]],
                moves={n: Move(**{**m, "stage": Stage(m["stage"])}) for n, m in fields["moves"].items()},
            )
            servers = {server.name for server in state.topology.servers}
            if len(state.server_buckets) == BUCKETS and servers.issuperset(state.server_buckets):
                return state
        except (TypeError, KeyError, AttributeError) as error:
            raise ValueError(str(error)) from None
        raise ValueError("the buckets do not match the servers")


def _without_defaults(move: Move) -> dict[str, Any]:
    """Leave out a receipt of zero, as earlier releases refuse a field that they do not know."""
    return {name: value for name, value in vars(move).items() if name != "receipt" or value}
