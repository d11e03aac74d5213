"""The ways of placing copies. All run on the one data plane."""

from __future__ import annotations

from enum import Enum

from distcache.core.protocol.messages import Layer

# Of `replication`: a client leaf has an entry for each replicated key.
MAX_REPLICATED = 512


class Mechanism(str, Enum):
    NOCACHE = "nocache"
    PARTITION = "partition"
    REPLICATION = "replication"
    DISTCACHE = "distcache"
    ADAPTIVE = "adaptive"
    # Ablations of DistCache, for experiments only.
    ONE_HASH = "one-hash"
    RANDOM = "random"

    def chooses_keys(self, layer: Layer) -> bool:
        """Whether a switch of this layer caches the hottest keys of its own partition."""
        if layer == Layer.LEAF:
            return self != Mechanism.NOCACHE
        return self not in (Mechanism.NOCACHE, Mechanism.PARTITION, Mechanism.REPLICATION)

    @property
    def is_advised(self) -> bool:
        """Whether the controller places copies too, from the counts of the whole cluster."""
        return self in (Mechanism.REPLICATION, Mechanism.ADAPTIVE)
