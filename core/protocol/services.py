"""The Thrift services of core/distcache.thrift, as typed interfaces.

A daemon implements an interface, and its callers get a stub of the same type from core/runtime/rpc.py. So the
type checker holds both ends to it. Every method is safe to repeat, and may raise RefusedError.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Generic, Protocol, TypeVar

from distcache.core.protocol.messages import (
    AdmissionStatus,
    AgentAmendment,
    AgentConfig,
    Batch,
    CacheId,
    ClusterStatus,
    DirectoryEntry,
    FramePattern,
    Health,
    KeyFacts,
    KeyName,
    KeyRate,
    Lease,
    LeaseRequest,
    LoadReport,
    PageRequest,
    ProbePath,
    Recorded,
    ReplicaSet,
    ShimAmendment,
    ShimConfig,
    ShimPlacement,
    TablePage,
    TableSummary,
)

Interface = TypeVar("Interface")

# The longest that an agent holds `await_change`.
AWAIT_SECONDS = 20.0


class AgentService(Protocol):
    """What the controller, the shims and operators can ask of an agent."""

    async def configure(self, config: AgentConfig, /) -> None:
        """Accept a configuration. It is in force once `health` has its epoch as `done`."""

    async def amend(self, amendment: AgentAmendment, /) -> Health:
        """Accept a configuration that is given by its difference from the last, and return the health."""

    async def configuration(self) -> AgentConfig:
        """Return the last configuration that was accepted, for a controller that has no state."""

    async def health(self) -> Health: ...

    async def await_change(self, done: int, /) -> int:
        """Return the epoch in force on the switch once it is not `done`, or after `AWAIT_SECONDS`.

        It is zero while the agent has no switch.
        """

    async def counters(self) -> dict[str, int]: ...

    async def received_bytes(self) -> dict[str, int]:
        """Return the bytes that each port has received, by its name in the topology."""

    async def holds(self, digests: list[bytes], /) -> list[bool]:
        """Return for each digest whether the switch has a slot for it."""

    async def admission_status(self, digest: bytes, /) -> AdmissionStatus: ...

    async def load_report(self, hottest: int, also: list[bytes], /) -> LoadReport:
        """Report on the `hottest` cached keys, on pinned replicas, and on the cached keys among `also`."""

    async def set_replicas(self, replica_sets: list[ReplicaSet], /) -> None:
        """Replace the replica sets. A spine pins the keys that name it; a client leaf sends reads there."""

    async def purge(self, server: str, /) -> None:
        """Evict every key of that server, and return once none is left in the switch."""

    async def evict(self, entries: list[DirectoryEntry], reason: int, /) -> None:
        """Evict keys that their shim will not fill, for an `EvictionReason`."""

    async def tables(self) -> list[TableSummary]:
        """List the switch's tables, among which are its registers, counters and ports."""

    async def read_table(self, request: PageRequest, /) -> TablePage: ...


class ShimService(Protocol):
    """What the controller, the agents, other shims and operators can ask of a shim."""

    async def configure(self, config: ShimConfig, /) -> None: ...

    async def amend(self, amendment: ShimAmendment, /) -> Health:
        """Accept a configuration that is given by its difference from the last, and return the health."""

    async def placement(self, hash_tags: bool, /) -> ShimPlacement:
        """Tell a controller without state where the keys lie. It is refused while the store is scanned."""

    async def health(self) -> Health: ...

    async def counters(self) -> dict[str, int]: ...

    async def probe(self, paths: list[ProbePath], /) -> list[int]:
        """Probe these paths until each has answered or the tries are over, and return how many came back.

        Probes of earlier calls count too. It returns nothing if the shim may itself have lost some.
        """

    async def send_burst(self, path: ProbePath, /) -> None:
        """Send a burst along a path, so that port counters show where a cable leads."""

    async def names(self, digests: list[bytes], /) -> list[KeyName]:
        """Return the keys of those digests that switches hold, as far as requests have shown them."""

    async def describe(self, key: bytes, /) -> KeyFacts: ...

    async def drop(self, key: bytes, /) -> int:
        """Take a key out of every switch, and return how many copies there were."""

    async def drop_all(self) -> int:
        """Take all of this server's keys out of every switch, and return how many copies there were."""

    async def write_report(self) -> list[KeyRate]:
        """Return the most written keys since the last report, with the reads that reached the shim."""

    async def set_no_cache(self, digests: list[bytes], /) -> None:
        """Keep these keys out of the switches, until the next list or the next epoch."""

    async def register(
        self, cache: CacheId, width: int, entries: list[DirectoryEntry], can_replace: bool, /
    ) -> list[DirectoryEntry]:
        """Add keys that have slots of `width` bytes to the directory. Return those that it declines.

        `can_replace` says whether the switch knows REPLACE packets.
        """

    async def unregister(self, cache: CacheId, entries: list[DirectoryEntry], /) -> None:
        """Remove keys from the directory. The switch must no longer be able to answer for them."""

    async def directory_of(self, cache: CacheId, /) -> list[DirectoryEntry]:
        """Return the keys that the directory has for that cache."""

    async def begin_copy(self, source: str, buckets: list[int], is_intact: bool, /) -> int:
        """Prepare for a migration's copy, and return the number that its first batch must follow.

        If the source is intact, which means that it still has all of the keys, the remains of an earlier
        copy are removed first. The call is refused until that is done.
        """

    async def continue_copy(self, batch: Batch, /) -> bool:
        """Store a batch. Return false if the store lacks an earlier one, so the copy must begin again."""

    async def continue_copy_with_dumps(self, batch: Batch, /) -> bool:
        """Do the same for a batch with other types. An older shim would store those as strings."""

    async def has_copy(self, source: str, /) -> bool:
        """Return whether the store has the whole copy, so that the source may delete its own."""

    async def continue_unchecked_copy(self, batch: Batch, /) -> None:
        """Store a batch from a source of release 0.1.0, which does not check that its copy is whole."""


