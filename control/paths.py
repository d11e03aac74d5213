"""Chooses the spine that carries traffic from one leaf to another. It has no I/O."""

from __future__ import annotations

import zlib

from distcache.control.state import Phase, State


def best_spines(state: State, here: str, there: str) -> list[str]:
    """Return the spines that are best placed to join two leaves.

    Links to both leaves count most, then being in service, then not being drained.
    """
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
    """Pick one spine for a destination by rendezvous hashing, so that its TCP segments stay in order."""
    return max(spines, key=lambda spine: zlib.crc32(f"{spine} {address}".encode()) * 2654435761 % 2**32)
