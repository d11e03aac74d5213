"""The structs of distcache.thrift, as typed values."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

from distcache.core.errors import DistCacheError


class RefusedError(DistCacheError):
    """A daemon will not do what it was asked, and says why."""


class Role(IntEnum):
    """What is plugged into a port, as in p4_16/include/metadata.p4."""

    CLIENT = 1
    SERVER = 2
    UPLINK = 3
    DOWNLINK = 4
    RECIRCULATION = 5


class Layer(IntEnum):
    SPINE = 1
    LEAF = 2


@dataclass(frozen=True)
class Port:
    name: str  # front-panel name, or a device port in decimal
    role: int
    speed: str
    fec: str


@dataclass(frozen=True)
class Hop:
    port: str
    mac: str


@dataclass(frozen=True)
class Server:
    name: str
    address: str
    leaf: int
    shim: str


@dataclass(frozen=True)
class CacheId:
    layer: int
    node: int


@dataclass(frozen=True)
class CacheConfig:
    id: CacheId
    size: int  # keys
    threshold: int  # the fewest reads in a second that make a key hot
    cost: int  # the load that one request adds; higher on a slower switch


@dataclass(frozen=True)
class AgentConfig:
    epoch: int
    program: str
    mac: str
    service_address: str
    ports: list[Port]
    routes: dict[str, Hop]  # by host address
    uplinks: dict[int, Hop]  # by spine
    servers: list[Server]
    server_buckets: list[int]  # positions in `servers`
    spine_buckets: list[int]  # spines
    cache: CacheConfig | None


@dataclass(frozen=True)
class CachePeer:
    id: CacheId
    agent: str


@dataclass(frozen=True)
class ShimConfig:
    epoch: int
    name: str
    leaf: int
    caches: list[CachePeer]  # every cache that may hold a key of this server


@dataclass(frozen=True)
class Holding:
    """One stay of one key in one slot. A tenancy is never zero and never comes back."""

    digest: bytes
    tenancy: int


@dataclass(frozen=True)
class Health:
    epoch: int  # of the configuration in force; zero before the first
    problem: str  # why the daemon is not serving; empty if it is


def check_epoch(offered: int, current: int) -> None:
    if offered < current:
        raise RefusedError(f"epoch {offered} is older than {current}: another controller has taken over")
