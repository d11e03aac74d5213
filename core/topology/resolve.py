"""Fills in a topology's defaults, and finds the validation errors that involve more than one value."""

from __future__ import annotations

import ipaddress

from distcache.core.documents.validation import FieldError, Location, abbreviate
from distcache.core.topology.building import build
from distcache.core.topology.layers import check_layers
from distcache.core.topology.machines import check_machines, fill_in_machines
from distcache.core.topology.model import Cable, Deployment, Hardware, Testbed, Topology
from distcache.core.topology.ports import CableEnd, SwitchPorts
from distcache.core.topology.sizes import check_sizes
from distcache.core.topology.spec import (
    ClientSpec,
    ControllerSpec,
    DeploySpec,
    LeafSpec,
    SwitchSpec,
    TopologySpec,
    UplinkSpec,
    VirtualSpec,
)
from distcache.core.topology.stores import check_stores
from distcache.core.topology.tunnels import check_tunnels
from distcache.core.topology.virtual import with_virtual_switches

_ADDRESSES = ipaddress.IPv4Network("198.18.0.0/15")


def resolve(
    spec: TopologySpec, previous: Topology | None, strict: bool, pinned: bool = False
) -> tuple[Topology, list[FieldError]]:
    """Return the topology, which is only meaningful if there are no errors, and the errors.

    Ports that the chip cannot run and stores that a shim cannot use count only if `strict`. A port or an
    address of `previous` that cannot be kept counts only if `pinned`.
    """
    resolver = _Resolver(spec, previous and previous.real())
    topology = resolver.topology()
    if strict:
        resolver.errors += [error for ports in resolver.ports.values() for error in ports.check()]
        resolver.errors += check_stores(spec)
    if pinned:
        resolver.errors += resolver.displaced
        resolver.errors += [error for ports in resolver.ports.values() for error in ports.displaced]
    return topology, resolver.errors


