"""Sets one switch up from its configuration, and holds its cache manager and its telemetry.

Its only I/O is the driver, and it reads no clock. session.py runs it on the event loop.
"""

from __future__ import annotations

import dataclasses
from collections import Counter
from collections.abc import Iterator, Sequence

from distcache.agents import (
    bypass,
    cache,
    dispatch,
    drops,
    echo,
    links,
    overrides,
    replies,
    routing,
    third_layer,
    tunnels,
    virtual_links,
)
from distcache.agents.cache_manager import CacheManager
from distcache.agents.partition import Partition
from distcache.agents.ports import Ports
from distcache.agents.telemetry import Telemetry
from distcache.core.errors import ConfigError
from distcache.core.protocol.admission_policies import policy_named
from distcache.core.protocol.keys import BUCKETS
from distcache.core.protocol.mechanisms import mechanism_in
from distcache.core.protocol.messages import AgentConfig, Layer, LoadReport, ReplicaSet
from distcache.tofino.driver import Driver


class Agent:
    """One switch under one configuration. Creating it writes whatever differs to the switch.

    The agent of a virtual switch shares its chip. All agents there write the same ports and routes, and each
    the cache or the dispatch tables of its own switch alone.

    A simulation can save time by naming the `buckets` of its few keys. Only those are then installed.
    """

    def __init__(
        self,
        driver: Driver,
        config: AgentConfig,
        generations: Iterator[int],
        now: float,
        buckets: Sequence[int] = range(BUCKETS),
    ) -> None:
        if driver.program != config.program:
            raise ConfigError(
                f"the switch runs {driver.program} and the topology needs {config.program}; load that"
            )
        try:
            mechanism_in(config)
        except ValueError:
            raise ConfigError(
                f"this agent does not know the mechanism {config.mechanism}; upgrade it"
            ) from None
        if dispatch.is_present(driver):
            third_layer.check(driver, config)
        if config.cache is not None:
            # Refuse an unknown policy before anything in the switch is changed.
            policy_named(config.cache.admission)
        if config.tunnels and not tunnels.is_present(driver):
            raise ConfigError("the topology has `links: tunnels`, and this switch has no tunnel ports")
        self.config = config
        self.manager: CacheManager | None = None
        self.telemetry: Telemetry | None = None
        self._driver = driver
        self._has_reviewed = False
        self._replica_sets: list[ReplicaSet] = []

        ports = Ports(driver, config.ports)
        self.numbers = ports.numbers
        self._buckets = buckets
        self._is_virtual = is_virtual = config.shared_by > 0
        self._dispatches = dispatch.is_present(driver) and not (is_virtual and config.cache is not None)
        if (config.cache is not None or is_virtual) and ports.changes_walk():
            cache.remove(driver, cache.table_entries(driver))
        if config.cache is not None:
            share = cache.share(driver, config.cache.id.node, config.shared_by) if is_virtual else None
            self.manager = CacheManager(driver, config, config.cache, generations, now, share)
            self.telemetry = Telemetry(
                driver, config.cache, ports.pipes, now, shared=is_virtual, probed=config.probe_numbers
            )
        self._leases = bypass.Leases(driver) if bypass.is_present(driver) else None
        self._install_forwarding(config, None)
        self.takes_probes = config.probe_numbers and (config.cache is not None or echo.is_present(driver))
        ports.install()

    def adjust(self, config: AgentConfig) -> bool:
        """Apply a change of partitions and routes. Return false for any other, which needs a new Agent."""
        if _fixed_part(config) != _fixed_part(self.config):
            return False
        self._install_forwarding(config, self.config)
        if self.manager is not None:
            self.manager.repartition(config)
        self.config = config
        return True

    def set_replicas(self, replica_sets: list[ReplicaSet], now: float) -> None:
        """Apply the controller's replica sets: a spine pins its keys, and a client leaf sends reads there."""
        if not mechanism_in(self.config).is_advised:
            return
        if self.manager is not None and self.manager.id.layer == Layer.SPINE:
            self.manager.pin(replica_sets, now)
        elif replica_sets != self._replica_sets and self._dispatches:
            overrides.install(self._driver, self.config, replica_sets)
            self._replica_sets = replica_sets

    def clock(self) -> int:
        """Return the time on a client leaf's switch, from which a lease is counted."""
        return bypass.clock(self._driver)

    def take_lease(self, lease: bypass.Period, down_uplinks: Sequence[int]) -> None:
        """Let a client leaf read from the spines that are in service and have a link, during the lease."""
        assert self._leases is not None
        self._leases.install(set(Partition(self.config).serving).difference(down_uplinks), lease)

    def drop_lease(self) -> None:
        assert self._leases is not None
        self._leases.keep_only(())

    def load_report(self, hottest: int, also: Sequence[bytes]) -> LoadReport:
        """Report the load, and the rates of the `hottest` keys, the pinned ones and those in `also`."""
        if self.manager is None or self.telemetry is None:
            return LoadReport(0.0, [])
        return LoadReport(self.telemetry.rate, self.manager.rates(hottest, also))

    def down_uplinks(self) -> list[int]:
        """Return the spines to which the link is down. It is safe to call on any thread."""
        config = self.config
        down = links.down(
            self._driver, {spine: self.numbers[hop.port] for spine, hop in config.uplinks.items()}
        )
        if self._is_virtual and config.uplinks and not down:
            leaf = config.cache.id.node if config.cache else virtual_links.CLIENT_LEAF
            return virtual_links.down(self._driver, leaf, config.uplinks)
        return down

    def received_bytes(self) -> dict[str, int]:
        """Return the bytes that each port has received. It is safe to call on any thread.

        A virtual switch has no port of its own.
        """
        return {} if self._is_virtual else links.received_bytes(self._driver, self.numbers)

    def _install_forwarding(self, config: AgentConfig, before: AgentConfig | None) -> None:
        """Write the routes and the dispatch tables. Old routes go last, once nothing uses them."""
        if config.tunnels:
            tunnels.install(self._driver, config, self.numbers)
        if self._leases is not None:
            self._leases.keep_only(Partition(config).serving)
        stale_routes = []
        if before is not None and before.routes.keys() == config.routes.keys():
            routing.redirect(self._driver, config, self.numbers, before.routes)
        else:
            stale_routes = routing.install(self._driver, config, self.numbers)
        if (before is None or before.routes != config.routes) and echo.is_present(self._driver):
            echo.install(self._driver, config)
        if self._dispatches:
            dispatch.install(self._driver, config, before, self._buckets)
            overrides.install(self._driver, config, self._replica_sets)
        self._driver.write(stale_routes)

    def review(self, now: float) -> bool:
        """End a period, and return whether the sketch must be cleared. An idle switch's need not be."""
        if self.manager is None or self.telemetry is None:
            return False
        busy = self.telemetry.end_period(now) or not self._has_reviewed
        self._has_reviewed = True
        self.manager.review(now, silent=not busy)
        return busy

    def counters(self) -> dict[str, int]:
        dropped = Counter(drops.read(self._driver))
        if self.config.tunnels:
            dropped.update(tunnels.drops(self._driver))
        counters = {f"dropped_{reason}": count for reason, count in dropped.items()}
        if self.manager is not None and self.telemetry is not None:
            counters |= {
                **self.manager.counters,
                "keys": len(self.manager.entries),
                "packets": self.telemetry.packets(),
            }
            if self.config.tunnels or self.config.appliance:
                counters["hits"] = replies.hits(self._driver)
        return counters


def _fixed_part(config: AgentConfig) -> AgentConfig:
    """Return the configuration without the fields that `Agent.adjust` can change."""
    servers = [s if s.via is None else dataclasses.replace(s, via=None) for s in config.servers]
    return dataclasses.replace(
        config, epoch=0, routes={}, servers=servers, server_buckets=[], spine_buckets=[], third_buckets=[]
    )
