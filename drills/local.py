"""Runs drills on a lab on this machine: the one that is running, or a temporary one."""

from __future__ import annotations

import asyncio
import fcntl
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from functools import partial
from pathlib import Path

import psutil

from distcache.core.errors import ConfigError, UnavailableError
from distcache.core.runtime import processes, rpc
from distcache.core.runtime.reaper import Reaper
from distcache.core.runtime.tcp import Tcp
from distcache.drills import cleanup, stores
from distcache.drills.target import STALL_SECONDS, Component, Fault, FaultAction, ProcessMemory
from distcache.lab import launcher, nodes, status
from distcache.lab.planning import LabOptions, Say
from distcache.lab.record import LabRecord
from distcache.tofino import bfrt
from distcache.tofino.driver import Entry, Op, Update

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
        with _temporary_lab(controllers, partition or "consistency", say) as cluster:
            yield cluster
        return
    if partition not in (None, lab.topology.partition):
        raise ConfigError(
            f"the lab in {folder} has `partition: {lab.topology.partition}`, and a drill changes no setting; "
            "edit its topology, or name a folder with no lab in --dir"
        )
    say(f"Using the lab in {folder}")
    with _drill_lock(lab), Reaper() as reaper:
        reaper.add_cleanup(cleanup.command(lab.folder))
        cluster = LocalCluster(lab, lambda: launcher.repair(lab.folder, _REPAIR_SECONDS), reaper)
        try:
            yield cluster
        finally:
            if not cluster.has_faults:
                reaper.detach()


@contextmanager
def _temporary_lab(controllers: int, partition: str, say: Say) -> Iterator[LocalCluster]:
    with Reaper() as reaper:
        folder = reaper.temporary_folder("distcache-drill-")
        topology = {**_TEMPORARY_TOPOLOGY, "partition": partition}
        yield LocalCluster(*start_lab(folder, topology, controllers, reaper, say), None)


def start_lab(
    folder: Path, topology: Mapping[str, object], controllers: int, reaper: Reaper, say: Say
) -> tuple[LabRecord, Callable[[], LabRecord]]:
    """Start a lab that ends with the reaper. Return it, and a function that repairs it."""
    file = folder / "topology.json"
    file.write_text(json.dumps(topology))
    lab = launcher.start(folder, LabOptions(file, port=0, controllers=controllers), reaper, say)
    return lab, partial(launcher.start, folder, LabOptions(), reaper, lambda _: None, _REPAIR_SECONDS)


@contextmanager
def _drill_lock(lab: LabRecord) -> Iterator[None]:
    with (lab.scratch / "drill.lock").open("a") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise UnavailableError(f"another drill is running on the lab in {lab.folder}") from None
        yield


class LocalCluster:
    """A lab as a `DrillTarget`.

    In case this process is killed, the `reaper` is told how to undo the faults that `lab up` would not.
    """

    def __init__(self, lab: LabRecord, bring_up: Callable[[], LabRecord], reaper: Reaper | None) -> None:
        self.topology = lab.placed()
        self.service = str(lab.service)
        self.client_leaf = next(host.leaf for host in lab.topology.clients if host.name == lab.local_client)
        self.controllers: Mapping[str, str] = dict(
            zip(lab.controller_names, lab.controller_addresses, strict=True)
        )
        self.network: rpc.Network = Tcp()
        self.unsupported: Mapping[Component, str] = (
            {} if lab.store == "redis" else {"stores": "it is written for Redis"}
        )
        if any(server.store for server in lab.topology.servers):
            self.unsupported = {"stores": "it would disrupt a store that the lab does not run"}
        self.boot_seconds = 0.0
        self.has_faults = False
        self._lab = lab
        self._bring_up = bring_up
        self._reaper = reaper
        self._limits: dict[str, stores.MemoryLimit] = {}
        self._ended: set[processes.Process] = set()
        self._crashes: dict[processes.Process, str] = {}

    def problems(self) -> list[str]:
        return asyncio.run(status.problems(self._lab))

    def inject(self, fault: Fault) -> None:
        self.has_faults = True
        lab = self._lab
        match fault.kind:
            case FaultAction.POWER_OFF:
                asyncio.run(status.switches(lab).set_power(fault.subject, False))
            case FaultAction.DROP:
                with closing(bfrt.connect_unbound(str(lab.address("switch", fault.subject)))) as chip:
                    keys = [{"dev_port": port.key["$DEV_PORT"]} for port in chip.read("$PORT")]
                    entries = [Entry(key, {"tx_loss_ppm": 10**6}) for key in keys]
                    chip.write([Update(Op.MODIFY, "soft.port.impairment", entry) for entry in entries])
                asyncio.run(status.switches(lab).set_driver(fault.subject, False))
            case FaultAction.UNPLUG:
                asyncio.run(status.switches(lab).set_cable(fault.subject, fault.spine, False))
            case FaultAction.STALL:
                stores.stall(lab.store_url(fault.subject), STALL_SECONDS)
            case FaultAction.EXHAUST:
                store = lab.store_url(fault.subject)
                limit = self._limits.setdefault(fault.subject, stores.limit(store))
                if self._reaper is not None:
                    self._reaper.add_cleanup(cleanup.command(lab.folder, fault.subject, *limit))
                stores.exhaust(store)
            case FaultAction.SHUT_DOWN:
                self._ended.add(process := self._process(fault))
                processes.stop([process])
            case FaultAction.FREEZE:
                processes.freeze([self._process(fault)])
            case FaultAction.KILL:
                self._ended.add(process := self._process(fault))
                if processes.kill([process]):
                    raise UnavailableError(f"the {fault.role} of {fault.subject} has outlived its kill")

    def repair(self) -> None:
        self._note_crashes()
        # A store that cannot be reached now gets its limit back once it can.
        with suppress(UnavailableError):
            self._restore_limits()
        self._lab = self._bring_up()
        self._restore_limits()
        self.has_faults = False

    def crashes(self) -> list[str]:
        self._note_crashes()
        return list(self._crashes.values())

    def stored(self, server: str, keys: Sequence[bytes]) -> list[bytes | None]:
        return stores.values(self._lab.store_url(server), keys)

    def memory_usage(self) -> dict[str, ProcessMemory]:
        found = {}
        for name, process in self._lab.processes.items():
            with suppress(psutil.Error):
                if process.alive:
                    found[name] = ProcessMemory(process.pid, psutil.Process(process.pid).memory_info().rss)
        return found

    def _note_crashes(self) -> None:
        for node in nodes.nodes(self._lab):
            process = self._lab.processes[node.process]
            if not (process in self._ended or process in self._crashes or process.alive):
                log = nodes.log_file(self._lab, node)
                self._crashes[process] = f"{node.process} has died by itself; see {log}"

    def _restore_limits(self) -> None:
        for server, limit in list(self._limits.items()):
            stores.restore(self._lab.store_url(server), limit)
            del self._limits[server]

    def _process(self, fault: Fault) -> processes.Process:
        node = next(
            node
            for node in nodes.nodes(self._lab)
            if node.role == fault.role and (node.subject or node.name) == fault.subject
        )
        if not (process := self._lab.processes[node.process]).alive:
            raise UnavailableError(f"{node.name} is not running")
        return process
