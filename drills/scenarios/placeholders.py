"""The placeholders by which a scenario names its victims without knowing the cluster."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Mapping, Sequence

from distcache.core.errors import ConfigError
from distcache.core.topology import Topology
from distcache.drills.faults import victims
from distcache.drills.faults.model import SETTINGS, Fault, Kind
from distcache.drills.faults.victims import Victim
from distcache.drills.scenarios.spec import FaultSpec

PLACEHOLDERS = (
    "$spine",
    "$second-spine",
    "$rack",
    "$racks",
    "$client-leaf",
    "$server",
    "$server-leaf",
    "$leader",
    "$controllers",
)
# The names that each placeholder stands for.
Names = Mapping[str, Sequence[str]]


def check(name: str) -> None:
    if name.startswith("$") and name not in PLACEHOLDERS:
        raise ConfigError(f"there is no placeholder {name[:80]!r}; use one of {', '.join(PLACEHOLDERS)}")


def expand(words: Sequence[str], names: Names) -> list[str]:
    return [name for word in words for name in names.get(word, [word])]


def names_for(
    topology: Topology,
    controllers: Collection[str],
    client_leaf: str,
    ranks: Mapping[str, tuple[int, ...]],
    leader: str,
) -> Names:
    """Choose the spines, rack and server with the highest ranks. Those without a rank come last."""

    def ranked(names: Sequence[str]) -> list[str]:
        return sorted(names, key=lambda name: ranks.get(name, ()), reverse=True)

    spines = ranked([spine.name for spine in topology.spines])
    leaves = {server.name: server.leaf for server in topology.live_servers}
    racks = ranked([rack for rack in dict.fromkeys(leaves.values()) if rack != client_leaf])
    server = ranked(list(leaves))[0]
    chosen = (spines[:1], spines[1:2], racks[:1], racks, [client_leaf], [server], [leaves[server]], [leader])
    return dict(zip(PLACEHOLDERS, (*chosen, list(controllers)), strict=True))


def faults_of(spec: FaultSpec, names: Names, topology: Topology, controllers: Collection[str]) -> list[Fault]:
    """Return the faults of an entry. A placeholder that stands for nothing here names no victim."""
    kind, found = Kind(spec.kind), []
    setting, amount = SETTINGS.get(kind, ("", 0.0))
    if setting and getattr(spec, setting) is not None:
        amount = getattr(spec, setting)
    for text in spec.victim:
        role, *ends = victims.parse(kind, text)
        for subject, peer in itertools.product(*(expand([end], names) for end in ends)):
            found += victims.faults_of(kind, Victim(role, subject, peer), amount, topology, controllers)
    if not found:
        raise ConfigError(f"{' and '.join(spec.victim)} stands for nothing in a cluster as small as this")
    return list(dict.fromkeys(found))


def check_compatible(faults: Sequence[Fault]) -> None:
    for one, other in itertools.combinations(faults, 2):
        if one.resources & other.resources:
            raise ConfigError(f"it cannot be so at once that {one} and that {other}")
