"""Brings a lab up and takes it down. Both are safe to repeat.

planning.py turns the user's options into the lab's record, nodes.py gives each process its command, and
status.py tells when the lab is ready.
"""

from __future__ import annotations

import asyncio
import fcntl
import json
import math
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from distcache.control import lease, remote
from distcache.core import files
from distcache.core.documents.validation import abbreviate
from distcache.core.errors import SetupError
from distcache.core.files import write_private
from distcache.core.runtime import metrics, processes, tunnel_keys
from distcache.core.runtime.processes import Process
from distcache.core.runtime.reaper import Reaper
from distcache.core.runtime.tcp import Tcp
from distcache.lab import changes, datasets, namespaces, nodes, planning, ports, status, stores
from distcache.lab.nodes import Node
from distcache.lab.planning import LabOptions, Say
from distcache.lab.record import FILE, LabRecord

# A start fails once no node has changed its state for this long.
TIMEOUT = 60.0
# After this long without a change, a start reports what it is waiting for.
REPORT_AFTER = 5.0
# The least time between two reports of a migration's progress.
PROGRESS_SECONDS = 1.0


def up(folder: Path, options: LabOptions, say: Say) -> LabRecord:
    """Start a lab, or repair and change a running one. Return once it serves, and removed servers are empty.

    A start that fails or is interrupted leaves no new process. The lock is free while keys move, so that
    another `up` can call that off.
    """
    lab = _up_once(folder, options, say)
    if options.topology is None or not any(server.leaving for server in lab.topology.servers):
        return lab
    servers, reported_at = lab.topology.servers, -math.inf

    def report(lines: list[str]) -> None:
        nonlocal reported_at
        if time.monotonic() > reported_at + PROGRESS_SECONDS:
            reported_at = time.monotonic()
            say("\n".join(lines))

    if emptied := [server.name for server in lab.topology.live_servers if server.leaving]:
        say(f"Moving the keys of {abbreviate(emptied)} to the other servers")
    asyncio.run(remote.wait_for_migrations(Tcp(), lab.controller_addresses, servers, report))
    return _up_once(folder, replace(options, give_up=()), say)


def _up_once(folder: Path, options: LabOptions, say: Say) -> LabRecord:
    with _locked(folder), Reaper() as reaper:
        lab = start(folder, options, reaper, say)
        reaper.detach()
        return lab


def repair(folder: Path, timeout: float = math.inf) -> LabRecord:
    """Repair a running lab, as `up` does.

    A lab that has been taken down stays down, even if that happens while this waits for the lock.
    """
    with _locked(folder), Reaper() as reaper:
        LabRecord.running_in(folder)
        lab = start(folder, LabOptions(), reaper, lambda _: None, timeout)
        reaper.detach()
        return lab


def restart(folder: Path, process: str) -> None:
    """Start one process of a running lab if it has ended, and leave the others as they are."""
    with _locked(folder), Reaper() as reaper:
        lab = LabRecord.running_in(folder)
        node = next((node for node in nodes.nodes(lab) if node.process == process), None)
        if node is not None and not lab.processes[process].alive:
            _start_node(lab, node, reaper)
            lab.save()
        reaper.detach()


def start(
    folder: Path, options: LabOptions, reaper: Reaper, say: Say, timeout: float = math.inf
) -> LabRecord:
    """Do what `up` does, but take no lock, and let the new processes end with the caller's reaper.

    After `timeout` seconds it fails even if the nodes are still changing state.
    """
    folder = folder.absolute()
    lab = LabRecord.load(folder)
    with ports.PortReservations() as claims:
        if lab is not None and lab.running:
            before = replace(lab)
            planning.adjust(lab, options, claims, say)
            _stop_removed(before, lab)
            if options.topology is not None:
                _configure_stores(lab)
        else:
            crashed, lab = lab, planning.new_lab(folder, options, lab, claims, say)
            if crashed is not None:
                namespaces.remove(crashed)
            shutil.rmtree(lab.scratch, ignore_errors=True)
            datasets.prepare(lab.data, lab.placed())
            if lab.topology.tunnels:
                write_private(lab.tunnel_key, tunnel_keys.generate().encode())
            for name in namespaces.names(lab):
                reaper.add_cleanup(namespaces.removal_command(name))
        lab.save()
        namespaces.create(lab)
        _start_missing(lab, reaper, say)
        asyncio.run(_until_ready(lab, time.monotonic() + timeout, say))
    return lab


