"""The state machine of one cached key under the two-phase protocol.

                  update                acknowledged
        INVALID ──────────> UPDATING ─────────────────> VALID
           ^                    │     <─────────────────  │
           │ acknowledged       │ invalidate   update     │ invalidate
           │                    v                         │
           └────────────── INVALIDATING <─────────────────┘

A key starts as INVALID when its first holder registers, and is forgotten when its last holder has left.
"""

from __future__ import annotations

from collections import deque
from enum import Enum, auto
from typing import NamedTuple

from distcache.core.protocol.wire import Op, Packet
from distcache.servers.coherence.directory import CachedKey
from distcache.servers.coherence.rounds import Content, Holder, Round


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


class TwoPhaseKey(CachedKey):
    """Each transition has one method, and those that begin a round return it."""

    def __init__(self, digest: bytes, key: bytes | None) -> None:
        super().__init__(digest, key)
        self.state = KeyState.INVALID
        self.waiting_writes: deque[WaitingWrite] = deque()

    @property
    def is_served(self) -> bool:
        return self.state in (KeyState.UPDATING, KeyState.VALID)

    @property
    def is_invalid(self) -> bool:
        return self.state is KeyState.INVALID

    def begin_update(self, content: Content, holders: set[Holder]) -> Round:
        self._apply(Event.UPDATE)
        self.version += 1
        return Round.carrying(Op.UPDATE, self.version, holders, content)

    def begin_invalidation(self) -> Round:
        """Start to invalidate every copy. This replaces an update that is under way."""
        self._apply(Event.INVALIDATE)
        self.version += 1
        self.fill = None
        return Round.invalidation(self.version, self.holders)

    def finish_round(self) -> list[Packet]:
        """End a round that awaits nobody, and return the writes that may go to the store now."""
        self._apply(Event.ACKNOWLEDGED)
        writes = [write.request for write in self.waiting_writes]
        self.waiting_writes.clear()
        return writes

    def _apply(self, event: Event) -> None:
        if (following := TRANSITIONS[self.state].get(event)) is None:
            raise IllegalTransitionError(f"{event.name} in state {self.state.name}, for {self.digest.hex()}")
        self.state = following
