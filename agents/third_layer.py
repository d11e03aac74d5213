"""Drives features/third_layer.p4: a client leaf's map from buckets to the spines of the third layer."""

from __future__ import annotations

from distcache.core.errors import ConfigError
from distcache.core.protocol.mechanisms import layers_in
from distcache.core.protocol.messages import AgentConfig
from distcache.tofino.driver import Driver, Entry

_CONTROL = "Ingress.dispatch.third_layer"
BUCKETS_TABLE = f"pipe.{_CONTROL}.buckets"


def is_present(driver: Driver) -> bool:
    """Return whether the running program was built for three layers."""
    return BUCKETS_TABLE in driver.tables()


def check(driver: Driver, config: AgentConfig) -> None:
    """Raise ConfigError if a client leaf's program has fewer layers than its cluster."""
    if layers_in(config) == 3 and not is_present(driver):
        raise ConfigError(
            f"the switch runs {driver.program} for two layers and the topology has three; "
            "load a build of `distcache p4 build --layers 3`"
        )


def forget(driver: Driver) -> None:
    """Have a program that was built for three layers use two."""
    if is_present(driver):
        driver.clear(BUCKETS_TABLE)


def cache_at(bucket: int, spine: int) -> Entry:
    return Entry({"bucket": bucket}, {"node": spine}, f"{_CONTROL}.cache_at")
