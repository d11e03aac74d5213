"""Finds the mistakes in a topology's stores, and says what its stores cannot promise."""

from __future__ import annotations

from typing import NamedTuple

from distcache.core import urls
from distcache.core.documents.validation import FieldError, abbreviate
from distcache.core.errors import ConfigError, StoreKind
from distcache.core.topology.machines import Login
from distcache.core.topology.model import StoreSettings, Topology
from distcache.core.topology.spec import TopologySpec

_LOOPBACK = ("localhost", "127.0.0.1", "::1")


class _Endpoint(NamedTuple):
    """Where a store keeps its keys. Two URLs with the same endpoint name the same store."""

    # None is the shim's own machine.
    host: str | None
    port_or_path: int | str
    database: int
    # If this is set, the host and port are those of a Sentinel that watches the master of this name.
    master: str = ""


def check_stores(spec: TopologySpec) -> list[FieldError]:
    """Return the mistakes in the stores' URLs and settings. The servers' names must be filled in."""
    mistakes = []
    users: dict[tuple[str, _Endpoint], str] = {}
    for leaf_index, leaf in enumerate(spec.leaves):
        for index, server in enumerate(leaf.servers):
            if server.store is None:
                continue
            location = ("leaves", leaf_index, "servers", index, "store")
            try:
                endpoints = _endpoints(server.store)
            except ConfigError as error:
                mistakes.append(FieldError(location, str(error), is_certain=True))
                continue
            machine = Login.parse(server.ssh).machine if server.ssh else ""
            owners = [
                users.setdefault((machine if endpoint.host is None else "", endpoint), str(server.name))
                for endpoint in endpoints
            ]
            if first := next((owner for owner in owners if owner != server.name), None):
                message = f"is already the store of {first}, and each would delete the other's keys"
                mistakes.append(
                    FieldError(location, f"{message}; give each server a store or database of its own")
                )
    if all(server.store for leaf in spec.leaves for server in leaf.servers) and users:
        message = "has no effect, as every server has a `store` of its own; configure those, and remove it"
        mistakes += [
            FieldError((name,), message)
            for name, default in vars(StoreSettings()).items()
            if getattr(spec, name) != default
        ]
    return mistakes


def _endpoints(url: str) -> list[_Endpoint]:
    """Return where the URL leads, or raise a ConfigError that quotes none of it if a shim cannot use it."""
    _, address, database = urls.store_location(url)
    if isinstance(address, str):
        return [_Endpoint(None, address, database)]
    peers, master = (
        (address.addresses, address.master) if isinstance(address, urls.Sentinels) else ([address], "")
    )
    return [_Endpoint(None if host in _LOOPBACK else host, port, database, master) for host, port in peers]


def _may_lose_writes_in_failover(url: str) -> bool:
    if urls.store_kind(url) is not StoreKind.REDIS:
        return False
    store = urls.redis_store(url)
    return store.sentinels is not None and not store.wait_for_replicas


def warnings(topology: Topology) -> list[str]:
    """Return a sentence for each way in which the topology's stores may lose a key."""
    found = []
    if own := [server.name for server in topology.servers if server.store]:
        found.append(
            f"durability, maxmemory and maxmemory_policy do not apply to the `store` of {abbreviate(own)}; "
            "its own configuration decides whether it loses or evicts keys"
        )
    if hasty := [s.name for s in topology.servers if s.store and _may_lose_writes_in_failover(s.store)]:
        found.append(
            f"a fail-over of the `store` of {abbreviate(hasty)} can lose acknowledged writes, "
            "as its URL has no wait_for_replicas"
        )
    if topology.stores.durability != "always":
        found.append(
            f"with durability {topology.stores.durability}, "
            "a power cut or a full disk can lose acknowledged writes"
        )
    if topology.stores.evicts:
        found.append(f"with maxmemory_policy {topology.stores.maxmemory_policy}, a full store evicts keys")
    return found
