"""Drives features/dispatch.p4: a client leaf's map from buckets to servers and spines."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeVar

from distcache.agents import loads, tables, third_layer
from distcache.agents.partition import Partition
from distcache.core.protocol.mechanisms import layers_in
from distcache.core.protocol.messages import AgentConfig, Server
from distcache.tofino.driver import Driver, Entry, Op, Update

T = TypeVar("T")

_CONTROL = "Ingress.dispatch"
_SERVER_BUCKETS = f"pipe.{_CONTROL}.server_buckets"
# Each request draws a random byte.
DRAWS = 256


def is_present(driver: Driver) -> bool:
    """Return whether the running program is that of a leaf with clients."""
    return _SERVER_BUCKETS in driver.tables()


def install(driver: Driver, config: AgentConfig, before: AgentConfig | None, buckets: Sequence[int]) -> None:
    """Write the bucket tables. Given the configuration from `before`, it reads nothing from the switch."""

    def write(
        table: str, values: Callable[[AgentConfig], dict[int, T]], entry: Callable[[int, T], Entry]
    ) -> bool:
        wanted = values(config)
        if before is None:
            tables.install(driver, table, (entry(*item) for item in wanted.items()))
            return True
        old = values(before)
        changes = [
            Update(Op.MODIFY, table, entry(key, value)) for key, value in wanted.items() if old[key] != value
        ]
        driver.write(changes)
        return bool(changes)

    def servers() -> None:
        write(_SERVER_BUCKETS, lambda c: {b: c.servers[c.server_buckets[b]] for b in buckets}, _store_at)

    def spines() -> None:
        write(f"pipe.{_CONTROL}.spine_buckets", lambda c: _owners(c, c.spine_buckets, buckets), _cache_at)
        if layers_in(config) == 3:
            write(
                third_layer.BUCKETS_TABLE,
                lambda c: _owners(c, c.third_buckets, buckets),
                third_layer.cache_at,
            )
        elif before is None:
            third_layer.forget(driver)
        if write(f"pipe.{_CONTROL}.draws", _draws, _show):
            loads.forget_best(driver, _draws(config)[0])

    if before is None:
        service = Entry(data={"address": tables.ipv4(config.service_address)}, action=f"{_CONTROL}.deliver")
        driver.write([Update(Op.SET_DEFAULT, f"pipe.{_CONTROL}.service", service)])
    # With no spine in service, the spine tables name one that must not answer. The servers' `via` keeps
    # reads away from it, so that is written first.
    for step in (spines, servers) if config.spine_buckets else (servers, spines):
        step()


def forget_servers(driver: Driver) -> None:
    """Leave the client leaf without a server for any key, so that it drops every request."""
    driver.clear(_SERVER_BUCKETS)


def _owners(config: AgentConfig, spines: Sequence[int], buckets: Sequence[int]) -> dict[int, int]:
    if not spines:
        return dict.fromkeys(buckets, min(config.uplinks))
    return {bucket: spines[bucket] for bucket in buckets}


def _draws(config: AgentConfig) -> dict[int, int]:
    """Return for each random byte the spine whose load is compared with the least so far."""
    spines = Partition(config).serving or [min(config.uplinks)]
    return {draw: spines[draw % len(spines)] for draw in range(DRAWS)}


def _store_at(bucket: int, server: Server) -> Entry:
    place = {"address": tables.ipv4(server.address), "leaf": server.leaf}
    if server.via is None:
        return Entry({"bucket": bucket}, place, f"{_CONTROL}.store_at")
    return Entry({"bucket": bucket}, {**place, "via": server.via}, f"{_CONTROL}.store_via")


def _cache_at(bucket: int, spine: int) -> Entry:
    return Entry({"bucket": bucket}, {"node": spine}, f"{_CONTROL}.cache_at")


def _show(draw: int, spine: int) -> Entry:
    return Entry({"draw": draw}, {"node": spine}, f"{_CONTROL}.show")
