"""The fabric that the suite emulates around the one switch under test.

It is described as a controller's state, so the switch gets the configuration that a controller would send.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property

from distcache.control.plan import UNIT_COST, Planner
from distcache.control.state import Phase, Spine, State
from distcache.core import programs
from distcache.core.errors import ConfigError
from distcache.core.port_modes import PIPE_STRIDE
from distcache.core.protocol.keys import BUCKETS
from distcache.core.protocol.mechanisms import DEFAULT_MECHANISM, Mechanism
from distcache.core.protocol.messages import AgentConfig, Role, Server
from distcache.core.topology import Cable, Host, Switch, Topology

CACHES = ("spine", "storage_leaf", "leaf")
STORAGE_LEAVES = ("storage_leaf", "leaf")
CLIENT_LEAVES = programs.CLIENT_LEAVES

MAC_PREFIX = "02:dc:7e:57"
SWITCH_MAC = f"{MAC_PREFIX}:ff:ff"
SERVICE = "192.0.2.1"
# Node numbers, which include the limits of a byte. A switch under test that caches is LEAF or SPINE.
LEAF, OTHER_LEAF = 5, 250
SPINE, OTHER_SPINE, THIRD_SPINE = SPINES = (7, 0, 255)
SERVER = Server("server", "192.0.2.3", LEAF, "")
OTHER_SERVER = Server("other-server", "192.0.2.4", OTHER_LEAF, "")
THRESHOLD = 8
COST = 1000
_CACHE_SIZE = 4

_NEAR_PORTS = 4
_FIRST_FAR_SPINE = 20
# The name of the switch under test, and the port at the far end of each of its cables.
_TESTED, _FAR_PORT = "tested", "0"

# The speed and FEC of each port.
Links = Mapping[int, tuple[str, str]]


class Far(Enum):
    """What is plugged into the ports of the other pipes."""

    READERS = auto()  # cables that bring reads, if the switch has a cache; otherwise nothing
    CLIENTS = auto()
    SERVER = auto()
    NOTHING = auto()  # the switch uses one pipe


@dataclass(frozen=True)
class Peer:
    """The device at the other end of a cable, and a host that is reached through it."""

    port: int
    role: Role
    mac: str
    address: str
    spine: int = SPINE  # the one that a packet on this cable crosses


def choose_ports(ports: Iterable[int]) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Return the near ports, four of the pipe that has most, and the far ports, one of each other pipe."""
    pipes = defaultdict(list)
    for port in sorted(ports):
        if not 0 <= port < 4 * PIPE_STRIDE:
            raise ConfigError(f"{port} is not a dev_port, which is between 0 and {4 * PIPE_STRIDE - 1}")
        pipes[port // PIPE_STRIDE].append(port)
    near = max(pipes.values(), key=len, default=[])
    if len(near) < _NEAR_PORTS:
        raise ConfigError(f"the packet suite needs {_NEAR_PORTS} ports in one pipe, and has only {near}")
    return tuple(near[:_NEAR_PORTS]), tuple(others[0] for others in pipes.values() if others is not near)


@dataclass(frozen=True)
class Wiring:
    """Assigns a peer to each port of the switch under test, as its program needs."""

    program: str
    near: tuple[int, ...]
    far: tuple[int, ...]
    far_use: Far = Far.READERS

    @property
    def node(self) -> int:
        return SPINE if self.program == "spine" else LEAF

    @cached_property
    def server(self) -> Peer:
        """The peer through which a switch that caches reaches SERVER."""
        port = self.far[-1] if self.far_use is Far.SERVER else self.near[1]
        role = Role.DOWNLINK if self.program == "spine" else Role.SERVER
        return Peer(port, role, f"{MAC_PREFIX}:00:00", SERVER.address)

    @cached_property
    def clients(self) -> list[Peer]:
        if self.program not in CLIENT_LEAVES:
            return []
        ports = [self.near[0], *(self.far if self.far_use is Far.CLIENTS else ())]
        return [_peer(10 + index, port, Role.CLIENT) for index, port in enumerate(ports)]

    @cached_property
    def uplinks(self) -> dict[int, Peer]:
        """The spines' peers, by node number. Two spines share a cable, to spare a port."""
        if self.program == "spine":
            return {}
        ports = dict(zip(SPINES, (self.near[2], self.near[3], self.near[3]), strict=True))
        ports |= dict(enumerate(self._far_readers, _FIRST_FAR_SPINE))
        return {
            spine: _peer(20 + index, port, Role.UPLINK, spine)
            for index, (spine, port) in enumerate(ports.items())
        }

    @cached_property
    def readers(self) -> list[Peer]:
        """The peers from which reads reach the cache: one in each pipe, that of the near pipe first."""
        ports = [self.near[2], *self._far_readers]
        if self.program == "spine":
            return [_peer(30 + index, port, Role.DOWNLINK) for index, port in enumerate(ports)]
        return [peer for peer in self.uplinks.values() if peer.port in ports]

    @cached_property
    def peers(self) -> list[Peer]:
        server = [self.server] if self.program in CACHES else []
        return [*self.clients, *server, *(self.uplinks.values() or self.readers)]

    @property
    def _far_readers(self) -> tuple[int, ...]:
        return self.far if self.far_use is Far.READERS and self.program in CACHES else ()

    def config(
        self,
        links: Links,
        mechanism: Mechanism = DEFAULT_MECHANISM,
        serving: Collection[int] = SPINES,
        third_layer: Collection[int] = (),
    ) -> AgentConfig:
        """Return the configuration of the switch under test, while these spines are in service."""
        fabric = _Fabric(self, links)
        return Planner(fabric.state(mechanism, serving, third_layer)).agent(fabric.tested)


class _Fabric:
    """The topology that a wiring stands for. Of its cables, it has only those of the switch under test."""

    def __init__(self, wiring: Wiring, links: Links) -> None:
        self.tested = _switch(_TESTED, wiring.program, SWITCH_MAC)
        self._links = links
        self._spines: dict[int, Switch] = {}
        self._leaves: list[Switch] = []
        self._cables: list[Cable] = []
        self._clients: list[Host] = []
        self._down_links: list[tuple[str, str]] = []
        # A switch's cost is relative to the fastest, so the other rack's leaf gives ours its COST.
        self._racks = {
            LEAF: _switch("rack", "storage_leaf", wiring.server.mac),
            OTHER_LEAF: _switch("other-rack", "storage_leaf", wiring.server.mac, COST / UNIT_COST),
        }
        if wiring.program in STORAGE_LEAVES:
            self._racks[LEAF] = self.tested
        self._leaves += self._racks.values()
        self._servers = [
            self._host(server.name, self._racks[server.leaf], server.address, wiring.server)
            for server in (SERVER, OTHER_SERVER)
        ]
        if wiring.program == "spine":
            self._surround_spine(wiring)
        else:
            self._surround_leaf(wiring)

    def state(self, mechanism: Mechanism, serving: Collection[int], third_layer: Collection[int]) -> State:
        topology = Topology(
            service=SERVICE,
            cache_size=_CACHE_SIZE,
            cache_slots=_CACHE_SIZE,
            hot_threshold=THRESHOLD,
            partition="consistency",
            allow_plaintext=False,
            spines=tuple(
                replace(spine, layer=3) if node in third_layer else spine
                for node, spine in self._spines.items()
            ),
            leaves=tuple(self._leaves),
            cables=tuple(self._cables),
            servers=tuple(self._servers),
            clients=tuple(self._clients),
            mechanism=mechanism.value,
        )
        return State(
            cluster="",
            epoch=1,
            topology=topology,
            server_buckets=[SERVER.name, OTHER_SERVER.name] * (BUCKETS // 2),
            spines={
                spine.name: Spine(node, Phase.SERVING if node in serving else Phase.OUT, since=1)
                for node, spine in self._spines.items()
            },
            leaves={leaf.name: node for node, leaf in self._racks.items()},
            down_links=self._down_links,
        )

    def _surround_spine(self, wiring: Wiring) -> None:
        """Add both racks on the server's cable, and a client leaf for each reader."""
        self._spines = {node: _switch(f"spine{node}", "spine", SWITCH_MAC) for node in SPINES}
        self._spines[SPINE] = self.tested
        below = [(rack, wiring.server) for rack in self._racks.values()]
        below += [(self._add_client_leaf(reader), reader) for reader in wiring.readers]
        self._cables = [
            Cable(leaf.name, _FAR_PORT, _TESTED, str(peer.port), *self._links[peer.port])
            for leaf, peer in below
        ]

    def _surround_leaf(self, wiring: Wiring) -> None:
        """Add the leaf's own clients and its spines, each with a client that no other spine reaches."""
        if self.tested not in self._leaves:
            self._leaves.append(self.tested)
        self._clients += [self._host(p.address, self.tested, p.address, p) for p in wiring.clients]
        self._spines = {node: _switch(f"spine{node}", "spine", p.mac) for node, p in wiring.uplinks.items()}
        for node, peer in wiring.uplinks.items():
            spine, beyond = self._spines[node], self._add_client_leaf(peer)
            self._cables.append(
                Cable(_TESTED, str(peer.port), spine.name, _FAR_PORT, *self._links[peer.port])
            )
            self._down_links += [
                (beyond.name, other.name) for other in self._spines.values() if other != spine
            ]

    def _add_client_leaf(self, peer: Peer) -> Switch:
        """Add a client leaf whose one client has the peer's address."""
        leaf = _switch(f"leaf-of-{peer.address}", "client_leaf", peer.mac)
        self._leaves.append(leaf)
        self._clients.append(self._host(peer.address, leaf, peer.address, peer))
        return leaf

    def _host(self, name: str, leaf: Switch, address: str, peer: Peer) -> Host:
        return Host(name, leaf.name, str(peer.port), *self._links[peer.port], address, peer.mac, shim="")


def _switch(name: str, program: str, mac: str, capacity: float = 1.0) -> Switch:
    """Return a switch. No configuration depends on its chip, and no agent of it listens."""
    return Switch(name, program, "tofino", capacity, mac, agent=None)


def _peer(number: int, port: int, role: Role, spine: int = SPINE) -> Peer:
    return Peer(port, role, f"{MAC_PREFIX}:00:{number:02x}", f"192.0.2.{number}", spine)
