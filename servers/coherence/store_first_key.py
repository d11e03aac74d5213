"""The state of one cached key under the store-first protocol.

A write goes to the store at once, and the copies go on answering with the old value. The write takes effect
at its commit, when the last old copy has gone. Until then the shim withholds every reply that could show it.

            a write or a new holder              the fill's result
    IDLE ───────────────────────────> FILLING ─────────────────────> REPLACING
      ^                                 ^                                │ no old copy is left: commit
      └─────────────────────────────────┴────────────────────────────────┘
                                          to FILLING if more has come meanwhile

A key has one fill or replacement under way at a time, and all the writes that come meanwhile share the next.
A fill waits its turn in the store's queue. So the busier the server, the fewer rounds it pays for.
"""

from __future__ import annotations

from dataclasses import dataclass, field

from distcache.core.protocol import wire
from distcache.core.protocol.messages import Layer
from distcache.core.protocol.wire import Op, Packet
from distcache.servers.coherence.directory import CachedKey
from distcache.servers.coherence.rounds import Content, Holder, Round
from distcache.servers.stores.base import StoreResult


@dataclass
class Group:
    """The requests that one fill covers. They are all answered at its commit."""

    # Whether a write has gone to the store between the previous fill and this one.
    has_writes: bool = False
    # The writes, and the reads that went to the store behind them. The responder withholds their replies.
    withheld: list[Packet] = field(default_factory=list)
    # The GETs that get the fill's result. That is the key's value at the commit, whatever the store has.
    coalesced_reads: list[Packet] = field(default_factory=list)


@dataclass
class Replacement:
    """A fill's result on its way to the copies."""

    result: StoreResult
    began: float
    # It is None if the result cannot be cached.
    content: Content | None
    # The holders that are to get the content, and have yet to.
    takers: set[Holder]
    # The holders that may still answer with an older value. No copy gets the content while there is another
    # that has the old value, and the commit comes when there is none.
    stale: set[Holder]
    # The takers that one REPLACE packet is to visit: at most the leaf and one spine.
    path: set[Holder]


class StoreFirstKey(CachedKey):
    """It is IDLE without a `current` group, REPLACING with a `replacement`, and otherwise FILLING."""

    def __init__(self, digest: bytes, key: bytes | None) -> None:
        super().__init__(digest, key)
        # The holders that may answer reads, or that a packet still in the network could make answer.
        self.live: set[Holder] = set()
        # The group of the fill or replacement that is under way, and the one that waits for its commit.
        self.current: Group | None = None
        self.next: Group | None = None
        self.replacement: Replacement | None = None

    @property
    def is_served(self) -> bool:
        return bool(self.live)

    @property
    def is_invalid(self) -> bool:
        return not self.live and (self.replacement is None or not self.replacement.takers)

    @property
    def groups(self) -> list[Group]:
        return [group for group in (self.current, self.next) if group is not None]

    @property
    def last_written(self) -> Group | None:
        """The newest group that has a write. While there is one, the store may be ahead of the copies."""
        return next((group for group in reversed(self.groups) if group.has_writes), None)

    def next_version(self) -> None:
        """Take a new version. The last one is never valid, and so may be used again."""
        self.version = min(self.version + 1, wire.MAX_VERSION)

    def next_step(self) -> Round | None:
        """Return the round that removes the next old copies, or None if it is time to commit.

        The caller must send the round, since those that it gives the content count as live from now on.
        """
        change = self.replacement
        assert change is not None
        if elsewhere := change.stale - change.path:
            return Round.invalidation(self.version, elsewhere)
        if change.stale:
            assert change.content is not None
            return self.content_round(Op.REPLACE, change.content, change.path)
        return None

    def content_round(self, op: Op, content: Content, takers: set[Holder]) -> Round:
        """Count these holders as live, and return the round that makes them valid."""
        self.live |= takers
        return Round.carrying(op, self.version, takers, content)

    def finish_round(self, round_: Round) -> None:
        """Take note that every holder of the round has acknowledged it."""
        if round_.op is Op.INVALIDATE:
            # The takers stay live, since a REPLACE that was given up may still arrive and make one valid.
            self.live -= round_.holders - (self.replacement.takers if self.replacement else set())
        if self.replacement is not None:
            self.replacement.stale -= round_.holders
            if round_.op is Op.REPLACE:
                self.replacement.takers -= round_.holders

    def remove(self, holder: Holder) -> None:
        self.live.discard(holder)
        if (change := self.replacement) is not None:
            for holders in (change.takers, change.stale, change.path):
                holders.discard(holder)


def one_of_each_layer(holders: set[Holder]) -> set[Holder]:
    """Return the holders that one packet can visit. The choice does not depend on the order of the set."""
    layers = ([holder for holder in holders if holder.cache.layer == layer] for layer in Layer)
    return {min(layer, key=lambda h: (h.cache.node, h.generation)) for layer in layers if layer}
