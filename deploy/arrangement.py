"""Works out which services a topology puts on which machine, and at which ports."""

from __future__ import annotations

import dataclasses
import itertools
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path

from distcache.core import topology
from distcache.core.address import Address
from distcache.core.errors import ConfigError
from distcache.core.topology import Switch, Topology
from distcache.core.topology.machines import Login
from distcache.core.topology.model import Deployment
from distcache.deploy import endpoints, record
from distcache.deploy.layout import (
    BFRT_PORT,
    ETCD_PORT,
    LOOPBACK,
    Layout,
    Machine,
    Node,
    Role,
    Service,
    logins,
    machine_of,
    nodes_of,
)
from distcache.deploy.record import Record

# Under `testbed.virtual`, the first of the two relays' ports.
_RELAY_PORT = 7760


def load(file: Path) -> Layout:
    """Return a file's layout, with the addresses and ports that the record among its secrets has."""
    written = resolve(file)
    return written if (own := local_record(written)) is None else resolve(file, own.topology, own.bfrt_ports)


def local_record(written: Layout) -> Record | None:
    """Return the record in the folder of secrets, unless it is that of a cluster on other machines."""
    found = record.load(written.secrets)
    return found if found and written.machines.keys() & logins(found.topology).keys() else None


def with_unfinished_machines(layout: Layout) -> Layout:
    """Add the machines that the file lacks, and on which an unfinished deployment may still have services."""
    if (found := local_record(layout)) is None:
        return layout
    others = [*arrange(layout.file, found.topology, found.bfrt_ports).machines.values()]
    others += [
        Machine(login.machine, login, None, (), None) for login in map(Login.parse, found.other_logins)
    ]
    return dataclasses.replace(
        layout, machines={machine.name: machine for machine in others} | layout.machines
    )


def resolve(
    file: Path,
    previous: Topology | None = None,
    bfrt_ports: Mapping[str, int] | None = None,
    *,
    pinned: bool = False,
) -> Layout:
    """Return a file's layout, in which what the file leaves open stays as it was. See `topology.load`."""
    written = topology.load(file, previous, pinned=pinned)
    if (settings := written.deploy) is None:
        raise ConfigError(f"{file} names no machines; give each switch and host an `ssh: USER@HOST`")
    ports = _keepable(bfrt_ports or {}, written, previous) if previous else bfrt_ports or {}
    return arrange(file, _with_defaults(written, settings, previous), ports)


def arrange(file: Path, filled: Topology, bfrt_ports: Mapping[str, int]) -> Layout:
    """Return the layout of a topology with its defaults filled in. A given-up server runs nothing."""
    assert filled.deploy is not None
    services = list(_services(filled, filled.deploy, bfrt_ports))
    pythons = {node.ssh: node.python for node in nodes_of(filled) if node.python}
    clients = {client.ssh: client.name for client in filled.clients}
    machines = {}
    for name, ssh in logins(filled).items():
        own = tuple(service for service in services if service.machine == name)
        if own or ssh in clients:
            python = pythons.get(ssh, filled.deploy.python)
            machines[name] = Machine(name, Login.parse(ssh), python, own, clients.get(ssh))
    return Layout(file.absolute(), filled, filled.deploy, machines)


def _with_defaults(layout: Topology, settings: Deployment, previous: Topology | None) -> Topology:
    """Return the topology with the default endpoints, back ends and SDEs filled in."""

    def filled(switch: Switch) -> Switch:
        backend = switch.backend or settings.backend
        return dataclasses.replace(switch, backend=backend, sde=switch.sde or settings.sde)

    spines, leaves = tuple(map(filled, layout.spines)), tuple(map(filled, layout.leaves))
    return endpoints.with_defaults(dataclasses.replace(layout, spines=spines, leaves=leaves), previous)


def _keepable(bfrt_ports: Mapping[str, int], layout: Topology, previous: Topology) -> dict[str, int]:
    """Return the ports but for those of switches that move to a machine on which another has theirs."""
    before, after = ({s.name: machine_of(s) for s in each.real().switches} for each in (previous, layout))
    moving = {name for name, machine in after.items() if before.get(name, "") not in ("", machine)}
    held = {(before.get(name), port) for name, port in bfrt_ports.items()}
    return {
        name: port
        for name, port in bfrt_ports.items()
        if name not in moving or (after[name], port) not in held
    }


def _bfrt_ports(layout: Topology, earlier: Mapping[str, int]) -> dict[str, int]:
    """Return each switch's port for BF Runtime. An SDE's is fixed, and others keep their `earlier` one."""
    ports: dict[str, int] = {}
    taken: defaultdict[str, set[int]] = defaultdict(set)
    # A switch that the file no longer has may still be running, on any machine.
    held = {earlier[name] for name in earlier.keys() - {switch.name for switch in layout.switches}}
    for switch in sorted(layout.switches, key=lambda s: (s.backend == "software", s.name not in earlier)):
        kept = [earlier[switch.name]] if switch.name in earlier and switch.backend == "software" else []
        free = (p for p in itertools.count(BFRT_PORT) if p not in held or switch.backend != "software")
        choices, used = itertools.chain(kept, free), taken[machine_of(switch)]
        ports[switch.name] = next(port for port in choices if port not in used)
        used.add(ports[switch.name])
    return ports


def _services(layout: Topology, settings: Deployment, bfrt_ports: Mapping[str, int]) -> Iterator[Service]:
    def daemon(role: Role, node: Node, endpoint: str | None) -> Service:
        address = Address.parse(str(endpoint))
        metrics = Address(address.host, address.port + endpoints.METRICS_OFFSET) if settings.metrics else None
        return Service(role, node.name, machine_of(node), address, metrics)

    real = layout.real()
    ports = _bfrt_ports(real, bfrt_ports)
    for switch in sorted(real.switches, key=lambda switch: switch.backend == "software"):
        bfrt = Address(LOOPBACK, ports[switch.name])
        if layout.testbed and (rig := layout.testbed.hardware):
            bfrt = Address.parse(rig.spine_bfrt if switch.program == "spine" else rig.leaf_bfrt)
        yield Service("switch", switch.name, machine_of(switch), bfrt)
        if layout.virtual:
            relay = Address(LOOPBACK, _RELAY_PORT + real.switches.index(switch))
            yield Service("relay", switch.name, machine_of(switch), relay)
        for each in layout.switches:
            if layout.real_switch(each.name) == switch.name:
                yield daemon("agent", each, each.agent)
    for host in (*real.live_servers, *real.clients):
        if host.interface:
            yield Service("link", host.name, machine_of(host))
    store_ports = endpoints.store_ports(layout)
    for server in layout.live_servers:
        if server.store is None:
            yield Service(
                "store", server.name, machine_of(server), Address(LOOPBACK, store_ports[server.name])
            )
        yield daemon("shim", server, server.shim)
    for controller in layout.controllers:
        if len(layout.controllers) > 1:
            clients = Address(Address.parse(str(controller.listen)).host, ETCD_PORT)
            yield Service("etcd", controller.name, machine_of(controller), clients)
        yield daemon("controller", controller, controller.listen)
