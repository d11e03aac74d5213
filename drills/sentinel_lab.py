"""A temporary lab in which one server's store is a master with replicas and Sentinels."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from distcache.core.address import Address
from distcache.core.errors import ConfigError, UnavailableError
from distcache.core.runtime import processes
from distcache.core.runtime.reaper import Reaper
from distcache.drills import local
from distcache.drills.faults.injection import Injection
from distcache.drills.faults.model import Fault
from distcache.drills.replica_set import REPLICAS, SENTINELS, ReplicaSet
from distcache.lab.planning import Say
from distcache.lab.record import LabRecord

_SERVER = "rack1-s1"


@contextmanager
def started(controllers: int, partition: str | None, say: Say) -> Iterator[SentinelCluster]:
    """Yield the lab. Its processes and files go with the block, or with this process if that is killed."""
    say(f"Starting a small lab for this drill, with a master, {REPLICAS} replicas and {SENTINELS} Sentinels")
    with Reaper() as reaper:
        replicas = ReplicaSet(reaper.temporary_folder("distcache-sentinels-"), reaper)
        topology = {
            "version": 1,
            "partition": partition or "consistency",
            "spines": 2,
            "leaves": [
                {
                    "name": "rack1",
                    "servers": [{"name": _SERVER, "store": f"{replicas.url}?wait_for_replicas=1"}],
                },
                {"name": "rack2", "servers": 1},
                {"name": "edge", "clients": 1},
            ],
        }

        def progress(text: str) -> None:
            # The lab warns of a store that it does not run, but this one is the drill's own.
            if not text.startswith("warning:"):
                say(text)

        yield SentinelCluster(local.start_lab(topology, controllers, reaper, progress), replicas)


@dataclass(frozen=True)
class _MasterKill:
    """An `Injection` without a holder. None is needed, as the lab ends with this process."""

    start: Callable[[], None]
    end: Callable[[], None]


class SentinelCluster(local.LocalCluster):
    """That lab as a `DrillTarget` and a `SentinelTarget`."""

    def __init__(self, lab: LabRecord, replicas: ReplicaSet) -> None:
        super().__init__(lab)
        self.replicated_server = _SERVER
        self._replicas = replicas
        self._killed: set[processes.Process] = set()
        self._died: dict[Address, str] = {}

    def has_master(self) -> bool:
        return bool(self._replicas.masters())

    def refusal(self, fault: Fault) -> str:
        return "" if fault.role == "master" else super().refusal(fault)

    def prepare(self, fault: Fault) -> Injection:
        if fault.role != "master":
            return super().prepare(fault)
        if fault.subject != _SERVER:
            raise ConfigError(f"only the store of {_SERVER} has a master; write `master/$server`")
        return _MasterKill(self._kill_master, self._restart_servers)

    def _kill_master(self) -> None:
        masters = [self._replicas.processes[address] for address in self._replicas.masters()]
        self._killed.update(masters)
        if not masters or processes.kill(masters):
            raise UnavailableError(f"the master of {_SERVER} could not be killed")

    def _restart_servers(self) -> None:
        self._note_deaths()
        self._replicas.repair()

    def crashes(self) -> list[str]:
        self._note_deaths()
        return [*super().crashes(), *self._died.values()]

    def _note_deaths(self) -> None:
        for address, process in self._replicas.processes.items():
            if not (process.alive or process in self._killed):
                kind = "Sentinel" if address in self._replicas.sentinels else "Redis"
                self._died[address] = f"the {kind} at {address} has died by itself"