class _Resolver:
    def __init__(self, spec: TopologySpec, previous: Topology | None) -> None:
        self.errors: list[FieldError] = []
        # The hosts that cannot keep their previous address.
        self.displaced: list[FieldError] = []
        self._spec = spec
        self._hosts: list[tuple[Location, ClientSpec]] = []
        self._owners: dict[tuple[str, str], str] = {("address", spec.service): "the service"}
        self._previous = previous
        self.ports: dict[str, SwitchPorts] = {}

    def topology(self) -> Topology:
        spec = self._spec
        for index, spine in enumerate(spec.spines):
            name = self._switch(("spines", index), spine, f"spine{index + 1}")
            if port := spine.appliance:
                self._cable_end(
                    name, CableEnd(("spines", index, "appliance"), port, "port", port, "the network")
                )
        for index, leaf in enumerate(spec.leaves):
            self._leaf(("leaves", index), leaf, f"leaf{index + 1}")
        testbed = self._testbed()
        self._assign_addresses()
        self._assign_ports()
        self._keep_macs()
        deployment = self._deployment()
        topology = build(spec, testbed, deployment)
        self.errors += check_tunnels(spec)
        self.errors += check_layers(topology)
        self.errors += check_sizes(topology)
        if spec.testbed and spec.testbed.virtual and not self.errors:
            return self._divided(topology, spec.testbed.virtual)
        return topology

    def _reject(self, location: Location, message: str) -> None:
        self.errors.append(FieldError(location, message))

    def _claim(self, location: Location, kind: str, value: str | None, owner: str) -> None:
        """Record who uses a value that must be unique, and reject a second use."""
        if value is None:
            return
        key = (kind, value.lower())
        if key in self._owners:
            message = f"{value} is already the {kind} of {self._owners[key]}; choose another"
            self.errors.append(FieldError(location, message, is_certain=True))
        self._owners.setdefault(key, owner)

    def _cable_end(self, switch: str, end: CableEnd) -> None:
        self._claim((*end.location, end.key), f"port on {switch}", end.port, end.owner)
        self.ports[switch].ends.append(end)

    def _assign_ports(self) -> None:
        """Assign the default ports. This is a second pass, so that they avoid those that the file names."""
        earlier = _ports_of(self._previous) if self._previous else {}
        for switch, ports in self.ports.items():
            self.errors += ports.assign_defaults(earlier.get(switch, {}))

    def _assign_addresses(self) -> None:
        previous = self._previous.servers + self._previous.clients if self._previous else ()
        earlier = {host.name: host.address for host in previous}
        # A host that the file no longer has may still be running.
        held = set(earlier.values())
        for location, host in self._hosts:
            if host.address is None and (name := str(host.name)) in earlier:
                if (owner := self._owners.setdefault(("address", earlier[name]), name)) == name:
                    host.address = earlier[name]
                else:
                    message = f"{name} has the address {earlier[name]}, which the file gives to {owner}"
                    self.displaced.append(FieldError(location, f"{message}; name another for one of them"))
        free = (
            text
            for text in map(str, _ADDRESSES.hosts())
            if ("address", text) not in self._owners and text not in held
        )
        for _, host in self._hosts:
            # They run out only far beyond MAX_HOSTS, which is reported.
            host.address = host.address or next(free, None)

    def _keep_macs(self) -> None:
        if (previous := self._previous) is not None:
            earlier = {switch.name: switch.mac for switch in previous.switches}
            earlier |= {host.name: host.mac for host in previous.servers + previous.clients}
            for switch in (*self._spec.spines, *self._spec.leaves):
                switch.mac = switch.mac or earlier.get(str(switch.name))
            for _, host in self._hosts:
                host.mac = host.mac or earlier.get(str(host.name))

    def _switch(self, location: Location, switch: SwitchSpec, default_name: str) -> str:
        switch.name = switch.name or default_name
        self._claim((*location, "name"), "name", switch.name, "a switch")
        self._claim((*location, "agent"), "endpoint", switch.agent, switch.name)
        self._claim((*location, "tunnel"), "tunnel", switch.tunnel, switch.name)
        self.ports.setdefault(switch.name, SwitchPorts(switch.name, switch.chip))
        return switch.name

    def _leaf(self, location: Location, leaf: LeafSpec, default_name: str) -> None:
        name = self._switch(location, leaf, default_name)
        if not leaf.servers and not leaf.clients:
            self._reject(location, f"{name} has no hosts; give it servers, clients or both")
        self._uplinks(location, leaf, name)
        for index, server in enumerate(leaf.servers):
            server.name = server.name or f"{name}-s{index + 1}"
            self._host((*location, "servers", index), server, server.name, name)
            self._claim((*location, "servers", index, "shim"), "endpoint", server.shim, server.name)
        for index, client in enumerate(leaf.clients):
            client.name = client.name or f"{name}-c{index + 1}"
            self._host((*location, "clients", index), client, client.name, name)

    def _host(self, location: Location, host: ClientSpec, name: str, leaf: str) -> None:
        self._hosts.append((location, host))
        self._claim((*location, "name"), "name", name, "a host")
        self._cable_end(leaf, CableEnd(location, host, "port", host, name))
        self._claim((*location, "address"), "address", host.address, name)

    def _uplinks(self, location: Location, leaf: LeafSpec, name: str) -> None:
        spines = [str(spine.name) for spine in self._spec.spines]
        appliance_ports = {spine.name: spine.appliance.port for spine in self._spec.spines if spine.appliance}
        if leaf.uplinks is None:
            leaf.uplinks = [UplinkSpec(spine=spine) for spine in dict.fromkeys(spines)]
        reached: set[str] = set()
        for index, uplink in enumerate(leaf.uplinks):
            here = (*location, "uplinks", index)
            if uplink.spine not in spines:
                self._reject(
                    (*here, "spine"), f"there is no spine {uplink.spine}; the spines are {abbreviate(spines)}"
                )
            elif uplink.spine in reached:
                self._reject((*here, "spine"), f"{name} already has a cable to {uplink.spine}; keep one")
            reached.add(uplink.spine)
            self._cable_end(name, CableEnd(here, uplink, "port", uplink, f"the cable to {uplink.spine}"))
            if (port := appliance_ports.get(uplink.spine)) is not None:
                if uplink.spine_port not in (None, port):
                    self._reject(
                        (*here, "spine_port"), f"{uplink.spine} has only port {port}; leave this out"
                    )
                uplink.spine_port = port
            elif uplink.spine in spines:
                self._cable_end(
                    uplink.spine, CableEnd(here, uplink, "spine_port", uplink, f"the cable to {name}")
                )
        if missing := [spine for spine in spines if spine not in reached]:
            self._reject(
                (*location, "uplinks"),
                f"{name} has no path to {abbreviate(missing)}; cable every leaf to every spine",
            )

    def _deployment(self) -> Deployment | None:
        spec = self._spec
        servers = [server for leaf in spec.leaves for server in leaf.servers]
        clients = [client for leaf in spec.leaves for client in leaf.clients]
        nodes = (*spec.spines, *spec.leaves, *servers, *clients, *spec.controllers)
        if spec.deploy is None and not any(node.ssh for node in nodes):
            return None
        spec.deploy = spec.deploy or DeploySpec()
        fill_in_machines(spec, spec.deploy)
        if not spec.controllers and servers and servers[0].ssh:
            spec.controllers = [ControllerSpec(ssh=servers[0].ssh)]
        for index, controller in enumerate(spec.controllers):
            controller.name = controller.name or f"controller{index + 1}"
            self._claim(("controllers", index, "name"), "name", controller.name, "a controller")
            self._claim(("controllers", index, "listen"), "endpoint", controller.listen, controller.name)
        self.errors += check_machines(spec, spec.deploy)
        return Deployment(**spec.deploy.model_dump())

    def _testbed(self) -> Testbed | None:
        spec = self._spec
        if spec.testbed is None:
            return None
        leaf, spine = str(spec.leaves[0].name), str(spec.spines[0].name)
        groups = (spec.spines, spec.leaves, spec.leaves[0].servers, spec.leaves[0].clients)
        if any(len(group) != 1 for group in groups):
            self._reject(("testbed",), "a testbed has one spine, and one leaf with one server and one client")
        cables = []
        for index, cable in enumerate(spec.testbed.more_cables):
            here: Location
            here, owner = ("testbed", "more_cables", index), "another cable"
            self._cable_end(leaf, CableEnd(here, cable, "port", cable, owner))
            self._cable_end(spine, CableEnd(here, cable, "spine_port", cable, owner))
            cables.append(Cable(leaf, cable.port, spine, cable.spine_port, cable.speed, cable.fec))
        if (hardware := spec.testbed.hardware) and hardware.server_port and spec.leaves[0].servers:
            here, owner = ("testbed", "hardware"), "the experiments' server"
            self._cable_end(leaf, CableEnd(here, hardware, "server_port", spec.leaves[0].servers[0], owner))
        return Testbed(tuple(cables), Hardware(**hardware.model_dump()) if hardware else None)

    def _divided(self, real: Topology, wanted: VirtualSpec) -> Topology:
        """Return the topology of the virtual switches, and reject what cannot be divided among them."""
        here, topology = ("testbed", "virtual"), with_virtual_switches(real, **wanted.model_dump())
        added = [switch.name for switch in topology.switches] + [s.name for s in topology.servers[1:]]
        for name in added:
            if owner := self._owners.get(("name", name.lower())):
                self._reject(here, f"it adds a node named {name}, which is the name of {owner}; rename that")
        for name, endpoint in wanted.endpoints.items():
            self._claim((*here, "endpoints", name), "endpoint", endpoint, name)
            if name not in added:
                self._reject((*here, "endpoints", name), f"is no virtual node; they are {', '.join(added)}")
        for layer, switch in zip(("spines", "leaves"), real.switches, strict=True):
            if switch.agent:
                message = "each virtual switch has an agent of its own; use testbed.virtual.endpoints"
                self._reject((layer, 0, "agent"), message)
        if real.servers[0].store and wanted.racks > 1:
            message = "each virtual rack needs a store of its own; leave this out, or have `racks: 1`"
            self._reject(("leaves", 0, "servers", 0, "store"), message)
        if real.cache_size > (share := real.cache_slots // max(wanted.spines, wanted.racks)):
            message = f"{real.cache_size} keys do not fit a virtual switch's {share} slots; lower it"
            self._reject(("cache_size",), message)
        return topology


def _ports_of(topology: Topology) -> dict[str, dict[str, str]]:
    """Return a topology's ports, by switch and owner."""
    ports: dict[str, dict[str, str]] = {switch.name: {} for switch in topology.switches}
    for host in topology.servers + topology.clients:
        ports[host.leaf][host.name] = host.port
    for cable in topology.cables:
        ports[cable.leaf][f"the cable to {cable.spine}"] = cable.port
        ports[cable.spine][f"the cable to {cable.leaf}"] = cable.spine_port
    return ports
