"""Chooses the spine that carries traffic from one leaf to another. It has no I/O."""

from __future__ import annotations

from collections import defaultdict

from distcache.control.cabling import Cabling
from distcache.control.state import Phase, State


class Paths:
    """The choices under one state. Leaves that have lost the same links share theirs."""

    def __init__(self, state: State, cabling: Cabling) -> None:
        self._spines = state.spines
        self._cabling = cabling
        self._lost: defaultdict[str, frozenset[str]] = defaultdict(frozenset)
        for leaf, spine in state.down_links:
            self._lost[leaf] |= {spine}
        self._chosen: dict[tuple[frozenset[str], str], dict[str, str]] = {}

    def spines(self, here: str, there: str) -> dict[str, str]:
        """Return the spine by which one leaf reaches each host of another, by the host's address."""
        key = (lost := self._lost[here] | self._lost[there], there)
        if key not in self._chosen:
            best, preferred = self._best(lost), self._cabling.preferred_spines
            self._chosen[key] = {
                address: next(filter(best.__contains__, preferred(address)))
                for address in self._cabling.host_hops[there]
            }
        return self._chosen[key]

    def _best(self, lost: frozenset[str]) -> set[str]:
        """Return the best placed spines: links count most, then being in service, then not being drained."""
        ranks = {
            name: (name in lost, spine.phase != Phase.SERVING, spine.drained)
            for name, spine in self._spines.items()
        }
        best = min(ranks.values())
        return {name for name, rank in ranks.items() if rank == best}
