"""The machines of a deployment, their services, and where their files lie. arrangement.py works it out."""

from __future__ import annotations

import dataclasses
import hashlib
import shlex
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Literal

from distcache.core import files
from distcache.core.address import Address
from distcache.core.errors import ConfigError
from distcache.core.protocol.wire import SERVICE_PORT
from distcache.core.topology import Host, Leaving, Switch, Topology
from distcache.core.topology.machines import Login
from distcache.core.topology.model import Controller, Deployment, Testbed
from distcache.deploy import record

Role = Literal["switch", "relay", "agent", "link", "store", "shim", "etcd", "controller"]
Node = Switch | Host | Controller

SOFTWARE = PurePosixPath("/opt/distcache")
SETTINGS = PurePosixPath("/etc/distcache")
DATA = PurePosixPath("/var/lib/distcache")
PYTHON = SOFTWARE / "current/bin/python"
SERVICE, STEP = SOFTWARE / "bin/service", SOFTWARE / "bin/step"
# The name of the operator's own --tls folder, in the folder of secrets.
OPERATOR = "operator"
# The name of the file for --tunnel-key, among the secrets and in each folder that has a copy.
TUNNEL_KEY = "tunnel.key"
TOPOLOGY = SETTINGS / "topology.json"
RECORD = SETTINGS / record.FILE_NAME
# The addresses to which a host's link keeps routes.
PEERS = SETTINGS / "peers"
# The files in this folder name the spines that a step has drained, so that a later run can restore them.
DRAINED = SETTINGS / "drained"
# The format of a `Service.ports_file`.
PORTS_VERSION = 1

ETCD_PORT = 7702
BFRT_PORT = 50052
LOOPBACK = "127.0.0.1"


@dataclass(frozen=True)
class Service:
    """One process that systemd or supervisor keeps running on a machine."""

    role: Role
    # The switch, host or controller of the topology that it belongs to.
    subject: str
    machine: str
    # Where it serves. A link serves nothing, and etcd's peers use the next port.
    address: Address | None = None
    metrics: Address | None = None

    @property
    def name(self) -> str:
        return f"{self.role}-{self.subject}"

    @property
    def settings(self) -> PurePosixPath:
        """The folder of its --tls files, tunnel key and store URL. Only this service can read it."""
        return SETTINGS / "private" / self.name

    @property
    def data(self) -> PurePosixPath:
        return DATA / self.name

    @property
    def ports_file(self) -> PurePosixPath:
        """The file in which a software switch finds the interface of each port."""
        return SETTINGS / f"ports-{self.subject}.json"


@dataclass(frozen=True)
class Machine:
    """One SSH login, and the services that run there."""

    name: str
    login: Login
    python: str | None
    # In the order in which they start.
    services: tuple[Service, ...]
    # The name of the topology's client that runs here, if any.
    client: str | None


