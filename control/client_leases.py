"""The leader's record of the leases that client leaves hold. It has no I/O.

A client leaf sends reads to a spine only under a lease, which ends by the leaf's own clock. So the leader can
fence a spine without knowing which client leaves there are: it waits until each lease from before has ended,
or its holder has followed. The record is not saved. A new leader waits for the length of one lease instead.
"""

from __future__ import annotations

from dataclasses import dataclass, field

from distcache.core.protocol.leases import LEASE_SECONDS
from distcache.core.protocol.messages import LeaseRequest, RefusedError


@dataclass
class _Holder:
    # The latest epoch that it has had in force.
    done: int = 0
    # When its last lease for each epoch ends.
    ends: dict[int, float] = field(default_factory=dict)


class ClientLeases:
    """Knows the oldest epoch by which some client leaf may still read from a spine."""

    def __init__(self, now: float) -> None:
        self._inherited_end = now + LEASE_SECONDS
        self._holders: dict[str, _Holder] = {}
        self._addresses: dict[str, str] = {}
        self._next_sweep = now

    @property
    def count(self) -> int:
        """How many holders have renewed lately."""
        return len(self._holders)

    def note_progress(self, request: LeaseRequest) -> bool:
        """Take note of the epoch that a holder has in force, and return whether that is news."""
        holder = self._holders.get(request.holder)
        if holder is None or request.done <= holder.done:
            return False
        holder.done = request.done
        return True

    def grant(self, request: LeaseRequest, epoch: int, asked_at: float) -> None:
        """Record a lease for `epoch`. Raise RefusedError if another holder has the same address."""
        if request.address and self._addresses.setdefault(request.address, request.holder) != request.holder:
            raise RefusedError(f"another client leaf has the address {request.address}")
        holder = self._holders.setdefault(request.holder, _Holder(request.done))
        holder.ends[epoch] = max(holder.ends.get(epoch, asked_at), asked_at + LEASE_SECONDS)

    def have_followed(self, epoch: int, now: float) -> bool:
        """Return whether no client leaf can read from a spine by a configuration older than `epoch`."""
        return now >= self._inherited_end and not any(
            holder.done < epoch and any(granted < epoch and end > now for granted, end in holder.ends.items())
            for holder in self._holders.values()
        )

    def forget_ended(self, now: float) -> None:
        if now < self._next_sweep:
            return
        self._next_sweep = now + LEASE_SECONDS / 2
        for name, holder in list(self._holders.items()):
            holder.ends = {epoch: end for epoch, end in holder.ends.items() if end > now}
            if not holder.ends:
                del self._holders[name]
        self._addresses = {
            address: name for address, name in self._addresses.items() if name in self._holders
        }
