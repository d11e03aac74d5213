"""Validates how a topology's nodes are placed on the machines of a deployment."""

from __future__ import annotations

from typing import NamedTuple

from distcache.core.address import Address
from distcache.core.documents.fields import Section
from distcache.core.documents.validation import FieldError, Location
from distcache.core.topology.spec import DeploySpec, LeafSpec, NodeSpec, SpineSpec, SwitchSpec, TopologySpec

# The ports of an SDE's other servers. bf_switchd opens BF Runtime last, and ends if it cannot.
_SDE_PORTS = {
    7777: "bf_switchd's status",
    9090: "bf_switchd's Thrift server",
    9999: "bf_switchd's shell",
    **dict.fromkeys((8000, 8001, 8002), "tofino-model"),
}
_ONLY_APPLIANCES = "with tunnels, only a spine with `appliance` can have this back end; remove it"


class Login(NamedTuple):
    """The parts of an `ssh` value. What is None is left to the SSH configuration."""

    user: str | None
    host: str
    port: int | None

    @classmethod
    def parse(cls, destination: str) -> Login:
        user, _, rest = destination.rpartition("@")
        host, _, port = rest.partition(":")
        return cls(user or None, host, int(port) if port else None)

    @property
    def machine(self) -> str:
        """The machine's name. Nodes for which it is the same share a machine."""
        return self.host if self.port in (None, 22) else f"{self.host}_{self.port}"


def fill_in_machines(spec: TopologySpec, settings: DeploySpec) -> None:
    """Fill in the defaults of a topology with tunnels.

    Only an appliance takes `deploy.backend`. A host and its leaf share the machine that one of them names.
    """
    if spec.links != "tunnels":
        return
    if "backend" not in settings.model_fields_set and not any(spine.appliance for spine in spec.spines):
        settings.backend = "software"
    for switch in (*(spine for spine in spec.spines if not spine.appliance), *spec.leaves):
        switch.backend = switch.backend or "software"
    for leaf in spec.leaves:
        leaf.ssh = leaf.ssh or next((client.ssh for client in leaf.clients), None)
        for host in (*leaf.servers, *leaf.clients):
            host.ssh = host.ssh or leaf.ssh


def check_machines(spec: TopologySpec, settings: DeploySpec) -> list[FieldError]:
    """Return the errors in the placement. The topology's names and ports must be filled in."""
    checker = (_TunnelChecker if spec.links == "tunnels" else _Checker)(spec, settings)
    for index, spine in enumerate(spec.spines):
        checker.switch(("spines", index), spine)
    for index, leaf in enumerate(spec.leaves):
        checker.leaf(("leaves", index), leaf)
    if spec.testbed and (rig := spec.testbed.hardware):
        checker.bfrt("spine_bfrt", spec.spines[0], rig.spine_bfrt)
        checker.bfrt("leaf_bfrt", spec.leaves[0], rig.leaf_bfrt)
    for index, controller in enumerate(spec.controllers):
        checker.node(("controllers", index), controller)
        checker.claim(("controllers", index, "ssh"), controller, "the controller", "use another machine")
    if len(spec.controllers) not in (0, 1, 3, 5):
        checker.errors.append(FieldError(("controllers",), "etcd needs a majority; list one, three or five"))
    return checker.errors


