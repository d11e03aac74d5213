"""The caching mechanisms: the ways of placing copies of hot keys, and of sending reads to them.

All of them run on the same data plane. Each is described here, once, by its `Traits`. The topology parser,
the agents, the controller, the planner and the experiments go by the traits and never by the name. So a new
combination of traits is one more member of `Mechanism`, and needs no change elsewhere.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto

from distcache.core.protocol.messages import AgentConfig, Layer

# The most keys that can have a replica set. A client leaf needs table entries for each.
MAX_REPLICATED = 512
# In an agent's configuration, this follows the mechanism's name if the cluster has three layers. An agent
# that predates them would ignore the third map. It refuses a mechanism that it does not know.
_THIRD_LAYER = "+third-layer"


class SpineHash(Enum):
    """How a key finds its own spine."""

    # By a hash that is independent of the one that picks its server (paper, section 3.1).
    INDEPENDENT = auto()
    # By its leaf, so the keys of one rack all meet again in one spine.
    SAME_AS_LEAF = auto()


def spine_over(leaf: int, serving: Sequence[int]) -> int:
    """Return the spine that has a leaf's keys under `SAME_AS_LEAF`, given the sorted spines in service."""
    return serving[leaf % len(serving)]


class ReadRouting(Enum):
    """Where a client leaf sends the reads of a key that has no replica set."""

    # To the least loaded of the key's leaf and its spine in each upper layer: the power of k choices.
    LEAST_LOADED = auto()
    LEAF = auto()
    SPINE = auto()
    # Equal shares to the key's leaf and to each of its spines, whatever their loads.
    RANDOM = auto()


class ControllerAdvice(Enum):
    """What the controller decides from the counts of the whole cluster. control/advisor.py has the rules."""

    NONE = auto()
    # The hottest keys of the cluster go into every spine.
    REPLICATE = auto()
    # The hottest keys get as many spine copies as their reads need, and write-heavy keys are not cached.
    ADAPT = auto()


@dataclass(frozen=True)
class Traits:
    """All that sets one mechanism apart. The defaults are DistCache's.

    A combination that the data plane or the controller cannot run raises ValueError.
    """

    # A few words that describe it to a user.
    label: str
    # The layers in which each switch caches the hottest keys of its own partition.
    choosing_layers: tuple[Layer, ...] = (Layer.SPINE, Layer.LEAF)
    spine_hash: SpineHash = SpineHash.INDEPENDENT
    routing: ReadRouting = ReadRouting.LEAST_LOADED
    advice: ControllerAdvice = ControllerAdvice.NONE
    # An ablation is for experiments only, and a topology file cannot ask for it.
    is_ablation: bool = False

    def __post_init__(self) -> None:
        spines_choose = Layer.SPINE in self.choosing_layers
        by_leaf = self.spine_hash is SpineHash.SAME_AS_LEAF
        adapts = self.advice is ControllerAdvice.ADAPT
        if spines_choose == (self.routing is ReadRouting.LEAF):
            raise ValueError("reads must be routed to the spines if, and only if, the spines choose keys")
        if self.routing is ReadRouting.LEAST_LOADED and Layer.LEAF not in self.choosing_layers:
            raise ValueError("LEAST_LOADED routing needs a copy in each layer to choose from")
        if (by_leaf or adapts) and self.routing is not ReadRouting.LEAST_LOADED:
            raise ValueError("SAME_AS_LEAF and ADAPT work only with LEAST_LOADED routing")
        if by_leaf and adapts:
            raise ValueError("the controller finds a key's own spine by the independent hash only")
        if spines_choose and self.advice is ControllerAdvice.REPLICATE:
            raise ValueError("replicas take all of a spine's `cache_size`, so it cannot choose keys too")


class Mechanism(str, Enum):
    """A mechanism, whose value is its name in topology files, in results and on the wire."""

    _value_: str
    traits: Traits

    NOCACHE = "nocache", Traits("no caching", choosing_layers=(), routing=ReadRouting.LEAF)
    PARTITION = (
        "partition",
        Traits("one copy, in the key's leaf", choosing_layers=(Layer.LEAF,), routing=ReadRouting.LEAF),
    )
    REPLICATION = (
        "replication",
        Traits(
            "the hottest keys in every spine",
            choosing_layers=(Layer.LEAF,),
            routing=ReadRouting.LEAF,
            advice=ControllerAdvice.REPLICATE,
        ),
    )
    DISTCACHE = "distcache", Traits("a copy in each layer, and reads go to the less loaded")
    ADAPTIVE = (
        "adaptive",
        Traits("more copies of the hottest keys, none of write-heavy ones", advice=ControllerAdvice.ADAPT),
    )
    ONE_HASH = (
        "one-hash",
        Traits("the same hash in both layers", spine_hash=SpineHash.SAME_AS_LEAF, is_ablation=True),
    )
    RANDOM = (
        "random",
        Traits("reads go to either copy at random", routing=ReadRouting.RANDOM, is_ablation=True),
    )

    def __new__(cls, name: str, traits: Traits | None = None) -> Mechanism:
        """Define a member. `traits` is optional only so that the lookup `Mechanism(name)` type-checks."""
        assert traits is not None
        member = str.__new__(cls, name)
        member._value_, member.traits = name, traits
        return member

    def chooses_keys(self, layer: Layer) -> bool:
        """Return whether a switch of this layer caches the hottest keys of its own partition."""
        return layer in self.traits.choosing_layers

    def runs_with(self, layers: int) -> bool:
        """Return whether it works with so many layers. The third layer has only an independent hash."""
        return layers == 2 or self.traits.spine_hash is SpineHash.INDEPENDENT

    def name_for_agents(self, layers: int) -> str:
        """Return what `AgentConfig.mechanism` holds in a cluster with so many layers."""
        return self._value_ + (_THIRD_LAYER if layers == 3 else "")

    @property
    def is_advised(self) -> bool:
        """Whether the controller places copies too, from the counts of the whole cluster."""
        return self.traits.advice is not ControllerAdvice.NONE

    @property
    def replicates(self) -> bool:
        """Whether the hottest keys go into every spine. It limits `cache_size` to MAX_REPLICATED."""
        return self.traits.advice is ControllerAdvice.REPLICATE

    @property
    def adapts(self) -> bool:
        """Whether the controller adds copies of the hottest keys, and keeps write-heavy ones out."""
        return self.traits.advice is ControllerAdvice.ADAPT

    @property
    def caches(self) -> bool:
        """Whether any switch ever holds a key."""
        return bool(self.traits.choosing_layers) or self.is_advised


DEFAULT_MECHANISM = Mechanism.DISTCACHE


def mechanism_in(config: AgentConfig) -> Mechanism:
    """Return the mechanism that a configuration names. Raise ValueError if this release lacks it."""
    return Mechanism(config.mechanism.removesuffix(_THIRD_LAYER))


def layers_in(config: AgentConfig) -> int:
    """Return how many layers a configuration's cluster has, whether or not their spines are in service."""
    return 3 if config.mechanism.endswith(_THIRD_LAYER) else 2
