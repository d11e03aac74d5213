"""Faults, and the interface through which a drill reaches a lab or a deployment."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Literal, NamedTuple, Protocol, runtime_checkable

from distcache.core.runtime.rpc import Network
from distcache.core.topology import Topology

# Less than a shim's timeout for its store.
STALL_SECONDS = 1.0

# The components that some clusters allow no fault in.
Component = Literal["cables", "stores", "queues"]


class FaultAction(Enum):
    """The kind of a fault. Its value describes it in the timeline."""

    POWER_OFF = "loses power"
    DROP = "drops all that it sends"
    UNPLUG = "is pulled"
    KILL = "is killed"
    FREEZE = "is frozen"
    # A store with the user's keys is never killed: Redis may then lose its last writes.
    SHUT_DOWN = "is shut down"
    STALL = f"stalls for {STALL_SECONDS:g} s"
    # It refuses writes, and must evict nothing.
    EXHAUST = "runs out of memory"


@dataclass(frozen=True)
class Fault:
    """One fault in one component."""

    kind: FaultAction
    # "switch", "cable", "agent", "shim", "store", "master" (of a store with replicas) or "controller".
    role: str
    # The switch, server or controller. For a cable this is its leaf, and `spine` its other end.
    subject: str
    spine: str = ""

    def __str__(self) -> str:
        if self.role == "cable":
            return f"the cable from {self.subject} to {self.spine} {self.kind.value}"
        if self.role in ("switch", "controller"):
            return f"{self.subject} {self.kind.value}"
        return f"the {self.role} of {self.subject} {self.kind.value}"


class ProcessMemory(NamedTuple):
    """The resident memory of a process. Its pid tells whether it has been restarted."""

    pid: int
    resident_bytes: int


class DrillTarget(Protocol):
    """A cluster that a drill can run on. Its methods block, so a drill calls them in another thread."""

    # Says where the agents listen.
    topology: Topology
    service: str
    # The leaf by which this machine's requests enter.
    client_leaf: str
    # Addresses by name.
    controllers: Mapping[str, str]
    network: Network
    # The components that no fault can be injected into, with the reasons.
    unsupported: Mapping[Component, str]
    # What a switch may need to start. A repair has this long on top of the drill's limit.
    boot_seconds: float

    def problems(self) -> list[str]:
        """Return what is wrong with the cluster, which is nothing while it is healthy."""

    def inject(self, fault: Fault) -> None: ...

    def repair(self) -> None:
        """Undo every fault, and return once the cluster is healthy. Raise if it does not become so."""

    def crashes(self) -> list[str]:
        """Describe each process that has died by itself, even if `repair` has restarted it."""

    def stored(self, server: str, keys: Sequence[bytes]) -> list[bytes | None]:
        """Return what the server's store itself has, whatever the switches hold."""

    def memory_usage(self) -> dict[str, ProcessMemory]:
        """Return the memory of every running process, by name."""


@runtime_checkable
class SentinelTarget(Protocol):
    """What a `DrillTarget` adds if it runs Sentinels and replicas for the store of one server."""

    replicated_server: str

    def has_master(self) -> bool:
        """Return whether one of that store's Redis servers answers, and calls itself master."""
