"""Decides what a lab may change while it keeps its keys: servers, racks, spines, clients and stores."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import replace
from pathlib import Path

from distcache.control import lease, membership
from distcache.control.state import State
from distcache.core.documents.validation import abbreviate
from distcache.core.errors import ConfigError
from distcache.core.topology import Host, Switch, Topology, virtual
from distcache.core.topology.changes import removed_servers, with_leaving_servers
from distcache.lab import datasets, stores
from distcache.lab.record import LabRecord


def incompatible(old: Topology, new: Topology) -> str:
    """Describe something that a running lab cannot change, or return ""."""
    if old.hash_tags != new.hash_tags:
        return "hash_tags differs, so the new lab will start empty"
    if virtual.described(old) != virtual.described(new):
        return f"it has {virtual.described(old)}"
    if old.tunnels != new.tunnels:
        return "links differs"
    for key in ("service", "cache_slots", "value_bytes"):
        if getattr(old, key) != getattr(new, key):
            return f"{key} differs"
    if old.layers != new.layers:
        return f"it has {old.layers} layers"
    if old.clients[0].name != new.clients[0].name:
        return "the first client differs"
    earlier = _wiring(old)
    changed = (name for name, part in _wiring(new).items() if earlier.get(name, part) != part)
    return next((f"{name} is changed" for name in changed), "")


def _wiring(layout: Topology) -> dict[str, object]:
    """Return the parts of a topology by their names, without what may change in a running lab."""
    return {
        **{switch.name: replace(switch, capacity=1, program="") for switch in layout.switches},
        **{host.name: replace(host, store=None, leaving=None) for host in layout.servers + layout.clients},
        **{f"the cable from {cable.leaf} to {cable.spine}": cable for cable in layout.cables},
    }


def next_topology(
    lab: LabRecord, wanted: Topology, give_up: Collection[str], say: Callable[[str], None]
) -> Topology:
    """Return the running lab's next step towards `wanted`. Raise ConfigError if that loses keys unasked."""
    if (state := lease.load(path := lab.data / datasets.CONTROLLER_STATE)) is None:
        if not (give_up or removed_servers(lab.topology, wanted) or with_other_stores(lab.topology, wanted)):
            return wanted
        raise ConfigError(
            f"the controller has yet to write {path}; run `distcache lab up` with no file first"
        )
    running = _without_emptied(lab.topology, state)
    replaced = with_other_stores(running, wanted)
    removed = [server.name for server in removed_servers(lab.topology, wanted)]
    for name in give_up:
        if name not in (names := [server.name for server in lab.topology.servers]):
            raise ConfigError(f"the lab has no server {name}; it has {abbreviate(names)}")
        if name not in removed and all(server.name != name for server in replaced):
            raise ConfigError(
                f"to give {name} up, the file must lack that server, or give it another `store`"
            )
    for server in replaced:
        if server.name not in give_up and not _has_data(lab, server):
            raise ConfigError(
                f"the new store of {server.name} is empty, so {membership.share_of(state, server.name):.0%} "
                f"of the keys would be lost; name one that has its data, or pass --give-up {server.name}"
            )
    following = with_leaving_servers(running, wanted, give_up)
    for name in give_up:
        say(f"Giving up {name}, and with it {membership.share_of(state, name):.0%} of the keys")
    if staying := [
        s.name for s in running.servers if s.leaving and replace(s, leaving=None) in wanted.servers
    ]:
        say(f"Calling off the removal of {abbreviate(staying)}")
    return following


def with_other_stores(old: Topology, new: Topology) -> list[Host]:
    """Return the servers of `new` that have another store than in `old`."""
    earlier = {server.name: server.store for server in old.servers}
    return [server for server in new.servers if earlier.get(server.name, server.store) != server.store]


def with_other_shims(old: Topology, new: Topology) -> list[Host]:
    """Return the servers of `new` whose shims have to start again."""
    return list(new.servers) if old.shim_threads != new.shim_threads else with_other_stores(old, new)


def unfinished_removal(
    dataset: Path, state: State, wanted: Topology, crashed: LabRecord | None
) -> Topology | None:
    """Return the topology in which a stopped lab was moving keys off servers that are not wanted, if any."""
    stopped = _without_emptied(state.topology, state)
    if not (leaving := removed_servers(stopped, wanted)):
        return None
    urls = {server.name: server.store for server in crashed.topology.servers} if crashed else {}
    for server in set(leaving).intersection(stopped.live_servers):
        if not urls.get(server.name) and not datasets.store_folder(dataset, server.name).exists():
            raise ConfigError(
                f"{server.name} still has keys in a store of its own; start the lab with a file that has it, "
                "and then remove it again"
            )

    def unplaced(switches: tuple[Switch, ...]) -> tuple[Switch, ...]:
        return tuple(replace(switch, agent=None, tunnel=None) for switch in switches)

    servers = tuple(replace(server, shim=None, store=urls.get(server.name)) for server in stopped.servers)
    return replace(stopped, spines=unplaced(stopped.spines), leaves=unplaced(stopped.leaves), servers=servers)


def _without_emptied(layout: Topology, state: State) -> Topology:
    emptied = {server.name for server in state.topology.servers if server.leaving} - state.servers_in_use
    return replace(layout, servers=tuple(server for server in layout.servers if server.name not in emptied))


def _has_data(lab: LabRecord, server: Host) -> bool:
    return stores.has_keys(server) if server.store else datasets.store_folder(lab.data, server.name).exists()
