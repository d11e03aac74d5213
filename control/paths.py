"""Which spines lead from one leaf to another. No I/O."""

from __future__ import annotations

import zlib

from distcache.control.state import Phase, State


def best_spines(state: State, here: str, there: str) -> list[str]:
    """Those with a link to both if there are any; of these, those in service, or else not drained."""
    down_links = set(state.down_links)

    def rank(name: str) -> tuple[bool, bool, bool]:
        spine = state.spines[name]
        return (
            (here, name) in down_links or (there, name) in down_links,
            spine.phase != Phase.SERVING,
            spine.drained,
        )

    best = min(map(rank, state.spines))
    return [name for name in state.spines if rank(name) == best]


def pick(spines: list[str], address: str) -> str:
    """One spine for each destination, so that TCP stays in order. It changes only if that spine goes."""
    return max(spines, key=lambda spine: zlib.crc32(f"{spine} {address}".encode()) * 2654435761 % 2**32)
