"""How packets recirculate through a switch's pipes, for the agent that sets it up and for the planner."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from distcache.core.protocol.messages import Role

# Reads reach a cache on these ports, and coherence packets on those.
_READERS = (Role.UPLINK, Role.DOWNLINK, Role.CLIENT_LEAVES)
WRITERS = (Role.SERVER, Role.DOWNLINK)


class Budget(NamedTuple):
    """How many of a leaf's replies may walk: so many a second, and so many at once."""

    rate: int
    burst: int


class Budgets(NamedTuple):
    """A budget for each kind of reply, in the order of the BUDGET_ constants of features/sampling.p4."""

    short: Budget
    long: Budget
    hinted: Budget


# The longest IPv4 packet that counts as short. Every reply from a cache is.
SHORT_REPLY_BYTES = 511
# Between two reports a pipe keeps choosing the same switch, so a smaller sample needs longer queues. These
# rates take under half of a 100G port even with the longest replies, and leave the rest to coherence.
BUDGETS = Budgets(short=Budget(8_000_000, 64), long=Budget(100_000, 16), hinted=Budget(40_000, 16))


class Walk:
    """The pipes that a packet recirculates through, in order, given each port's pipe and role.

    Each pipe has registers of its own. The pipes that answer reads need every coherence packet. Those with
    clients need a sample of the replies, for the loads and hints that they carry, and come last.
    """

    def __init__(self, ports: Iterable[tuple[int, int]]) -> None:
        self.ports = set(ports)
        clients = self.pipes_of(Role.CLIENT)
        self.pipes = sorted(self.pipes_of(*_READERS) - clients) + sorted(clients)

    def pipes_of(self, *roles: Role) -> set[int]:
        return {pipe for pipe, role in self.ports if role in roles}

    @property
    def reply_sources(self) -> int:
        """The number of pipes at which replies arrive that have another pipe to visit."""
        return sum(bool(self.after(pipe, Role.UPLINK)) for pipe in self.pipes_of(Role.UPLINK))

    def after(self, pipe: int, role: int) -> list[int]:
        """Return the pipes that a packet from such a port has yet to visit.

        A coherence packet takes the whole walk, and a reply from a spine only the clients' pipes.
        """
        if role in WRITERS:
            ahead = self.pipes
        elif role == Role.UPLINK:
            ahead = sorted(self.pipes_of(Role.CLIENT))
        else:
            ahead = []
        return ahead[1:] if ahead[:1] == [pipe] else ahead
