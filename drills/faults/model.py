"""The kinds of faults, and the victims that each can have."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum
from typing import Literal

# A driver is bf_switchd, or the software switch's BF Runtime server. A master is that of a replicated store.
# Only an experiment kills a relay, to bind to its chip.
Role = Literal["switch", "link", "agent", "driver", "relay", "shim", "store", "master", "controller"]


class Kind(str, Enum):
    """What happens to a victim. The values are the names in scenarios and on the command line."""

    KILL = "kill"
    FREEZE = "freeze"
    POWER = "power"
    BLACKHOLE = "blackhole"
    DRAIN = "drain"
    LINK = "link"
    FLAP = "flap"
    LOSS = "loss"
    DELAY = "delay"
    SLOW = "slow"
    FULL = "full"


ROLES: dict[Kind, tuple[Role, ...]] = {
    Kind.KILL: ("agent", "driver", "shim", "store", "master", "controller"),
    Kind.FREEZE: ("agent", "shim", "store", "controller"),
    **dict.fromkeys((Kind.POWER, Kind.BLACKHOLE, Kind.DRAIN), ("switch",)),
    **dict.fromkeys((Kind.LINK, Kind.FLAP, Kind.LOSS, Kind.DELAY), ("link",)),
    **dict.fromkeys((Kind.SLOW, Kind.FULL), ("store",)),
}
# The kinds that have an amount, with the name of that setting and its default: a share, or seconds.
SETTINGS: dict[Kind, tuple[str, float]] = {
    Kind.LOSS: ("loss", 1.0),
    Kind.DELAY: ("delay", 0.02),
    Kind.SLOW: ("delay", 0.2),
    Kind.FLAP: ("period", 2.0),
}


@dataclass(frozen=True)
class Fault:
    """One fault in one component."""

    kind: Kind
    role: Role
    # The switch, server or controller. A link runs from the subject to the peer.
    subject: str
    peer: str = ""
    # The value of the kind's setting. See SETTINGS.
    amount: float = 0.0

    def __str__(self) -> str:
        milliseconds = f"{1000 * self.amount:,.6g} ms"
        happens = {
            Kind.KILL: "is shut down" if self.role == "store" else "is killed",
            Kind.FREEZE: "is frozen",
            Kind.POWER: "loses power",
            Kind.BLACKHOLE: "drops all that it sends",
            Kind.DRAIN: "is drained",
            Kind.LINK: "is cut",
            Kind.FLAP: f"goes down every {self.amount:g} s",
            Kind.LOSS: f"loses {100 * self.amount:g}% of its frames",
            Kind.DELAY: f"delays its frames by {milliseconds}",
            Kind.SLOW: f"stalls for {milliseconds} at a time",
            Kind.FULL: "runs out of memory",
        }[self.kind]
        if self.role == "link":
            return f"the link from {self.subject} to {self.peer} {happens}"
        if self.role in ("switch", "controller"):
            return f"{self.subject} {happens}"
        return f"the {self.role} of {self.subject} {happens}"

    @property
    def resources(self) -> set[tuple[str, ...]]:
        """What it changes. Two faults that share any of this cannot be in force together."""
        if self.kind == Kind.POWER:
            return {("agent", self.subject), ("driver", self.subject)}
        if self.kind == Kind.BLACKHOLE:
            return {("driver", self.subject)}
        if self.kind in (Kind.LINK, Kind.FLAP):
            return {("link", *sorted((self.subject, self.peer)))}
        if self.role in ("link", "switch"):
            return {(self.kind.value, self.subject, self.peer)}
        return {(self.role, self.subject)}