def down(folder: Path, wipe: bool = False) -> int:
    """Stop a lab, and return how many processes were ended. The stores' data stays, unless `wipe`."""
    if not (folder / "lock").exists():
        return 0
    with _locked(folder):
        lab = LabRecord.load(folder)
        alive = [process for process in lab.processes.values() if process.alive] if lab else []
        processes.stop(alive)
        if lab is not None:
            namespaces.remove(lab)
            shutil.rmtree(lab.scratch, ignore_errors=True)
        (folder / FILE).unlink(missing_ok=True)
        if wipe and (folder / "data").exists():
            shutil.rmtree(folder / "data")
    return len(alive)


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Hold the lab's lock. Its file also marks the folder as a lab's, in which `down` may delete things."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if not (folder / "lock").exists() and {path.name for path in folder.iterdir()} - {"lock"}:
            raise SetupError(f"cannot keep a lab in {folder}: it holds other files; choose an empty folder")
        lock = (folder / "lock").open("a")
    except OSError as error:
        raise SetupError(
            f"cannot keep a lab in {folder}: {error.strerror}; choose another with --dir"
        ) from None
    with lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def _stop_removed(before: LabRecord, lab: LabRecord) -> None:
    """End what a changed lab no longer has, and the shims that it gives another store or other threads."""
    for spine in before.topology.spines:
        if all(kept.name != spine.name for kept in lab.topology.spines):
            asyncio.run(remote.set_drained(Tcp(), lab.controller_addresses, spine.name, True))
    names = {node.name for node in nodes.nodes(lab)}
    removed = [node for node in nodes.nodes(before) if node.name not in names and node.role != "switch"]
    ending = [node.process for node in removed]
    ending += [f"shim-{server.name}" for server in changes.with_other_shims(before.topology, lab.topology)]
    processes.stop([lab.processes.pop(name) for name in ending if name in lab.processes])
    for node in removed:
        nodes.state_file(lab, node).unlink(missing_ok=True)
    namespaces.remove(before, but=namespaces.names(lab))


def _configure_stores(lab: LabRecord) -> None:
    """Give the stores that are running the topology's settings. The others get them as they start."""
    for node in nodes.nodes(lab):
        if node.role == "store" and (process := lab.processes.get(node.process)) and process.alive:
            processes.thaw([process])
            stores.configure(node.subject, lab.store_url(node.subject), lab.topology.stores)


def _start_missing(lab: LabRecord, reaper: Reaper, say: Say) -> None:
    """Thaw the processes that are alive, restore the switches' power and cables, and start the rest."""
    alive = {name: process for name, process in lab.processes.items() if process.alive}
    processes.thaw(alive.values())
    missing = {node.process: node for node in nodes.nodes(lab) if node.process not in alive}
    if missing:
        say(f"Starting {', '.join(missing) if alive else f'{len(missing)} processes'}")
    if nodes.SWITCHES in alive:
        asyncio.run(status.switches(lab, TIMEOUT).refresh())
    lab.scratch.mkdir(exist_ok=True)
    placed = json.dumps(lab.placed().document(), indent=1)
    files.write_atomically(lab.scratch / nodes.CONTROLLER_TOPOLOGY, placed.encode())
    for server in lab.topology.servers:
        if server.store:
            write_private(nodes.store_file(lab, server), server.store.encode())
    targets = ((node, nodes.metrics_address(lab, node)) for node in nodes.nodes(lab))
    (lab.folder / metrics.TARGETS).write_text(
        metrics.targets((n.role, n.subject or n.name, at) for n, at in targets)
    )
    for node in missing.values():
        _start_node(lab, node, reaper)
    lab.save()


def _start_node(lab: LabRecord, node: Node, reaper: Reaper) -> None:
    folder, log = nodes.working_folder(lab, node), nodes.log_file(lab, node)
    for needed in (folder, log.parent):
        needed.mkdir(parents=True, exist_ok=True)
    lab.processes[node.process] = Process.of(reaper.start(nodes.command(lab, node), folder, log))


async def _until_ready(lab: LabRecord, deadline: float, say: Say) -> None:
    before, changed_at, reported = None, time.monotonic(), ""
    while True:
        if dead := [node for node in nodes.nodes(lab) if not lab.processes[node.process].alive]:
            raise SetupError(f"{dead[0].process} did not start: {_last_log_line(lab, dead[0])}")
        state = lease.load(lab.data / datasets.CONTROLLER_STATE)
        if state is None:
            problems = await status.problems(lab) or ["the controller has not saved its state"]
        elif state.topology != lab.placed():
            problems = ["the controller has not taken the topology"]
        elif not (problems := await status.problems(lab, state.epoch)):
            return
        if problems != before:
            before, changed_at = problems, time.monotonic()
        if problems[0] != reported and time.monotonic() > changed_at + REPORT_AFTER:
            say(f"Waiting: {(reported := problems[0])}")
        if time.monotonic() > min(deadline, changed_at + TIMEOUT):
            raise SetupError(f"the lab is not ready: {problems[0]}; see the logs in {lab.folder / 'logs'}")
        await asyncio.sleep(0.2)


def _last_log_line(lab: LabRecord, node: Node) -> str:
    log = nodes.log_file(lab, node)
    lines = log.read_text(errors="replace").strip().splitlines()
    return f"{lines[-1].removeprefix('error: ') if lines else 'it reported nothing'} (from {log})"