@dataclass(frozen=True)
class Layout:
    """A topology file, resolved into machines and their services."""

    file: Path
    # With every `agent`, `shim`, `listen` and `backend` filled in. A `store` may hold a password.
    topology: Topology
    settings: Deployment
    machines: dict[str, Machine]

    @property
    def services(self) -> list[Service]:
        return [service for machine in self.machines.values() for service in machine.services]

    def service(self, role: Role, subject: str) -> Service | None:
        return next((s for s in self.services if (s.role, s.subject) == (role, subject)), None)

    def switch(self, name: str) -> Switch:
        """Return the switch of that name, be it virtual or real."""
        switches = self.topology.switches + self.topology.real().switches
        return next(switch for switch in switches if switch.name == name)

    def has_tunnels(self, service: Service) -> bool:
        """Return whether a service is an end of tunnels, and so needs their key. An appliance has none."""
        is_end = service.role == "shim" or (
            service.role == "switch" and not self.switch(service.subject).appliance
        )
        return self.topology.tunnels and is_end

    def sde_switch(self, machine: Machine) -> Switch | None:
        """Return the machine's switch that needs an SDE. There is at most one."""
        switches = (self.switch(service.subject) for service in machine.services if service.role == "switch")
        return next((switch for switch in switches if switch.backend != "software"), None)

    def nodes(self) -> dict[str, list[Service]]:
        """Return each node's services, with the nodes in the order of an upgrade.

        The controllers come first, so that the other nodes restart under a leader of the new release.
        """
        layout = self.topology
        names = [node.name for node in layout.controllers]
        names += [node.name for node in layout.real().switches + layout.switches]
        names += [node.name for node in layout.servers + layout.clients]
        return {name: own for name in names if (own := [s for s in self.services if s.subject == name])}

    @property
    def controller_addresses(self) -> list[str]:
        return [str(controller.listen) for controller in self.topology.controllers]

    @property
    def bfrt_ports(self) -> dict[str, int]:
        return {s.subject: s.address.port for s in self.services if s.role == "switch" and s.address}

    @property
    def service_address(self) -> Address:
        """The address to which clients send their requests. With tunnels, that is their own leaf."""
        return Address(LOOPBACK if self.topology.tunnels else self.topology.service, SERVICE_PORT)

    @property
    def ssh_config(self) -> Path | None:
        """The SSH configuration file, through a link if its path would need quoting.

        For a jump host, OpenSSH passes the path to a shell unquoted.
        """
        if not self.settings.ssh_config:
            return None
        if not (path := self._beside(self.settings.ssh_config)).is_file():
            raise ConfigError(f"{self.file}: deploy.ssh_config names {path}, which is no file")
        if shlex.quote(str(path)) == str(path):
            return path
        link = files.cache_folder() / "ssh" / hashlib.sha256(bytes(path)).hexdigest()[:16]
        link.parent.mkdir(parents=True, exist_ok=True)
        with suppress(FileExistsError):
            link.symlink_to(path)
        return link

    @property
    def wheels(self) -> Path | None:
        return self._beside(self.settings.wheels) if self.settings.wheels else None

    @property
    def secrets(self) -> Path:
        """The folder of certificates and keys on the operator's machine."""
        return self._beside(self.settings.secrets or f"./{self.file.stem}.secrets")

    def store_url(self, server: str) -> str:
        """Return the URL of a server's store, as seen from the server's machine."""
        if (own := self.service("store", server)) is not None:
            return f"redis://{own.address}"
        return next(str(host.store) for host in self.topology.servers if host.name == server)

    def interfaces(self, switch: str) -> dict[str, str]:
        """Return the network interface of each port of a model or a software switch."""
        layout = self.topology.real()
        ends = [(c.spine, c.spine_port, c.spine_interface) for c in layout.cables]
        ends += [(w.leaf, w.port, w.leaf_interface) for w in layout.cables]
        ends += [(s.name, s.appliance.port, s.appliance.interface) for s in layout.spines if s.appliance]
        hosts = (host for host in layout.servers + layout.clients if host.leaving != Leaving.GIVE_UP)
        ends += [(h.leaf, h.port, h.leaf_interface) for h in hosts]
        if layout.testbed and (rig := layout.testbed.hardware) and rig.server_port:
            ends.append((layout.leaves[0].name, rig.server_port, rig.server_leaf_interface))
        return {port: interface for owner, port, interface in ends if owner == switch and interface}

    def public(self) -> Topology:
        """Return the topology that the daemons get, which has no logins, paths or passwords."""
        layout, replace = self.topology.without_stores(), dataclasses.replace
        switches = {s: replace(s, ssh=None, python=None, backend=None, sde=None) for s in layout.switches}
        hosts = {
            h: replace(h, ssh=None, python=None, interface=None, leaf_interface=None)
            for h in layout.servers + layout.clients
        }
        return replace(
            layout,
            spines=tuple(switches[spine] for spine in layout.spines),
            leaves=tuple(switches[leaf] for leaf in layout.leaves),
            servers=tuple(hosts[server] for server in layout.servers),
            clients=tuple(hosts[client] for client in layout.clients),
            cables=tuple(replace(c, leaf_interface=None, spine_interface=None) for c in layout.cables),
            testbed=layout.virtual and Testbed((), None, layout.virtual),
            controllers=(),
            deploy=None,
        )

    def _beside(self, path: str) -> Path:
        return self.file.parent / (Path(path).expanduser() if path.startswith("~/") else path)


def nodes_of(layout: Topology) -> tuple[Node, ...]:
    return (*layout.switches, *layout.servers, *layout.clients, *layout.controllers)


def machine_of(node: Node) -> str:
    """Return the name of a node's machine, or nothing if that is not known."""
    return Login.parse(node.ssh).machine if node.ssh else ""


def logins(layout: Topology) -> dict[str, str]:
    """Return the `ssh` of each machine, by its name."""
    return {machine_of(node): node.ssh for node in nodes_of(layout) if node.ssh}
