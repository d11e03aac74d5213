"""The coherence state machine of one cached key.

                  update                acknowledged
        INVALID ──────────> UPDATING ─────────────────> VALID
           ^                    │     <─────────────────  │
           │ acknowledged       │ invalidate   update     │ invalidate
           │                    v                         │
           └────────────── INVALIDATING <─────────────────┘

A key starts as INVALID when its first holder registers, and is forgotten when its last holder has left.
"""

from __future__ import annotations

from enum import Enum, auto
from typing import NamedTuple

from distcache.core.protocol import wire
from distcache.core.protocol.wire import Packet
from distcache.servers.coherence.rounds import Holder, Round
from distcache.servers.stores.base import Fill


class KeyState(Enum):
    """What the shim knows of a key's copies."""

    INVALID = auto()
    """No copy answers reads, and no packet that is still in the network can make one do so.

    This is the only state in which a write may go to the store. There is no round, and no write waits.
    """

    UPDATING = auto()
    """The store's current value is on its way to the holders, so any copy may answer with it.

    The round is that update. No write waits.
    """

    VALID = auto()
    """Every copy that answers reads has the store's current value. There is no round, and no write waits."""

    INVALIDATING = auto()
    """Some copies may still answer, so the store must keep their value. Writes wait here.

    The round is the invalidation. No fill counts, since its update would make the copies valid again.
    """


class Event(Enum):
    UPDATE = auto()
    INVALIDATE = auto()
    # Every holder that the round went to has acknowledged it, or has left the directory.
    ACKNOWLEDGED = auto()


TRANSITIONS = {
    KeyState.INVALID: {Event.UPDATE: KeyState.UPDATING},
    KeyState.UPDATING: {
        # A new holder needs a fill of its own, whose update replaces the one under way.
        Event.UPDATE: KeyState.UPDATING,
        Event.INVALIDATE: KeyState.INVALIDATING,
        Event.ACKNOWLEDGED: KeyState.VALID,
    },
    KeyState.VALID: {Event.UPDATE: KeyState.UPDATING, Event.INVALIDATE: KeyState.INVALIDATING},
    KeyState.INVALIDATING: {Event.ACKNOWLEDGED: KeyState.INVALID},
}


class IllegalTransitionError(RuntimeError):
    """A bug in the shim. It ends the process, whose restart purges the caches."""


class WaitingWrite(NamedTuple):
    request: Packet
    deadline: float


class CachedKey:
    """The directory's record of a key that some switch holds. Each transition has one method."""

    def __init__(self, digest: bytes, key: bytes | None) -> None:
        self.digest = digest
        # Agents know only the digest, so the key may be unknown until the next request for it.
        self.key = key
        self.state = KeyState.INVALID
        # Each holder, with the longest value that it can store.
        self.holders: dict[Holder, int] = {}
        # It grows with each round. A switch ignores a packet whose stamp is not above its own.
        self.version = 0
        self.round: Round | None = None
        # The one fill whose result counts. No write has gone to the store since this fill was queued.
        self.fill: Fill | None = None
        # When that fill went to the store. A lifetime is counted from then, so it ends early and never late.
        self.fill_sent_at = 0.0
        # The parts of the last value that was sent, if it is wider than a slot (core/protocol/slots.py).
        self.parts: list[bytes] = []
        # By client and sequence.
        self.waiting_writes: dict[tuple[int, int], WaitingWrite] = {}

    @property
    def is_served(self) -> bool:
        """Whether its copies are meant to answer reads."""
        return self.state in (KeyState.UPDATING, KeyState.VALID)

    @property
    def has_versions_left(self) -> bool:
        """Whether it can be updated again. The last version is kept for an invalidation."""
        return self.version + 1 < wire.MAX_VERSION

    def begin_update(self, content: bytes | None, is_envelope: bool, holders: set[Holder]) -> Round:
        """Start to send these holders the value, or None for the key's absence."""
        self._apply(Event.UPDATE)
        self.version += 1
        blocks = (content or b"").ljust(max(self.holders.values()), b"\0")
        self.round = Round(wire.valid_stamp(self.version, content, is_envelope), holders, blocks)
        return self.round

    def begin_invalidation(self) -> Round:
        """Start to invalidate every copy. This replaces an update that is under way."""
        self._apply(Event.INVALIDATE)
        self.version += 1
        self.fill = None
        self.round = Round(wire.invalid_stamp(self.version), set(self.holders))
        return self.round

    def finish_round(self) -> list[Packet]:
        """End a round that awaits nobody, and return the writes that may go to the store now."""
        self._apply(Event.ACKNOWLEDGED)
        self.round = None
        writes = [write.request for write in self.waiting_writes.values()]
        self.waiting_writes.clear()
        return writes

    def _apply(self, event: Event) -> None:
        if (following := TRANSITIONS[self.state].get(event)) is None:
            raise IllegalTransitionError(f"{event.name} in state {self.state.name}, for {self.digest.hex()}")
        self.state = following
