"""A topology that has been checked, with every default filled in."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any

from distcache.core.protocol.coherence_protocols import DEFAULT_COHERENCE
from distcache.core.protocol.mechanisms import DEFAULT_MECHANISM
from distcache.core.protocol.slots import NODE_SLOT_BYTES, SLOT_BYTES

# Keys a second, from each server.
DEFAULT_MIGRATION_RATE = 10_000


class Leaving(str, Enum):
    """What becomes of the keys of a server that is being removed."""

    MIGRATE = "migrate"
    GIVE_UP = "give-up"


@dataclass(frozen=True)
class Appliance:
    """The one port of a spine that stands beside a routed network."""

    port: str
    speed: str
    fec: str
    gateway_mac: str
    interface: str | None = None


@dataclass(frozen=True)
class Switch:
    """A spine or a leaf."""

    name: str
    program: str
    chip: str
    capacity: float
    mac: str
    agent: str | None
    # For a deployment only.
    ssh: str | None = None
    python: str | None = None
    backend: str | None = None
    sde: str | None = None
    # For a cache node with tunnels only: its UDP endpoint, and how many cores it uses.
    tunnel: str | None = None
    cores: int | None = None
    # For a spine with tunnels that is a chip, and not a server. All its cables end at this port.
    appliance: Appliance | None = None
    # 3 for a spine of the third layer. The leaves are the first, and the other spines the second.
    layer: int | None = None

    @property
    def caches(self) -> bool:
        return self.program != "client_leaf"


@dataclass(frozen=True)
class Host:
    """A server or a client, on one port of a leaf."""

    name: str
    leaf: str
    port: str
    speed: str
    fec: str
    address: str
    mac: str
    shim: str | None
    # For a deployment only.
    ssh: str | None = None
    python: str | None = None
    interface: str | None = None
    leaf_interface: str | None = None
    # The URL of a server's existing store. It may hold a password.
    store: str | None = None
    # Set for a server that is being removed.
    leaving: Leaving | None = None


@dataclass(frozen=True)
class Cable:
    """The link between a leaf and a spine."""

    leaf: str
    port: str
    spine: str
    spine_port: str
    speed: str
    fec: str
    # For a deployment only.
    leaf_interface: str | None = None
    spine_interface: str | None = None


@dataclass(frozen=True)
class Controller:
    """One controller of a deployment."""

    name: str
    ssh: str
    python: str | None
    listen: str | None


@dataclass(frozen=True)
class Deployment:
    """The settings under the file's `deploy` key."""

    backend: str
    sde: str | None
    python: str | None
    init: str
    metrics: bool
    ssh_config: str | None
    secrets: str | None
    wheels: str | None


@dataclass(frozen=True)
class Hardware:
    """How experiments reach two switches that are already running."""

    spine_bfrt: str
    leaf_bfrt: str
    server_interface: str
    client_interface: str
    server_port: str | None = None
    server_leaf_interface: str | None = None


@dataclass(frozen=True)
class RealSwitches:
    """The names of the two real switches that run a topology's virtual spines and virtual leaves."""

    spine: str
    leaf: str


@dataclass(frozen=True)
class Testbed:
    """What experiments need beyond one spine and one leaf. Without `hardware`, both are software switches."""

    more_cables: tuple[Cable, ...]
    hardware: Hardware | None
    # Set exactly if the topology's switches are virtual.
    virtual: RealSwitches | None = None


@dataclass(frozen=True)
class StoreSettings:
    """Settings of the stores that a lab or a deployment runs. The defaults lose no acknowledged write."""

    durability: str = "always"
    # In bytes, for each store. Zero is no limit.
    maxmemory: int = 0
    maxmemory_policy: str = "noeviction"

    @property
    def evicts(self) -> bool:
        return self.maxmemory_policy != "noeviction"

    def redis_config(self) -> dict[str, str]:
        """Return the settings by Redis's names. The policy is last, so it never acts on an old limit."""
        return {
            "appendfsync": self.durability,
            "maxmemory": str(self.maxmemory),
            "maxmemory-policy": self.maxmemory_policy,
        }

    def redis_arguments(self) -> list[str]:
        config = {"appendonly": "yes", **self.redis_config()}
        return [word for name, value in config.items() for word in (f"--{name}", value)]


