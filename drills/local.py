"""Runs drills on a lab on this machine: the one that is running, or a temporary one."""

from __future__ import annotations

import asyncio
import fcntl
import json
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from distcache.core.errors import ConfigError, UnavailableError
from distcache.core.runtime import processes, rpc
from distcache.core.runtime.reaper import Reaper
from distcache.core.runtime.tcp import Tcp
from distcache.drills import store_access
from distcache.drills.faults.in_lab import LabInjector
from distcache.drills.faults.injection import Injection
from distcache.drills.faults.model import Fault
from distcache.drills.target import ProcessMemory
from distcache.lab import launcher, nodes, status
from distcache.lab.planning import LabOptions, Say
from distcache.lab.record import LabRecord

# Far past a drill's limit: a slow repair fails the drill, and should still leave the lab healthy.
_REPAIR_SECONDS = 600.0
_TEMPORARY_TOPOLOGY = {
    "version": 1,
    "spines": 3,
    "leaves": [
        {"name": "rack1", "servers": 2},
        {"name": "rack2", "servers": 2},
        {"name": "edge", "clients": 1},
    ],
}


@contextmanager
def lab_for(folder: Path, controllers: int, partition: str | None, say: Say) -> Iterator[LocalCluster]:
    """Yield the lab that runs in the folder, or else a temporary one with that many controllers."""
    lab = LabRecord.load(folder.absolute())
    if lab is None or not lab.running:
        say(f"No lab is running in {folder}: starting a small one for this drill")
        with Reaper() as reaper:
            topology = {**_TEMPORARY_TOPOLOGY, "partition": partition or "consistency"}
            yield LocalCluster(start_lab(topology, controllers, reaper, say))
        return
    if partition not in (None, lab.topology.partition):
        raise ConfigError(
            f"the lab in {folder} has `partition: {lab.topology.partition}`, and a drill changes no setting; "
            "edit its topology, or name a folder with no lab in --dir"
        )
    say(f"Using the lab in {folder}")
    with _drill_lock(lab):
        yield LocalCluster(lab)


def start_lab(topology: Mapping[str, object], controllers: int, reaper: Reaper, say: Say) -> LabRecord:
    """Start a lab in a temporary folder. The reaper takes it down, with whatever was restarted in it."""
    folder = reaper.temporary_folder("distcache-drill-")
    (file := folder / "topology.json").write_text(json.dumps(topology))
    reaper.add_cleanup([sys.executable, "-m", "distcache", "lab", "down", "--dir", str(folder / "lab")])
    return launcher.up(folder / "lab", LabOptions(file, port=0, controllers=controllers), say)


@contextmanager
def _drill_lock(lab: LabRecord) -> Iterator[None]:
    with (lab.scratch / "drill.lock").open("a") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise UnavailableError(f"another drill is running on the lab in {lab.folder}") from None
        yield


class LocalCluster:
    """A lab as a `DrillTarget`."""

    def __init__(self, lab: LabRecord) -> None:
        self._injector = LabInjector(lab)
        self.topology = lab.placed()
        self.service = str(lab.service)
        self.client_leaf = next(host.leaf for host in lab.topology.clients if host.name == lab.local_client)
        self.controllers = self._injector.controllers
        self.network: rpc.Network = Tcp()
        self.boot_seconds = 0.0
        self._folder = lab.folder
        # The processes that a fault has ended, or is about to.
        self._ended: set[processes.Process] = set()
        self._crashes: dict[processes.Process, str] = {}

    @property
    def _lab(self) -> LabRecord:
        """The record as it is now, since a holder restarts processes."""
        return LabRecord.require(self._folder)

    def problems(self) -> list[str]:
        return asyncio.run(status.problems(self._lab))

    def refusal(self, fault: Fault) -> str:
        return self._injector.refusal(fault)

    def prepare(self, fault: Fault) -> Injection:
        self._note_crashes()
        lab = self._lab
        self._ended.update(lab.processes[name] for name in self._injector.ended_by(fault))
        return self._injector.prepare(fault)

    def repair(self) -> None:
        self._note_crashes()
        launcher.repair(self._folder, _REPAIR_SECONDS)

    def crashes(self) -> list[str]:
        self._note_crashes()
        return list(dict.fromkeys(self._crashes.values()))

    def stored(self, server: str, keys: Sequence[bytes]) -> list[bytes | None]:
        return store_access.values(self._lab.store_url(server), keys)

    def memory_usage(self) -> dict[str, ProcessMemory]:
        found = {}
        for name, process in self._lab.processes.items():
            with suppress(psutil.Error):
                if process.alive:
                    found[name] = ProcessMemory(process.pid, psutil.Process(process.pid).memory_info().rss)
        return found

    def _note_crashes(self) -> None:
        lab = self._lab
        for node in nodes.nodes(lab):
            process = lab.processes[node.process]
            if not (process in self._ended or process in self._crashes or process.alive):
                self._crashes[process] = f"{node.process} has died by itself; see {nodes.log_file(lab, node)}"
