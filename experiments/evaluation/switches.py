"""The emulated switches. The agents' own code sets up two chips, with a cache manager for each node."""

from __future__ import annotations

import random
import time
from collections.abc import Sequence

from distcache.agents import cache, emulation, hot_keys, links, ports
from distcache.agents.agent import Agent
from distcache.agents.cache_manager import CacheManager, slot_generations
from distcache.agents.telemetry import Telemetry
from distcache.control.plan import Planner
from distcache.control.state import State
from distcache.core.errors import ConfigError, UnavailableError
from distcache.core.protocol.messages import AgentConfig, Layer, ReplicaSet, Role
from distcache.core.topology import Switch
from distcache.experiments.evaluation.setting import Setting
from distcache.experiments.evaluation.testbed import Testbed
from distcache.tofino.driver import Driver

# An emulated switch takes a burst of this many requests for each server that it is as fast as.
BURST_ROUNDS = 8
LINK_SECONDS = 30.0


class Chip:
    """One real switch that emulates all the `nodes` of a layer."""

    def __init__(
        self, driver: Driver, config: AgentConfig, nodes: Sequence[Switch], layer: Layer, now: float
    ) -> None:
        self.driver = driver
        self.layer = layer
        # Those that cache. A node's number is its place here, and in `managers` and `telemetry`.
        self.nodes = [node for node in nodes if node.caches]
        cache.remove(driver, cache.table_entries(driver))
        self.agent = Agent(driver, config, iter(()), now)
        self.managers: list[CacheManager] = []
        self.telemetry: list[Telemetry] = []
        self.queues: list[emulation.Queue] = []

    def emulate(self, planner: Planner, rate: int, burst: int, seed: int, now: float) -> None:
        """Give each node its rate limit, its queue, and an equal share of the slots."""
        driver, config, numbers = self.driver, self.agent.config, self.agent.numbers
        caches = [planner.cache(node) for node in self.nodes]
        pipes = sorted({ports.pipe_of(number) for number in numbers.values()})
        if len(pipes) > 1:
            raise ConfigError(
                f"the ports of the {self.layer.name.lower()} switch are in pipes {pipes}, and each pipe has "
                "rate limits of its own; use the ports of one"
            )
        cables = [numbers[port.name] for port in config.ports if port.role in (Role.UPLINK, Role.DOWNLINK)]
        self.queues = emulation.queues(driver, cables, len(caches))
        emulation.install(driver, self.layer, self.queues, rate, burst)
        generation = slot_generations(random.Random(seed).getrandbits(32))
        for node, settings in enumerate(caches):
            slots = cache.share(driver, node, len(caches))
            self.managers.append(CacheManager(driver, config, settings, generation, now, slots))
            self.telemetry.append(Telemetry(driver, settings, pipes, now, shared=True))

    def await_links(self) -> None:
        names = list(self.agent.numbers)
        deadline = time.monotonic() + LINK_SECONDS
        while down := links.down(self.driver, dict(enumerate(self.agent.numbers.values()))):
            if time.monotonic() > deadline:
                raise UnavailableError(
                    f"port {names[down[0]]} of the {self.layer.name.lower()} switch has no link; "
                    "check its cable, speed and FEC"
                )
            time.sleep(0.2)

    def receive_reports(self, now: float) -> list[CacheManager]:
        """Pass the chip's hot-key reports to their cache managers, and return those that had any."""
        reports = hot_keys.reports(self.driver.digests(0))
        reporting = [self.managers[node] for node in reports if node < len(self.managers)]
        for manager in reporting:
            manager.receive_hot_keys(reports[manager.id.node], now)
        return reporting

    def review(self, now: float) -> None:
        """End a period on every node, and renew the sketch that they share."""
        for manager, telemetry in zip(self.managers, self.telemetry, strict=True):
            manager.review(now, silent=not telemetry.end_period(now))
        hot_keys.renew(self.driver)

    def release(self) -> None:
        """Leave the chip at full speed, with nothing cached."""
        emulation.remove(self.driver, self.queues)
        cache.remove(self.driver, cache.table_entries(self.driver))


def _limit(servers: float, server_rate: int) -> tuple[int, int]:
    """Return the rate and the burst of a switch that is as fast as this many servers."""
    return round(server_rate * servers), round(BURST_ROUNDS * servers)


class Switches:
    """The two chips. Each emulated leaf is as fast as its rack, and each spine as the setting says."""

    def __init__(
        self, testbed: Testbed, state: State, setting: Setting, server_rate: int, now: float
    ) -> None:
        planner, topology = Planner(state), state.topology
        real_spine, self._real_leaf = testbed.layout.switches
        self._spine_limit = _limit(setting.rack_servers * setting.spine_capacity, server_rate)
        # The leaf chip's configuration, which also says where keys lie.
        self.config = planner.shared_chip(self._real_leaf, topology.leaves)
        at_spine = planner.shared_chip(real_spine, topology.spines)
        self.spines = Chip(testbed.spine, at_spine, topology.spines, Layer.SPINE, now)
        self.leaves = Chip(testbed.leaf, self.config, topology.leaves, Layer.LEAF, now)
        self.chips = (self.spines, self.leaves)
        self.spines.emulate(planner, *self._spine_limit, setting.seed, now)
        self.leaves.emulate(planner, *_limit(setting.rack_servers, server_rate), setting.seed, now)
        self.managers = [manager for chip in self.chips for manager in chip.managers]

    def set_replicas(self, replica_sets: list[ReplicaSet], now: float) -> None:
        """Install replica sets without the controller, to fill the caches beforehand."""
        for manager in self.spines.managers:
            manager.pin(replica_sets, now)
        self.leaves.agent.set_replicas(replica_sets, now)

    def set_power(self, spine: int, on: bool) -> None:
        """Fail a spine by limiting its rate to zero, or bring it back."""
        emulation.limit(self.spines.driver, {spine: self._spine_limit if on else (0, 0)})

    def reconfigure(self, state: State) -> None:
        """Follow a change in which spines are in service."""
        self.config = Planner(state).shared_chip(self._real_leaf, state.topology.leaves)
        self.leaves.agent.adjust(self.config)
        for manager in self.spines.managers:
            manager.repartition(self.config)
