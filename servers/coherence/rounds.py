"""A round: one stamp, which is sent to some of a key's holders until each has acknowledged it."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from typing import NamedTuple

from distcache.core.protocol import wire
from distcache.core.protocol.messages import CacheId, Layer
from distcache.core.protocol.wire import InvalidationPath, Op

# The pause before a resend doubles from the first of these to the second, in seconds.
FIRST_RESEND = 0.02
SLOWEST_RESEND = 0.25


class Holder(NamedTuple):
    """A cache that has given the key a slot, and the generation of that slot."""

    cache: CacheId
    generation: int


class Content(NamedTuple):
    """What a key's slot is to hold."""

    # None stands for the key's absence.
    data: bytes | None
    # Whether the data is an envelope of core/protocol/slots.py.
    is_envelope: bool = False


class Round:
    """One kind of packet on its way to the holders. All but an invalidation carry the value."""

    def __init__(self, op: Op, stamp: int, holders: Iterable[Holder], value: bytes = b"") -> None:
        self.op = op
        self.stamp = stamp
        self.value = value
        self.holders = frozenset(holders)
        # The holders that have yet to acknowledge.
        self.awaited = set(self.holders)
        self.resend_at = 0.0
        self._pause = FIRST_RESEND

    @classmethod
    def invalidation(cls, version: int, holders: Iterable[Holder]) -> Round:
        return cls(Op.INVALIDATE, wire.invalid_stamp(version), holders)

    @classmethod
    def carrying(cls, op: Op, version: int, holders: Iterable[Holder], content: Content) -> Round:
        """Return an update or a replacement."""
        return cls(op, wire.valid_stamp(version, *content), holders, content.data or b"")

    def packets(self, digest: bytes, leaf: int, width: int, now: float) -> list[bytes]:
        """Return the packets to send now, and schedule the resend.

        A packet visits one copy in each layer, so there is only one unless several spines hold the key.
        `width` is that of the widest switch on its way, whose parser takes so many bytes of value.
        """
        self.resend_at = now + self._pause
        self._pause = min(2 * self._pause, SLOWEST_RESEND)
        at_leaf = sorted(holder.generation for holder in self.awaited if holder.cache.layer == Layer.LEAF)
        at_spines = sorted((h.cache.node, h.generation) for h in self.awaited if h.cache.layer == Layer.SPINE)
        paths = (
            InvalidationPath(leaf, generation or 0, *(spine or ()))
            for generation, spine in itertools.zip_longest(at_leaf, at_spines)
        )
        encode = wire.replacement if self.op is Op.REPLACE else wire.coherence
        blocks = b"" if self.op is Op.INVALIDATE else self.value.ljust(width, b"\0")
        return [encode(digest, self.stamp, path, blocks) for path in paths]

    def acknowledge(self, stamp: int, path: InvalidationPath) -> None:
        """Stop waiting for the holders on that path. The acknowledgement of another round is ignored."""
        if stamp == self.stamp:
            visited = (
                (Layer.LEAF, path.leaf, path.leaf_generation),
                (Layer.SPINE, path.spine, path.spine_generation),
            )
            self.awaited = {
                h for h in self.awaited if (h.cache.layer, h.cache.node, h.generation) not in visited
            }
