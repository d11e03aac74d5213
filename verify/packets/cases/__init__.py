"""The cases, with one module for each group. Their names are released, so they keep some older terms."""

from __future__ import annotations

from collections.abc import Sequence

from distcache.core.errors import ConfigError
from distcache.verify.packets.case import Case
from distcache.verify.packets.cases import (
    coherence,
    dispatch,
    hints,
    hot_keys,
    ipv4,
    layers,
    loads,
    mechanisms,
    pipes,
    probes,
    reads,
    refusals,
    replacement,
    sampling,
    telemetry,
)

GROUPS = (
    ipv4,
    reads,
    coherence,
    replacement,
    hot_keys,
    telemetry,
    dispatch,
    loads,
    hints,
    mechanisms,
    refusals,
    probes,
    pipes,
    sampling,
    layers,
)
CASES = [item for group in GROUPS for item in vars(group).values() if isinstance(item, Case)]


def select(only: Sequence[str]) -> list[Case]:
    """Return the cases with these names or in these groups, or all if none is given."""
    groups = {case.name: case.name.partition(".")[0] for case in CASES}
    for name in only:
        if name not in groups and name not in groups.values():
            known = ", ".join(dict.fromkeys(groups.values()))
            raise ConfigError(f"there is no case or group named {name!r}; the groups are {known}")
    return [case for case in CASES if not only or case.name in only or groups[case.name] in only]
