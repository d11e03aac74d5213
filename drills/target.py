"""All that a drill knows of the cluster that it runs on, and all that it can do to it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Literal, NamedTuple, Protocol

from distcache.core.runtime.rpc import Network
from distcache.core.topology import Topology

# Less than a shim's patience with its store.
STALL_SECONDS = 1.0

# What not every cluster lets a drill harm.
Part = Literal["cables", "stores"]


class Harm(Enum):
    POWER_OFF = "loses power"
    UNPLUG = "is pulled"
    KILL = "is killed"
    FREEZE = "is frozen"
    # A store is never killed: Redis may then lose its last writes, and some would be the user's.
    SHUT_DOWN = "is shut down"
    STALL = f"stalls for {STALL_SECONDS:g} s"
    # It refuses writes, and must evict nothing.
    EXHAUST = "runs out of memory"


@dataclass(frozen=True)
class Fault:
    harm: Harm
    # "switch", "cable", "agent", "shim", "store" or "controller".
    role: str
    # The switch, server or controller. Of a cable, the leaf.
    subject: str
    spine: str = ""

    def __str__(self) -> str:
        if self.role == "cable":
            return f"the cable from {self.subject} to {self.spine} {self.harm.value}"
        if self.role in ("switch", "controller"):
            return f"{self.subject} {self.harm.value}"
        return f"the {self.role} of {self.subject} {self.harm.value}"


class Footprint(NamedTuple):
    pid: int
    resident_bytes: int


class DrillTarget(Protocol):
    """Its methods block. A drill calls them away from its event loop."""

    # Says where the agents listen.
    topology: Topology
    service: str
    # The leaf by which this machine's requests enter.
    entrance: str
    # Addresses by name.
    controllers: Mapping[str, str]
    network: Network
    # With the reasons.
    out_of_reach: Mapping[Part, str]
    # What a switch may need to start. A repair has this long on top of the drill's limit.
    boot_seconds: float

    def problems(self) -> list[str]:
        """None while the cluster is whole."""

    def inject(self, fault: Fault) -> None: ...

    def mend(self) -> None:
        """Undoes every fault, and returns once the cluster is whole. Raises if that does not come about."""

    def casualties(self) -> list[str]:
        """What has died during the drill without being told to, even if `mend` has started it again."""

    def stored(self, server: str, keys: Sequence[bytes]) -> list[bytes | None]:
        """What the server's store itself has, whatever the switches hold."""

    def footprints(self) -> dict[str, Footprint]:
        """Of every process that runs, by name."""
