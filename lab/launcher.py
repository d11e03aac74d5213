"""Brings a lab up and takes it down. Both are safe to repeat."""

from __future__ import annotations

import asyncio
import dataclasses
import fcntl
import json
import secrets
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from distcache.core import topology
from distcache.core.errors import ConfigError, SetupError
from distcache.core.topology import Topology
from distcache.core.wire import SERVICE_PORT
from distcache.lab import health, namespaces, nodes, ports, processes
from distcache.lab.nanny import Nanny
from distcache.lab.nodes import Node
from distcache.lab.processes import Process
from distcache.lab.record import FILE, LOOPBACK_CLIENT, Record, port_names

DEFAULT_TOPOLOGY = Path(__file__).with_name("default.yaml")
# A start fails once no node has changed its state for this long.
PATIENCE = 60.0

Say = Callable[[str], None]


@dataclass(frozen=True)
class Wishes:
    """What is None stays as it is in a running lab, and has its default in a new one."""

    topology: Topology | None = None
    # Zero is any free port. The default is 7890 if that is free.
    port: int | None = None
    driver: str | None = None
    netns: bool | None = None


def up(folder: Path, wishes: Wishes, say: Say) -> Record:
    """Returns once the lab serves. A start that fails or is interrupted leaves no new process."""
    with _locked(folder), Nanny() as nanny:
        lab = start(folder, wishes, nanny, say)
        nanny.let_go()
        return lab


def start(folder: Path, wishes: Wishes, nanny: Nanny, say: Say) -> Record:
    """As `up`, with the nodes that it starts left in the nanny's care."""
    lab = Record.load(folder.absolute())
    with ports.Claims() as claims:
        if lab is not None and lab.running:
            least_epoch = _adjust(lab, wishes)
        else:
            lab = _found(folder.absolute(), wishes, lab, claims, say)
            least_epoch = health.epoch(lab) + 1
            for name in namespaces.names(lab):
                nanny.undo_with(namespaces.removal(name))
            if lab.namespaces:
                namespaces.create(lab)
        _start_missing(lab, nanny, say)
        asyncio.run(_until_ready(lab, least_epoch))
    return lab


def down(folder: Path, wipe: bool = False) -> int:
    """Returns how many processes it ended. The stores' data stays, unless `wipe`."""
    if not (folder / "lock").exists():
        return 0
    with _locked(folder):
        lab = Record.load(folder)
        alive = [process for process in lab.processes.values() if process.alive] if lab else []
        processes.stop(alive)
        if lab is not None:
            namespaces.remove(lab)
        (folder / FILE).unlink(missing_ok=True)
        if wipe and (folder / "data").exists():
            shutil.rmtree(folder / "data")
    return len(alive)


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = (folder / "lock").open("a")
    except OSError as error:
        raise SetupError(
            f"cannot keep a lab in {folder}: {error.strerror}; choose another with --dir"
        ) from None
    with lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def _found(folder: Path, wishes: Wishes, crashed: Record | None, claims: ports.Claims, say: Say) -> Record:
    """Checks all that can be checked before anything is started."""
    from distcache.lab.rehearsal import rehearse

    layout = wishes.topology or (crashed.topology if crashed else topology.load(DEFAULT_TOPOLOGY))
    if wishes.netns:
        namespaces.require_support()
        layout = _with_loopback_client(layout)
    if wishes.driver == "sde":
        from distcache.tofino.bfrt.sde_client import load_client

        load_client()
    nodes.redis_program()
    if wishes.port:
        ports.require_udp(wishes.port)
    say("Compiling the P4 programs for the software switch, unless they are cached")
    rehearse(layout)

    names = port_names(layout)
    prefix = f"dc{secrets.token_hex(3)}" if wishes.netns else None
    lab = Record(
        folder,
        layout,
        wishes.driver or "grpc",
        prefix,
        dict(zip(names, claims.take(len(names)), strict=True)),
    )
    if wishes.port or (wishes.port is None and claims.take_udp(SERVICE_PORT)):
        lab.ports[f"wire/{lab.entrance}"] = wishes.port or SERVICE_PORT
    if not lab.data.exists() and lab.data.parent.exists():
        say(f"These servers start empty. What other servers stored stays in {lab.data.parent}")
    if crashed is not None:
        namespaces.remove(crashed)
    return lab


def _with_loopback_client(layout: Topology) -> Topology:
    if any(client.name == LOOPBACK_CLIENT for client in layout.clients):
        return layout
    document = layout.document()
    next(leaf for leaf in document["leaves"] if leaf["clients"])["clients"].append({"name": LOOPBACK_CLIENT})
    return topology.parse(json.dumps(document))


def _adjust(lab: Record, wishes: Wishes) -> int:
    """A running lab takes new cache settings, through a new controller. Returns the epoch to wait for."""
    layout = wishes.topology or lab.topology
    if lab.namespaces:
        layout = _with_loopback_client(layout)
    adjusted = dataclasses.replace(
        lab.topology, cache_size=layout.cache_size, hot_threshold=layout.hot_threshold
    )
    for what, differs in (
        ("topology", adjusted != layout),
        ("port", wishes.port not in (None, 0, lab.service.port)),
        ("driver", wishes.driver not in (None, lab.driver)),
        ("--netns setting", wishes.netns not in (None, bool(lab.namespaces))),
    ):
        if differs:
            raise ConfigError(
                f"the lab in {lab.folder} is running with another {what}; "
                "run `distcache lab down` first, or start a second lab with --dir"
            )
    controller = lab.processes.get(nodes.CONTROLLER)
    if controller is not None and layout != lab.topology:
        processes.stop([controller])
    lab.topology = layout
    return health.epoch(lab) + (controller is None or not controller.alive)


def _start_missing(lab: Record, nanny: Nanny, say: Say) -> None:
    alive = {name for name, process in lab.processes.items() if process.alive}
    missing = {node.process: node for node in nodes.nodes(lab) if node.process not in alive}
    if missing:
        say(f"Starting {', '.join(missing) if alive else f'{len(missing)} processes'}")
    lab.save()
    (lab.folder / nodes.CONTROLLER_TOPOLOGY).write_text(json.dumps(lab.placed().document(), indent=1))
    for name, node in missing.items():
        folder, log = nodes.working_folder(lab, node), nodes.log_file(lab, node)
        for needed in (folder, log.parent):
            needed.mkdir(parents=True, exist_ok=True)
        lab.processes[name] = Process.of(nanny.start(nodes.command(lab, node), folder, log))
    lab.save()


async def _until_ready(lab: Record, least_epoch: int) -> None:
    before, changed_at = None, time.monotonic()
    while unready := [found for found in await health.survey(lab, least_epoch) if found.state != health.UP]:
        if dead := [found.node for found in unready if found.state == health.DEAD]:
            raise SetupError(f"{dead[0].process} did not start: {_last_words(lab, dead[0])}")
        if unready != before:
            before, changed_at = unready, time.monotonic()
        elif time.monotonic() - changed_at > PATIENCE:
            node = unready[0].node
            raise SetupError(f"{node.name} is not ready: {unready[0].state}; see {nodes.log_file(lab, node)}")
        await asyncio.sleep(0.25)


def _last_words(lab: Record, node: Node) -> str:
    log = nodes.log_file(lab, node)
    lines = log.read_text(errors="replace").strip().splitlines()
    return f"{lines[-1].removeprefix('error: ') if lines else 'it said nothing'} (from {log})"
