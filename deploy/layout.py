"""Works out which services a topology puts on which machine, with their ports and folders."""

from __future__ import annotations

import dataclasses
import hashlib
import itertools
import shlex
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Literal

from distcache.core import files, topology
from distcache.core.address import Address
from distcache.core.errors import ConfigError
from distcache.core.protocol.wire import SERVICE_PORT
from distcache.core.topology import Switch, Topology
from distcache.core.topology.machines import Login
from distcache.core.topology.model import Deployment

Role = Literal["switch", "agent", "link", "store", "shim", "etcd", "controller"]

SOFTWARE = PurePosixPath("/opt/distcache")
SETTINGS = PurePosixPath("/etc/distcache")
DATA = PurePosixPath("/var/lib/distcache")
PYTHON = SOFTWARE / "current/bin/python"
SERVICE, STEP = SOFTWARE / "bin/service", SOFTWARE / "bin/step"
# The name of the operator's own --tls folder, in the folder of secrets.
OPERATOR = "operator"
TOPOLOGY = SETTINGS / "topology.json"

_CONTROLLER_PORT, _SHIM_PORT, _ETCD_PORT, _STORE_PORT, _AGENT_PORT = 7700, 7701, 7702, 7704, 7710
_BFRT_PORT = 50052
_METRICS_OFFSET = 100
_LOOPBACK = "127.0.0.1"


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
        """The folder of its --tls files and of a shim's store URL. Only this service can read it."""
        return SETTINGS / "private" / self.name

    @property
    def data(self) -> PurePosixPath:
        return DATA / self.name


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
        return next(switch for switch in self.topology.switches if switch.name == name)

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
        names += [node.name for node in layout.switches]
        names += [node.name for node in layout.servers + layout.clients]
        return {name: own for name in names if (own := [s for s in self.services if s.subject == name])}

    @property
    def controller_addresses(self) -> list[str]:
        return [str(controller.listen) for controller in self.topology.controllers]

    @property
    def service_address(self) -> Address:
        """The address to which clients send their requests."""
        return Address(self.topology.service, SERVICE_PORT)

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
        layout = self.topology
        ends = [(c.spine, c.spine_port, c.spine_interface) for c in layout.cables]
        ends += [(w.leaf, w.port, w.leaf_interface) for w in layout.cables]
        ends += [(h.leaf, h.port, h.leaf_interface) for h in layout.servers + layout.clients]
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
            testbed=None,
            controllers=(),
            deploy=None,
        )

    def _beside(self, path: str) -> Path:
        return self.file.parent / (Path(path).expanduser() if path.startswith("~/") else path)


def load(file: Path) -> Layout:
    written = topology.load(file)
    if (settings := written.deploy) is None:
        raise ConfigError(f"{file} names no machines; give each switch and host an `ssh: USER@HOST`")
    layout = _with_defaults(written, settings)
    services = list(_services(layout, settings))
    machines: dict[str, Machine] = {}
    nodes = [(n.ssh, n.python) for n in layout.switches]
    nodes += [(n.ssh, n.python) for n in layout.servers + layout.clients]
    nodes += [(n.ssh, n.python) for n in layout.controllers]
    pythons = {ssh: python for ssh, python in nodes if python}
    clients = {client.ssh: client.name for client in layout.clients}
    for ssh in dict.fromkeys(ssh for ssh, _ in nodes):
        login = Login.parse(str(ssh))
        own = tuple(service for service in services if service.machine == login.machine)
        python = pythons.get(ssh, settings.python)
        machines[login.machine] = Machine(login.machine, login, python, own, clients.get(ssh))
    return Layout(file.absolute(), layout, settings, machines)


def _with_defaults(layout: Topology, settings: Deployment) -> Topology:
    """Return the topology with the default endpoints, back ends and SDEs filled in."""
    replace = dataclasses.replace
    sharing: Counter[str | None] = Counter()

    def endpoint(ssh: str | None, port: int) -> str:
        return f"{Login.parse(str(ssh)).host}:{port}"

    def switch(given: Switch) -> Switch:
        agent = given.agent or endpoint(given.ssh, _AGENT_PORT + sharing[given.ssh])
        sharing[given.ssh] += 1
        return replace(
            given, agent=agent, backend=given.backend or settings.backend, sde=given.sde or settings.sde
        )

    return replace(
        layout,
        spines=tuple(map(switch, layout.spines)),
        leaves=tuple(map(switch, layout.leaves)),
        servers=tuple(replace(s, shim=s.shim or endpoint(s.ssh, _SHIM_PORT)) for s in layout.servers),
        controllers=tuple(
            replace(c, listen=c.listen or endpoint(c.ssh, _CONTROLLER_PORT)) for c in layout.controllers
        ),
    )


def _services(layout: Topology, settings: Deployment) -> Iterator[Service]:
    def machine(ssh: str | None) -> str:
        return Login.parse(str(ssh)).machine

    def daemon(role: Role, subject: str, ssh: str | None, endpoint: str | None) -> Service:
        address = Address.parse(str(endpoint))
        metrics = Address(address.host, address.port + _METRICS_OFFSET) if settings.metrics else None
        return Service(role, subject, machine(ssh), address, metrics)

    # An SDE's port is fixed, so its switch comes first.
    ports: dict[str | None, Iterator[int]] = {}
    for switch in sorted(layout.switches, key=lambda switch: switch.backend == "software"):
        bfrt = Address(_LOOPBACK, next(ports.setdefault(switch.ssh, itertools.count(_BFRT_PORT))))
        if layout.testbed and (rig := layout.testbed.hardware):
            bfrt = Address.parse(rig.spine_bfrt if switch.program == "spine" else rig.leaf_bfrt)
        yield Service("switch", switch.name, machine(switch.ssh), bfrt)
        yield daemon("agent", switch.name, switch.ssh, switch.agent)
    for host in layout.servers + layout.clients:
        if host.interface:
            yield Service("link", host.name, machine(host.ssh))
    for server in layout.servers:
        if server.store is None:
            yield Service("store", server.name, machine(server.ssh), Address(_LOOPBACK, _STORE_PORT))
        yield daemon("shim", server.name, server.ssh, server.shim)
    for controller in layout.controllers:
        if len(layout.controllers) > 1:
            clients = Address(Address.parse(str(controller.listen)).host, _ETCD_PORT)
            yield Service("etcd", controller.name, machine(controller.ssh), clients)
        yield daemon("controller", controller.name, controller.ssh, controller.listen)
