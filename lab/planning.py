"""Turns the options of `lab up` into a lab's record, checking all that can be checked before a start."""

from __future__ import annotations

import json
import secrets
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from distcache.control import lease
from distcache.core import topology
from distcache.core.documents.validation import abbreviate
from distcache.core.errors import ConfigError
from distcache.core.protocol.wire import SERVICE_PORT
from distcache.core.topology import Topology
from distcache.core.topology.changes import with_leaving_servers
from distcache.core.topology.stores import warnings
from distcache.lab import changes, datasets, namespaces, ports, store_programs, stores
from distcache.lab.record import LOOPBACK_CLIENT, LabRecord

DEFAULT_TOPOLOGY = Path(__file__).with_name("default.yaml")

# Shows the user a line of progress.
Say = Callable[[str], None]


@dataclass(frozen=True)
class LabOptions:
    """The options of `lab up`. One that is None stays as it is in a running lab, or takes its default."""

    topology: Path | None = None
    # Zero is any free port. The default is 7890 if that is free.
    port: int | None = None
    driver: str | None = None
    netns: bool | None = None
    controllers: int | None = None
    store: str | None = None
    # The servers whose keys may be lost, as the file lacks them or gives them an empty store.
    give_up: tuple[str, ...] = ()


def new_lab(
    folder: Path, options: LabOptions, crashed: LabRecord | None, claims: ports.PortReservations, say: Say
) -> LabRecord:
    """Plan a lab that is not running. `crashed` is the record that one left behind, and gives defaults."""
    if options.give_up:
        raise ConfigError(f"no lab is running in {folder}; --give-up changes one that does")

    def read(previous: Topology | None) -> Topology:
        if options.topology is None and crashed is not None:
            found = crashed.topology
        else:
            found = _load(options.topology or DEFAULT_TOPOLOGY, previous, say)
        if options.netns and found.tunnels:
            raise ConfigError("--netns gives each host a cable, and this topology has tunnels; leave it out")
        return _with_loopback_client(found, previous) if options.netns else found

    if options.netns:
        namespaces.require_support()
    layout = read(None)
    dataset = datasets.choose(folder / "data", layout)
    if (state := lease.load(dataset / datasets.CONTROLLER_STATE)) and (
        stopped := changes.unfinished_removal(dataset, state, layout, crashed)
    ):
        layout = with_leaving_servers(stopped, read(stopped))
    if options.driver == "sde":
        from distcache.tofino.bfrt.sde_client import load_client

        load_client()
    store = options.store or (crashed.store if crashed else "redis")
    _check_stores(layout, None, store, say)
    if (controllers := options.controllers or 1) > 1:
        store_programs.etcd_program()
    if options.port:
        ports.require_udp(options.port)
    _run_preflight(layout, say)

    if dataset.name != "1" and not dataset.exists():
        say(
            "These servers start empty, since an earlier lab here had other servers or another `hash_tags`. "
            f"Its keys stay in {dataset.parent}: start that lab to `distcache export` them."
        )
    prefix = f"dc{secrets.token_hex(3)}" if options.netns else None
    lab = LabRecord(folder, layout, dataset.name, options.driver or "grpc", prefix, controllers, store)
    for server in layout.servers:
        if server.store and (earlier := datasets.store_folder(dataset, server.name)).exists():
            say(f"{server.name} now uses its `store`. What the lab stored for it stays in {earlier}")
    _assign_ports(lab, claims)
    if options.port or (options.port is None and claims.take_udp(SERVICE_PORT)):
        lab.ports[f"wire/{lab.local_client}"] = options.port or SERVICE_PORT
    return lab


def adjust(lab: LabRecord, options: LabOptions, claims: ports.PortReservations, say: Say) -> None:
    """Apply the options to a running lab's record. Servers that it loses stay until they are empty."""
    layout = lab.topology
    if options.topology is not None:
        layout = _load(options.topology, lab.topology, say)
        if lab.namespaces:
            layout = _with_loopback_client(layout, lab.topology)
    for what, differs in (
        (f"topology ({(change := changes.incompatible(lab.topology, layout))})", change),
        ("port", options.port not in (None, 0, lab.service.port)),
        ("driver", options.driver not in (None, lab.driver)),
        ("store", options.store not in (None, lab.store)),
        ("--netns setting", options.netns not in (None, bool(lab.namespaces))),
        ("number of controllers", options.controllers not in (None, lab.controllers)),
    ):
        if differs:
            raise ConfigError(
                f"the lab in {lab.folder} is running with another {what}; "
                "run `distcache lab down` first, or start a second lab with --dir"
            )
    if options.topology is not None or options.give_up:
        layout = changes.next_topology(lab, layout, options.give_up, say)
    if layout != lab.topology:
        _check_stores(layout, lab.topology, lab.store, say)
        _run_preflight(layout, say)
        lab.topology = layout
        _assign_ports(lab, claims)


def _load(file: Path, previous: Topology | None, say: Say) -> Topology:
    """Read a topology, but drop the stores of deployed servers, which their own shims are using."""
    layout = topology.load(file, previous)
    if deployed := [server.name for server in layout.servers if server.store and server.ssh]:
        say(
            f"The `store` of {abbreviate(deployed)} belongs to its `ssh` machine, "
            "so the lab runs its own instead"
        )
    return layout.with_store_urls(lambda server: None if server.ssh else server.store)


def _check_stores(layout: Topology, running: Topology | None, kind: str, say: Say) -> None:
    """Check that the lab can run its stores and reach the new external ones, and warn of data loss."""
    risks = warnings(layout)
    if any(server.store is None for server in layout.servers):
        if kind == "memcached":
            store_programs.memcached_program()
            stores.require_memcached_support(layout.stores)
            risks.append("Memcached has no durability: it loses its keys when it stops")
        else:
            store_programs.redis_program()
    known = {(server.name, server.store) for server in running.servers} if running else set()
    for server in layout.live_servers:
        if server.store and (server.name, server.store) not in known:
            stores.require_reachable(server)
    for risk in risks:
        say(f"warning: {risk}")


def _assign_ports(lab: LabRecord, claims: ports.PortReservations) -> None:
    needed = lab.port_names()
    lab.ports = {name: port for name, port in lab.ports.items() if name in needed}
    names = [name for name in needed if name not in lab.ports]
    if names:
        lab.ports.update(zip(names, claims.take(len(names)), strict=True))


def _run_preflight(layout: Topology, say: Say) -> None:
    from distcache.lab.preflight import check_ports

    say("Compiling the P4 programs for the software switch, unless they are cached")
    check_ports(layout)


def _with_loopback_client(layout: Topology, previous: Topology | None) -> Topology:
    """Add the client through which programs outside the namespaces reach the lab.

    It keeps the port and address that it had in `previous`.
    """
    if any(client.name == LOOPBACK_CLIENT for client in layout.clients):
        return layout
    document = layout.document()
    next(leaf for leaf in document["leaves"] if leaf["clients"])["clients"].append({"name": LOOPBACK_CLIENT})
    return topology.parse(json.dumps(document), previous=previous)
