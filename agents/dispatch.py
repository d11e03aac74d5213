"""features/dispatch.p4: a client leaf's map from buckets to servers and spines."""

from __future__ import annotations

from distcache.agents import loads, tables
from distcache.core.messages import AgentConfig
from distcache.tofino.driver import Driver, Entry, Op, Update

_CONTROL = "Ingress.dispatch"
_SERVER_BUCKETS = f"pipe.{_CONTROL}.server_buckets"
_FACES = 256


def is_present(driver: Driver) -> bool:
    return _SERVER_BUCKETS in driver.tables()


def install(driver: Driver, config: AgentConfig) -> None:
    service = Entry(data={"address": tables.ipv4(config.service_address)}, action=f"{_CONTROL}.deliver")
    driver.write([Update(Op.SET_DEFAULT, f"pipe.{_CONTROL}.service", service)])

    places = [{"address": tables.ipv4(server.address), "leaf": server.leaf} for server in config.servers]
    stores = (
        Entry({"bucket": bucket}, places[server], f"{_CONTROL}.store_at")
        for bucket, server in enumerate(config.server_buckets)
    )
    tables.install(driver, _SERVER_BUCKETS, stores)

    caches = (
        Entry({"bucket": bucket}, {"node": spine}, f"{_CONTROL}.cache_at")
        for bucket, spine in enumerate(config.spine_buckets)
    )
    tables.install(driver, f"pipe.{_CONTROL}.spine_buckets", caches)

    spines = sorted(config.uplinks)
    draws = (
        Entry({"draw": face}, {"node": spines[face % len(spines)]}, f"{_CONTROL}.show")
        for face in range(_FACES)
    )
    tables.install(driver, f"pipe.{_CONTROL}.draws", draws)
    loads.forget_best(driver, spines[0])