class _Checker:
    def __init__(self, spec: TopologySpec, settings: DeploySpec) -> None:
        self.errors: list[FieldError] = []
        self._spines = {spine.name: spine for spine in spec.spines}
        self._settings = settings
        self._holders: dict[tuple[str, str], NodeSpec] = {}

    def node(self, location: Location, node: NodeSpec) -> None:
        if node.ssh is None:
            message = f"{node.name} has no machine to be deployed to; add `ssh: USER@HOST`"
            self.errors.append(FieldError(location, message))
            return
        for key in ("ssh", "python"):
            if value := getattr(node, key):
                first = self._holders.setdefault((Login.parse(node.ssh).machine.lower(), key), node)
                if (theirs := getattr(first, key)) != value:
                    message = f"{first.name} is on the same machine, and has {theirs}; write both alike"
                    self.errors.append(FieldError((*location, key), message, is_certain=True))

    def claim(self, location: Location, node: NodeSpec, what: str, remedy: str) -> None:
        """Give a node something that its machine has only one of, and reject a second claim."""
        if node.ssh is None:
            return
        key = (Login.parse(node.ssh).machine.lower(), what)
        if key in self._holders:
            message = f"{self._holders[key].name} already has {what} of {node.ssh}; {remedy}"
            self.errors.append(FieldError(location, message, is_certain=True))
        self._holders.setdefault(key, node)

    def switch(self, location: Location, switch: SwitchSpec) -> None:
        self.node(location, switch)
        if self._backend(switch) != "software":
            remedy = "only software switches can share a machine, as they do with `links: tunnels`"
            self.claim((*location, "ssh"), switch, "the SDE", remedy)

    def bfrt(self, key: str, switch: SwitchSpec, endpoint: str) -> None:
        if self._backend(switch) != "software" and (port := Address.parse(endpoint).port) in _SDE_PORTS:
            message = f"the SDE keeps port {port} for {_SDE_PORTS[port]}; choose another, such as 50052"
            self.errors.append(FieldError(("testbed", "hardware", key), message))

    def leaf(self, location: Location, leaf: LeafSpec) -> None:
        self.switch(location, leaf)
        for index, uplink in enumerate(leaf.uplinks or ()):
            here = (*location, "uplinks", index)
            self._port((*here, "leaf_interface"), leaf, uplink.port, uplink.leaf_interface)
            if spine := self._spines.get(uplink.spine):
                self._port((*here, "spine_interface"), spine, uplink.spine_port, uplink.spine_interface)
        for kind, hosts in (("servers", leaf.servers), ("clients", leaf.clients)):
            for index, host in enumerate(hosts):
                here = (*location, kind, index)
                self.node(here, host)
                self.claim((*here, "ssh"), host, "the route to the fabric", "give each host its own machine")
                self._port((*here, "leaf_interface"), leaf, host.port, host.leaf_interface)
                if host.interface:
                    self.claim((*here, "interface"), host, f"interface {host.interface}", "choose another")

    def _port(self, location: Location, switch: SwitchSpec, port: str | None, interface: str | None) -> None:
        if (backend := self._backend(switch)) == "hardware":
            return
        if interface is None:
            message = f"is missing; {switch.name} has the {backend} back end, so name its interface here"
            self.errors.append(FieldError(location, message))
        else:
            self.claim(location, switch, f"interface {interface}", "choose another")
        if backend == "model" and "/" in str(port):
            message = f"the model has no front panel; give {switch.name} a device port such as 8, not {port}"
            self.errors.append(FieldError(location[:-1], message))

    def _backend(self, switch: SwitchSpec) -> str:
        return switch.backend or self._settings.backend


class _TunnelChecker(_Checker):
    """With tunnels, nodes and servers share machines freely, and no interface is a port."""

    def __init__(self, spec: TopologySpec, settings: DeploySpec) -> None:
        super().__init__(spec, settings)
        if settings.backend != "software" and not any(spine.appliance for spine in spec.spines):
            self.errors.append(FieldError(("deploy", "backend"), _ONLY_APPLIANCES))

    def switch(self, location: Location, switch: SwitchSpec) -> None:
        if isinstance(switch, SpineSpec) and (port := switch.appliance):
            super().switch(location, switch)
            self._port((*location, "appliance", "interface"), switch, port.port, port.interface)
            if switch.tunnel is None:
                message = (
                    f"{switch.name} is an appliance; give the address of its port as `tunnel: HOST:PORT`"
                )
                self.errors.append(FieldError(location, message))
            return
        self.node(location, switch)
        if switch.backend != "software":
            self.errors.append(FieldError((*location, "backend"), _ONLY_APPLIANCES))

    def leaf(self, location: Location, leaf: LeafSpec) -> None:
        self.switch(location, leaf)
        for index, uplink in enumerate(leaf.uplinks or ()):
            self._no_interfaces((*location, "uplinks", index), uplink, "leaf_interface", "spine_interface")
        for kind, hosts in (("servers", leaf.servers), ("clients", leaf.clients)):
            for index, host in enumerate(hosts):
                if host.ssh:
                    self.node((*location, kind, index), host)
                self._no_interfaces((*location, kind, index), host, "interface", "leaf_interface")
        for index, client in enumerate(leaf.clients):
            here = (*location, "clients", index, "ssh")
            self.claim(here, client, "the client leaf", "all applications of a machine share one")
            if client.ssh and leaf.ssh and Login.parse(client.ssh).machine != Login.parse(leaf.ssh).machine:
                message = f"with tunnels a client is on the machine of its leaf, {leaf.ssh}; name only one"
                self.errors.append(FieldError(here, message))

    def _no_interfaces(self, location: Location, section: Section, *keys: str) -> None:
        message = "has no effect with tunnels, which use no interface of their own; remove it"
        self.errors += [FieldError((*location, key), message) for key in keys if getattr(section, key)]