@dataclass(frozen=True)
class Topology:
    """A whole cluster: its switches, cables and hosts, and the settings that they share.

    Under `testbed.virtual` its switches and servers are the virtual ones, and `real` has those of the file.
    """

    service: str
    cache_size: int
    cache_slots: int
    hot_threshold: int
    partition: str
    allow_plaintext: bool
    spines: tuple[Switch, ...]
    leaves: tuple[Switch, ...]
    cables: tuple[Cable, ...]
    servers: tuple[Host, ...]
    clients: tuple[Host, ...]
    mechanism: str = DEFAULT_MECHANISM.value
    testbed: Testbed | None = None
    controllers: tuple[Controller, ...] = ()
    # Set exactly if the nodes have `ssh`, and then they all do.
    deploy: Deployment | None = None
    stores: StoreSettings = StoreSettings()
    # The name of the admission policy. As in `CacheConfig`, it is empty for the default one.
    admission: str = ""
    coherence: str = DEFAULT_COHERENCE.value
    value_bytes: int = SLOT_BYTES
    hash_tags: bool = False
    admin_commands: bool = False
    shim_threads: int = 1
    migration_rate: int = DEFAULT_MIGRATION_RATE
    # Whether the links are tunnels over a routed network, and not cables.
    tunnels: bool = False

    @property
    def switches(self) -> tuple[Switch, ...]:
        return self.spines + self.leaves

    @property
    def third_layer(self) -> tuple[Switch, ...]:
        """Those of the spines that form the third layer."""
        return tuple(spine for spine in self.spines if spine.layer == 3)

    @property
    def layers(self) -> int:
        return 3 if self.third_layer else 2

    def layer_of(self, switch: Switch) -> int:
        """Return 1 for a leaf, and 2 or 3 for a spine."""
        return switch.layer or (2 if any(spine.name == switch.name for spine in self.spines) else 1)

    @property
    def live_servers(self) -> tuple[Host, ...]:
        """The servers but for those that are given up."""
        return tuple(server for server in self.servers if server.leaving != Leaving.GIVE_UP)

    @property
    def virtual(self) -> RealSwitches | None:
        """The real switches, if this topology's own are virtual."""
        return self.testbed.virtual if self.testbed else None

    def value_bytes_of(self, switch: Switch) -> int:
        """Return the width of a switch's slots."""
        is_server = self.tunnels and switch.caches and not switch.appliance
        return NODE_SLOT_BYTES if is_server else self.value_bytes

    def real_switch(self, name: str) -> str:
        """Return the name of the real switch that runs this one. A real switch runs itself."""
        if self.virtual is None or all(switch.name != name for switch in self.switches):
            return name
        return self.virtual.spine if any(spine.name == name for spine in self.spines) else self.virtual.leaf

    def real(self) -> Topology:
        """Return the topology of the real switches, cables and hosts. Without virtual ones, it is this."""
        if self.testbed is None or (names := self.testbed.virtual) is None:
            return self
        return replace(
            self,
            spines=(replace(self.spines[0], name=names.spine, agent=None),),
            leaves=(replace(self.leaves[0], name=names.leaf, agent=None, program="leaf"),),
            cables=(replace(self.cables[0], leaf=names.leaf, spine=names.spine),),
            servers=(replace(self.servers[0], leaf=names.leaf),),
            clients=(replace(self.clients[0], leaf=names.leaf),),
            testbed=replace(self.testbed, virtual=None),
        )

    def with_store_urls(self, url_of: Callable[[Host], str | None]) -> Topology:
        """Return a copy in which `url_of` gives the URL of each server that has a `store`."""
        servers = (replace(host, store=url_of(host)) if host.store else host for host in self.servers)
        return replace(self, servers=tuple(servers))

    def without_stores(self) -> Topology:
        """Return a copy for the controller, which needs neither the stores' passwords nor their settings."""
        return replace(self.with_store_urls(lambda _: None), stores=StoreSettings())

    def document(self) -> dict[str, Any]:
        """Return the content of a file that spells this topology out in full."""
        if self.virtual is not None:
            endpoints = {switch.name: switch.agent for switch in self.switches}
            endpoints |= {server.name: server.shim for server in self.servers[1:]}
            document = self.real().document()
            document["testbed"]["virtual"] = {
                "spines": len(self.spines),
                "racks": len(self.servers),
                "endpoints": {name: endpoint for name, endpoint in endpoints.items() if endpoint},
            }
            return document

        def fields(item: object, *without: str) -> dict[str, Any]:
            return {
                name: value.value if isinstance(value, Enum) else value
                for name, value in vars(item).items()
                if name not in without and value is not None
            }

        def on(leaf: Switch, items: tuple[Host | Cable, ...]) -> list[dict[str, Any]]:
            return [fields(item, "leaf") for item in items if item.leaf == leaf.name]

        # Only where they differ from the defaults, as the first release refuses these keys.
        optional: dict[str, Any] = {
            name: value for name, value in vars(self.stores).items() if value != getattr(StoreSettings, name)
        }
        if self.admission:
            optional["admission"] = self.admission
        if self.coherence != DEFAULT_COHERENCE:
            optional["coherence"] = self.coherence
        if self.tunnels:
            optional["links"] = "tunnels"
        if self.value_bytes != SLOT_BYTES:
            optional["value_bytes"] = self.value_bytes
        if self.migration_rate != DEFAULT_MIGRATION_RATE:
            optional["migration_rate"] = self.migration_rate
        if self.shim_threads != 1:
            optional["shim_threads"] = self.shim_threads
        optional |= {name: True for name in ("hash_tags", "admin_commands") if getattr(self, name)}
        if self.deploy is not None:
            optional["controllers"] = [fields(controller) for controller in self.controllers]
            optional["deploy"] = fields(self.deploy)
        if self.testbed is not None:
            cables = [fields(cable, "leaf", "spine") for cable in self.testbed.more_cables]
            hardware = {"hardware": fields(self.testbed.hardware)} if self.testbed.hardware else {}
            optional["testbed"] = {"more_cables": cables, **hardware}
        return {
            "version": 1,
            "service": self.service,
            "cache_size": self.cache_size,
            "cache_slots": self.cache_slots,
            "hot_threshold": self.hot_threshold,
            "partition": self.partition,
            "mechanism": self.mechanism,
            "allow_plaintext": self.allow_plaintext,
            "spines": [
                fields(spine, "program") | ({"appliance": fields(spine.appliance)} if spine.appliance else {})
                for spine in self.spines
            ],
            "leaves": [
                {
                    **fields(leaf, "program"),
                    "uplinks": on(leaf, self.cables),
                    "servers": on(leaf, self.servers),
                    "clients": on(leaf, self.clients),
                }
                for leaf in self.leaves
            ],
            **optional,
        }
