"""The servers and switches that the planner models, from a topology or from a few numbers."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from distcache.clients.workloads.loads import Floats
from distcache.control import buckets
from distcache.core.errors import ConfigError
from distcache.core.protocol.keys import BUCKETS
from distcache.core.protocol.slots import SLOT_BYTES
from distcache.core.topology import Topology
from distcache.core.topology.scalars import MAX_NODES
from distcache.experiments.planner.fluid_solver import Indices

_MOST_SERVERS = 1 << 20


@dataclass(frozen=True)
class ClusterShape:
    """A cluster's servers and switches, as the planner sees them. Capacities are in servers' worth."""

    server_racks: Indices
    leaf_capacities: Floats
    spine_capacities: Floats
    server_weights: Floats
    """The share of the keys that each server stores."""
    cache_slots: int | None = None
    names: Sequence[str] | None = None
    third_layer: int = 0
    """How many of the spines, which are the last, form a third layer."""
    appliances: tuple[int, ...] = ()
    """The spines that are chips among cache nodes. They leave long values to the nodes."""
    appliance_bytes: int = SLOT_BYTES
    """The longest value that those hold."""

    @classmethod
    def even(
        cls,
        racks: int,
        rack_servers: int,
        spines: int | None = None,
        spine_speed: float | None = None,
        layers: int = 2,
    ) -> ClusterShape:
        """Return the paper's shape: a leaf is as fast as its rack, and a spine as `spine_speed` racks.

        By default each upper layer has as many spines as there are racks, and is as fast as all racks.
        """
        spines = spines or racks
        servers = racks * rack_servers
        if servers > _MOST_SERVERS:
            raise ConfigError(f"that is {servers:,} servers, and the model takes up to {_MOST_SERVERS:,}")
        capacities = np.full(racks, float(rack_servers))
        weights = (
            _weights([f"{n:04}" for n in range(servers)])
            if servers <= BUCKETS
            else np.full(servers, 1 / servers)
        )
        return cls(
            np.arange(servers) // rack_servers,
            capacities,
            np.full(spines * (layers - 1), rack_servers * (spine_speed or racks / spines)),
            weights,
            third_layer=spines * (layers - 2),
        )

    @classmethod
    def of(cls, topology: Topology) -> ClusterShape:
        """Return a topology's shape. A switch of capacity 1 is as fast as the mean rack."""
        leaves = [leaf for leaf in topology.leaves if leaf.caches]
        racks = {leaf.name: index for index, leaf in enumerate(leaves)}
        spines = sorted(topology.spines, key=lambda spine: spine.layer == 3)
        mean_rack = len(topology.servers) / len(leaves)
        return cls(
            np.array([racks[server.leaf] for server in topology.servers]),
            np.array([leaf.capacity * mean_rack for leaf in leaves]),
            np.array([spine.capacity * mean_rack for spine in spines]),
            _weights([server.name for server in topology.servers]),
            topology.cache_slots,
            [server.name for server in topology.servers] + [switch.name for switch in (*leaves, *spines)],
            len(topology.third_layer),
            tuple(index for index, spine in enumerate(spines) if spine.appliance),
            topology.value_bytes,
        )

    @property
    def servers(self) -> int:
        return len(self.server_racks)

    @property
    def racks(self) -> int:
        return len(self.leaf_capacities)

    @property
    def spines(self) -> int:
        return len(self.spine_capacities)

    @property
    def upper_layers(self) -> list[range]:
        """The spines of each upper layer."""
        first_of_third = self.spines - self.third_layer
        return [layer for layer in (range(first_of_third), range(first_of_third, self.spines)) if layer]

    @property
    def layers(self) -> int:
        return 1 + len(self.upper_layers)

    @property
    def widest_layer(self) -> int:
        return max(self.racks, *map(len, self.upper_layers))

    def key_shares(self, layer: range) -> Floats:
        """Return the share of all keys that each spine of an upper layer has."""
        capacities = self.spine_capacities[layer]
        shares: Floats = capacities / capacities.sum()
        return shares

    @property
    def placements(self) -> int:
        """How many random placements a forecast rests on. It is odd, so that the median is one of them."""
        return 5 if self.widest_layer <= 256 else 3 if self.widest_layer <= 1024 else 1

    def notes(self) -> list[str]:
        notes = []
        if self.appliances:
            notes.append(f"An appliance holds only values of up to {self.appliance_bytes} bytes.")
        if max(self.racks, self.spines) > MAX_NODES or self.servers > BUCKETS:
            most = f"{MAX_NODES} racks, {MAX_NODES} spines and {BUCKETS:,} servers"
            notes.append(f"This is more than a deployment can have: {most}.")
        return notes


def _weights(servers: Sequence[str]) -> Floats:
    held = Counter(buckets.to_servers(servers))
    return np.array([held[server] / BUCKETS for server in servers])
