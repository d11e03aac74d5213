"""The interface through which a drill reaches a lab or a deployment."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol, runtime_checkable

from distcache.core.runtime.rpc import Network
from distcache.core.topology import Topology
from distcache.drills.faults.injection import Injection
from distcache.drills.faults.model import Fault


class ProcessMemory(NamedTuple):
    """The resident memory of a process. Its pid tells whether it has been restarted."""

    pid: int
    resident_bytes: int


class DrillTarget(Protocol):
    """A cluster that a drill can run on. Its methods block, so a drill calls them in other threads."""

    # Says where the agents listen.
    topology: Topology
    service: str
    # The leaf by which this machine's requests enter.
    client_leaf: str
    # Addresses by name.
    controllers: Mapping[str, str]
    network: Network
    # What a switch may need to start. The steps after a healing have this long on top of the drill's limit.
    boot_seconds: float

    def problems(self) -> list[str]:
        """Return what is wrong with the cluster, which is nothing while it is healthy."""

    def refusal(self, fault: Fault) -> str:
        """Return why this fault cannot be injected here, or nothing if it can."""

    def prepare(self, fault: Fault) -> Injection: ...

    def repair(self) -> None:
        """Return once the cluster is healthy, after the last fault. Raise if it does not become so."""

    def crashes(self) -> list[str]:
        """Describe each process that has died by itself, even if it has been restarted."""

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
