"""The fabric that the suite pretends to be, all around the one switch under test."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property

from distcache.core.errors import ConfigError
from distcache.core.protocol.keys import BUCKETS
from distcache.core.protocol.messages import AgentConfig, CacheConfig, CacheId, Hop, Layer, Port, Role, Server

CACHES = ("spine", "storage_leaf", "leaf")
STORAGE_LEAVES = ("storage_leaf", "leaf")
CLIENT_LEAVES = ("client_leaf", "leaf")

MAC_PREFIX = "02:dc:7e:57"
SWITCH_MAC = f"{MAC_PREFIX}:ff:ff"
SERVICE = "192.0.2.1"
# Node numbers. A switch under test that caches is LEAF or SPINE.
LEAF, OTHER_LEAF = 5, 250
SPINE, OTHER_SPINE, THIRD_SPINE = SPINES = (7, 0, 255)
SERVER = Server("server", "192.0.2.3", LEAF, "")
OTHER_SERVER = Server("other-server", "192.0.2.4", OTHER_LEAF, "")
SERVER_BUCKETS = [bucket % 2 for bucket in range(BUCKETS)]
SPINE_BUCKETS = [SPINES[bucket % len(SPINES)] for bucket in range(BUCKETS)]
THRESHOLD = 8
COST = 1000

PIPE_STRIDE = 128
_NEAR_PORTS = 4
_FIRST_FAR_SPINE = 20


class Far(Enum):
    """What is plugged into the ports of the other pipes."""

    READERS = auto()  # where there is a cache; else nothing
    CLIENTS = auto()
    SERVER = auto()


@dataclass(frozen=True)
class Peer:
    """The device at the other end of a cable, and a host that is reached through it."""

    port: int
    role: Role
    mac: str
    address: str
    spine: int = SPINE  # the one that a packet on this cable crosses


def choose_ports(ports: Iterable[int]) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Four ports of the pipe that has most, and one of each other pipe."""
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
    program: str
    near: tuple[int, ...]
    far: tuple[int, ...]
    far_use: Far = Far.READERS

    @property
    def node(self) -> int:
        return SPINE if self.program == "spine" else LEAF

    @cached_property
    def server(self) -> Peer:
        """The way to SERVER, for a switch that caches."""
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
        """By spine. Two spines share a cable, to spare a port."""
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
        """Where reads reach the cache: one cable in each pipe, that of the near pipe first."""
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

    def config(self, links: Mapping[int, tuple[str, str]]) -> AgentConfig:
        """`links` gives the speed and FEC of each port."""
        roles = {peer.port: peer.role for peer in self.peers}
        layer = Layer.SPINE if self.program == "spine" else Layer.LEAF
        cache = CacheConfig(CacheId(layer, self.node), size=4, threshold=THRESHOLD, cost=COST)
        return AgentConfig(
            epoch=1,
            program=self.program,
            mac=SWITCH_MAC,
            service_address=SERVICE,
            ports=[Port(str(port), role, *links[port]) for port, role in roles.items()],
            routes={peer.address: Hop(str(peer.port), peer.mac) for peer in self.peers},
            uplinks={spine: Hop(str(peer.port), peer.mac) for spine, peer in self.uplinks.items()},
            servers=[SERVER, OTHER_SERVER],
            server_buckets=SERVER_BUCKETS,
            spine_buckets=SPINE_BUCKETS,
            cache=cache if self.program in CACHES else None,
        )


def _peer(number: int, port: int, role: Role, spine: int = SPINE) -> Peer:
    return Peer(port, role, f"{MAC_PREFIX}:00:{number:02x}", f"192.0.2.{number}", spine)