class ControllerService(Protocol):
    """What operators and client leaves can ask of a controller."""

    async def status(self) -> ClusterStatus: ...

    async def state(self) -> str:
        """Return the leader's state, in the JSON of its state file."""

    async def set_drained(self, spine: str, drained: bool, /) -> None:
        """Record that a spine is to leave service, or may return. It does not wait for that to happen."""

    async def renew_lease(self, request: LeaseRequest, /) -> Lease:
        """Grant a client leaf a lease. If the leaf is up to date, wait a moment for a new epoch first."""


class RelayService(Protocol):
    """What the agent of a virtual switch can ask of its chip's relay."""

    async def reports(self, node: int, /) -> list[bytes]:
        """Return the digests of that cache node's new hot keys, waiting up to a second for the first."""

    async def renew_sketch(self) -> None:
        """Have the shared sketch cleared, once the other agents have had a moment to read it."""


class LabSwitchesService(Protocol):
    """Injects faults into the software switches of a lab, and records their frames."""

    async def refresh(self) -> None:
        """Add and remove what the lab's topology has gained and lost, and repair every fault."""

    async def set_power(self, name: str, on: bool, /) -> None: ...

    async def set_cable(self, leaf: str, spine: str, plugged: bool, /) -> None: ...

    async def set_driver(self, name: str, running: bool, /) -> None:
        """End a switch's BF Runtime server while its chip forwards on, or start it, which resets the chip."""

    async def failed(self) -> list[str]:
        """Return the switches that have no power."""

    async def start_capture(self, name: str, port: int, /) -> int:
        """Record the frames of a device port, and return the recording's number."""

    async def start_trace(self, patterns: list[FramePattern], /) -> int:
        """Record what the switches do to the frames that match, and return the recording's number."""

    async def read_recording(self, number: int, /) -> Recorded:
        """Take what has been recorded, and renew the lease. A repeat does not return the same again."""

    async def renew_recording(self, number: int, /) -> None:
        """Renew a recording's lease. A recording ends by itself a few seconds after its last renewal."""

    async def stop_recording(self, number: int, /) -> None: ...


@dataclass(frozen=True)
class Service(Generic[Interface]):
    """Ties an interface to its service in the IDL."""

    name: str
    # The IDL keeps its released names. This has those that differ from the interface's, by the latter.
    wire_names: Mapping[str, str] = field(default_factory=dict)

    def wire_name(self, method: str) -> str:
        return self.wire_names.get(method, method)

    def method(self, wire_name: str) -> str:
        return next((ours for ours, theirs in self.wire_names.items() if theirs == wire_name), wire_name)


AGENT: Service[AgentService] = Service(
    "Agent",
    {"admission_status": "standing", "load_report": "survey", "set_replicas": "spread", "purge": "sweep"},
)
SHIM: Service[ShimService] = Service(
    "Shim",
    {
        "write_report": "survey",
        "set_no_cache": "shun",
        "register": "hold",
        "unregister": "release",
        "directory_of": "holdings",
        "continue_unchecked_copy": "inherit",
    },
)
CONTROLLER: Service[ControllerService] = Service("Controller")
RELAY: Service[RelayService] = Service("Relay")
LAB_SWITCHES: Service[LabSwitchesService] = Service("Bench")
