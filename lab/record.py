"""The record of a lab in `lab.json`, by which later commands find its topology, ports and processes."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, field
from pathlib import Path

from distcache.core import files, topology
from distcache.core.address import Address
from distcache.core.errors import UnavailableError
from distcache.core.runtime.processes import Process
from distcache.core.topology import Host, Topology
from distcache.lab.ports import HOST

FORMAT_VERSION = 1
FILE = "lab.json"
# With hosts in namespaces, one more client lets programs outside them use the lab.
LOOPBACK_CLIENT = "lab-loopback"


@dataclass
class LabRecord:
    """One lab. Apart from `folder`, the names of the fields are the keys of `lab.json`."""

    folder: Path
    topology: Topology
    # The name of its folder under data/. See datasets.py.
    dataset: str
    driver: str
    # The prefix of its network namespaces' names, if it has any.
    namespaces: str | None
    controllers: int
    # The store that it runs for the servers that have no `store`: "redis" or "memcached".
    store: str
    # Keyed by the names that `port_names` returns.
    ports: dict[str, int] = field(default_factory=dict)
    processes: dict[str, Process] = field(default_factory=dict)

    def address(self, kind: str, name: str) -> Address:
        return Address(HOST, self.ports[f"{kind}/{name}"])

    def bfrt_address(self, switch: str) -> Address:
        """Return the BF Runtime address of a switch, or of the real one that runs a virtual switch."""
        return self.address("switch", self.topology.real_switch(switch))

    def store_url(self, server: str) -> str:
        """Return the URL of a server's store, which may hold a password."""
        own = next(host.store for host in self.topology.servers if host.name == server)
        return own or f"{self.store}://{self.address('store', server)}"

    @property
    def managed_servers(self) -> list[Host]:
        """The servers whose stores the lab runs."""
        return [server for server in self.topology.servers if server.store is None]

    @property
    def local_client(self) -> str:
        """The name of the client host through whose switch port this machine's programs reach the lab."""
        return LOOPBACK_CLIENT if self.namespaces else self.topology.clients[0].name

    @property
    def service(self) -> Address:
        """The address that clients use."""
        return self.address("wire", self.local_client)

    @property
    def running(self) -> bool:
        return any(process.alive for process in self.processes.values())

    @property
    def data(self) -> Path:
        return self.folder / "data" / self.dataset

    @property
    def scratch(self) -> Path:
        """The folder for files that are valid only while the switches run."""
        return self.folder / "run"

    @property
    def tunnel_key(self) -> Path:
        """The file of the cluster's key, if its links are tunnels."""
        return self.scratch / "private" / "tunnel.key"

    @property
    def switches_address(self) -> Address:
        """Where the switches' process serves its Thrift interface."""
        return self.address("bench", "switches")

    @property
    def controller_names(self) -> list[str]:
        return (
            [f"controller{n + 1}" for n in range(self.controllers)]
            if self.controllers > 1
            else ["controller"]
        )

    @property
    def controller_addresses(self) -> list[str]:
        return [str(self.address("controller", name)) for name in self.controller_names]

    def port_names(self) -> list[str]:
        """Return a name for each port that the lab needs.

        `wire` is the switch's end of a host's cable, `data` is a shim's end, and `bench` is the Thrift port
        of the switches' process.
        """
        layout, real = self.topology, self.topology.real()
        kinds = (
            (("switch", "relay") if layout.virtual else ("switch",), real.switches),
            (("agent", "agent-metrics"), layout.switches),
            (("shim", "shim-metrics", "data"), layout.servers),
            (("wire",), () if layout.tunnels else real.servers),
            (("tunnel",), [switch for switch in layout.switches if layout.tunnels and switch.caches]),
            (("store",), self.managed_servers),
            (("wire",), layout.clients),
        )
        return [
            *(f"{kind}/{item.name}" for group, items in kinds for item in items for kind in group),
            *(f"controller/{name}" for name in self.controller_names),
            *(f"controller-metrics/{name}" for name in self.controller_names),
            *("bench/switches", "etcd/clients", "etcd/peers"),
        ]

    def namespace(self, host: str | None = None) -> str | None:
        """Return a host's network namespace, or with no host that of the switches. None means the default."""
        if self.namespaces is None or host == LOOPBACK_CLIENT:
            return None
        return self.namespaces if host is None else f"{self.namespaces}-{host}"

    def placed(self) -> Topology:
        """Return what the controller is told: the topology, with the daemons where this lab runs them."""

        def tunnel(switch: topology.Switch) -> str | None:
            return (
                str(self.address("tunnel", switch.name)) if self.topology.tunnels and switch.caches else None
            )

        def switches(group: tuple[topology.Switch, ...]) -> tuple[topology.Switch, ...]:
            return tuple(
                dataclasses.replace(s, agent=str(self.address("agent", s.name)), tunnel=tunnel(s))
                for s in group
            )

        plain = self.topology.without_stores()
        servers = (dataclasses.replace(s, shim=str(self.address("shim", s.name))) for s in plain.servers)
        return dataclasses.replace(
            plain, spines=switches(plain.spines), leaves=switches(plain.leaves), servers=tuple(servers)
        )

    def save(self) -> None:
        fields = {**vars(self), "topology": self.topology.document()}
        del fields["folder"]
        may_hold_passwords = any(server.store for server in self.topology.servers)
        files.save_state(self.folder / FILE, FORMAT_VERSION, fields, private=may_hold_passwords)

    @classmethod
    def load(cls, folder: Path) -> LabRecord | None:
        path = folder / FILE
        fields = files.load_state(path, FORMAT_VERSION)
        if fields is None:
            return None
        try:
            fields["topology"] = topology.restore(fields["topology"], str(path)).with_store_urls(
                # The first release ran a store for every server, and that is where such a lab's keys are.
                lambda server: None if f"store/{server.name}" in fields["ports"] else server.store
            )
            fields["processes"] = {name: Process(*item) for name, item in fields["processes"].items()}
            return cls(folder, **fields)
        except (KeyError, TypeError, AttributeError):
            raise files.damaged(path) from None

    @classmethod
    def require(cls, folder: Path) -> LabRecord:
        """Load the record, or raise if there is none."""
        if (lab := cls.load(folder)) is None:
            raise _not_running(folder)
        return lab

    @classmethod
    def running_in(cls, folder: Path) -> LabRecord:
        """Load the record, or raise unless the lab runs. A stopped lab's ports may belong to another."""
        if not (lab := cls.require(folder)).running:
            raise _not_running(folder)
        return lab


def _not_running(folder: Path) -> UnavailableError:
    return UnavailableError(f"no lab is running in {folder}; start one with `distcache lab up`")
