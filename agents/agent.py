"""One switch under one configuration. Its only I/O is the driver, and it reads no clock."""

from __future__ import annotations

from collections.abc import Iterator

from distcache.agents import cache, dispatch, drops, routing
from distcache.agents.keeper import Keeper
from distcache.agents.ports import Ports
from distcache.agents.telemetry import Telemetry
from distcache.core.errors import ConfigError
from distcache.core.messages import AgentConfig
from distcache.tofino.driver import Driver


class Agent:
    """Making one brings the switch to the configuration, changing only what differs."""

    def __init__(self, driver: Driver, config: AgentConfig, tenancy: Iterator[int], now: float) -> None:
        if driver.program != config.program:
            raise ConfigError(
                f"the switch runs {driver.program} and the topology needs {config.program}; load that"
            )
        self.config = config
        self.keeper: Keeper | None = None
        self.telemetry: Telemetry | None = None
        self._driver = driver
        self._packets = -1

        ports = Ports(driver, config.ports)
        if config.cache is not None:
            if ports.moves_reads():
                cache.remove(driver, cache.listings(driver))
            self.keeper = Keeper(driver, config, config.cache, tenancy, now)
            self.telemetry = Telemetry(driver, config.cache, ports.pipes, now)
        stale_routes = routing.install(driver, config, ports.numbers)
        if dispatch.is_present(driver):
            dispatch.install(driver, config)
        driver.write(stale_routes)
        ports.install()

    def review(self, now: float) -> bool:
        """End a period. Returns whether the sketch needs renewing, which a silent switch's does not."""
        if self.keeper is None or self.telemetry is None:
            return False
        before, self._packets = self._packets, self.telemetry.packets()
        self.keeper.review(now, silent=before == self._packets)
        return before != self._packets

    def counters(self) -> dict[str, int]:
        counters = {f"dropped_{reason}": count for reason, count in drops.read(self._driver).items()}
        if self.keeper is not None and self.telemetry is not None:
            counters |= {
                **self.keeper.counters,
                "keys": len(self.keeper.listed),
                "packets": self.telemetry.packets(),
            }
        return counters
