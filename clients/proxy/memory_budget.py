"""Bounds the memory that all of the proxy's connections together hold in commands and replies."""

from __future__ import annotations

from typing import Protocol

# From here on large commands wait their turn, and less is read ahead.
TIGHT_BYTES = 64 << 20
# Past this the connection that holds the most is closed.
MAX_BYTES = 128 << 20


class MemoryHolder(Protocol):
    """What the budget needs from a connection."""

    def is_stalled(self, since: float) -> bool:
        """Return whether it has waited for its client since then, without progress."""

    def shed(self) -> None:
        """Close, and free all that was charged. No further call of `charge` is needed."""

    def admit(self) -> None:
        """Go on reading the large command that has waited."""


class MemoryBudget:
    """Accounts for each connection's bytes. `tight` tells them to hold less and to wait for room."""

    def __init__(self) -> None:
        self.total = 0
        self.tight = False
        # The holders that wait for room, oldest first.
        self.waiting: dict[MemoryHolder, None] = {}
        self._held: dict[MemoryHolder, int] = {}
        self._admitting = False

    def charge(self, holder: MemoryHolder, size: int) -> None:
        """Record how many bytes a holder has now, and close the largest ones if the total is too high."""
        self.total += size - self._held.pop(holder, 0)
        if size:
            self._held[holder] = size
        while self.total > MAX_BYTES:
            self._shed(max(self._held, key=self._held.__getitem__))
        self._update_pressure()

    def reclaim(self, since: float) -> None:
        """Close connections that have been stalled since then, largest first, until there is room."""
        stalled = [holder for holder in self._held if holder not in self.waiting and holder.is_stalled(since)]
        stalled.sort(key=self._held.__getitem__)
        while stalled and self.total > TIGHT_BYTES:
            self._shed(stalled.pop())
        self._update_pressure()

    def _shed(self, holder: MemoryHolder) -> None:
        self.total -= self._held.pop(holder)
        holder.shed()

    def _update_pressure(self) -> None:
        self.tight = self.total > TIGHT_BYTES
        if self.waiting and not self._admitting:
            self._admit()

    def _admit(self) -> None:
        self._admitting = True
        try:
            while self.waiting and not self.tight:
                holder = next(iter(self.waiting))
                del self.waiting[holder]
                holder.admit()
        finally:
            self._admitting = False
