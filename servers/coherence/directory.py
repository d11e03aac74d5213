"""The copies of one key, and the round of coherence packets that they have yet to acknowledge."""

from __future__ import annotations

import itertools
from typing import NamedTuple

from distcache.core.protocol import wire
from distcache.core.protocol.messages import CacheId, Layer
from distcache.core.protocol.wire import InvalidationPath, Packet
from distcache.servers.stores.base import Fill

FIRST_RESEND = 0.02
SLOWEST_RESEND = 0.25


class Holder(NamedTuple):
    cache: CacheId
    generation: int


class Round:
    """One stamp on its way to every holder."""

    def __init__(self, stamp: int, blocks: bytes | None, holders: set[Holder]) -> None:
        self.stamp = stamp
        self.blocks = blocks
        self.awaited = holders
        self.due = 0.0
        self._pause = FIRST_RESEND

    @property
    def invalidates(self) -> bool:
        return self.blocks is None

    def packets(self, digest: bytes, leaf: int, now: float) -> list[bytes]:
        """What to send now. A packet visits one copy in each layer, so usually there is one."""
        self.due = now + self._pause
        self._pause = min(2 * self._pause, SLOWEST_RESEND)
        at_leaf = sorted(holder.generation for holder in self.awaited if holder.cache.layer == Layer.LEAF)
        at_spines = sorted((h.cache.node, h.generation) for h in self.awaited if h.cache.layer == Layer.SPINE)
        return [
            wire.coherence(
                digest,
                self.stamp,
                InvalidationPath(leaf, generation or 0, *(spine or ())),
                self.blocks or b"",
            )
            for generation, spine in itertools.zip_longest(at_leaf, at_spines)
        ]

    def acknowledge(self, stamp: int, tour: InvalidationPath) -> None:
        if stamp == self.stamp:
            visited = (
                (Layer.LEAF, tour.leaf, tour.leaf_generation),
                (Layer.SPINE, tour.spine, tour.spine_generation),
            )
            self.awaited = {
                h for h in self.awaited if (h.cache.layer, h.cache.node, h.generation) not in visited
            }


class Copies:
    """A key that some switch holds."""

    def __init__(self, digest: bytes, key: bytes | None) -> None:
        self.digest = digest
        # Agents know only the digest, so the key may have to wait for the next request.
        self.key = key
        # Each holder, with the longest value that it can store.
        self.holders: dict[Holder, int] = {}
        self.version = 0
        # True from the first update that is sent until a later invalidation is acknowledged by all.
        self.may_be_valid = False
        self.round: Round | None = None
        self.fill: Fill | None = None
        # When that went to the store. A lifetime is counted from then, so it ends early rather than late.
        self.asked = 0.0
        # Of the last value that was sent, if it has any (core/protocol/slots.py).
        self.parts: list[bytes] = []
        # Writes that wait for the invalidation, by client and sequence, with their deadlines.
        self.writes: dict[tuple[int, int], tuple[Packet, float]] = {}

    @property
    def invalidating(self) -> bool:
        return self.round is not None and self.round.invalidates
