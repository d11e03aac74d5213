"""The virtual switches: the agents' own code sets the two chips up, with a Keeper for each cache node."""

from __future__ import annotations

import dataclasses
import ipaddress
import itertools
import random
import time
from collections import defaultdict
from collections.abc import Iterable, Sequence

from distcache.agents import cache, emulation, hot_keys, links, ports
from distcache.agents.agent import Agent
from distcache.agents.cache_manager import CacheManager, slot_generations
from distcache.agents.telemetry import Telemetry
from distcache.control import buckets
from distcache.control.plan import UNIT_COST
from distcache.core.errors import ConfigError, UnavailableError
from distcache.core.protocol.keys import BUCKETS
from distcache.core.protocol.mechanisms import Mechanism
from distcache.core.protocol.messages import (
    AgentConfig,
    CacheConfig,
    CacheId,
    Hop,
    Layer,
    LoadReport,
    Port,
    ReplicaSet,
    Role,
    Server,
)
from distcache.experiments.evaluation.setting import Setting
from distcache.experiments.evaluation.testbed import Testbed
from distcache.tofino.driver import Digest, Driver

# A virtual switch takes a burst of this many of its rack's rounds, a round being a request to each server.
BURST_ROUNDS = 8
LINK_SECONDS = 30.0
_SERVER_ADDRESSES = ipaddress.IPv4Network("198.19.128.0/17")


class Chip:
    """One switch that plays a whole layer."""

    def __init__(self, driver: Driver, config: AgentConfig, layer: Layer, now: float) -> None:
        self.driver = driver
        self.layer = layer
        cache.remove(driver, cache.table_entries(driver))
        self.agent = Agent(driver, config, iter(()), now)
        self.managers: list[CacheManager] = []
        self.telemetry: list[Telemetry] = []
        self.queues: list[emulation.Queue] = []

    def play(self, caches: Sequence[CacheConfig], rate: int, burst: int, seed: int, now: float) -> None:
        driver, config, numbers = self.driver, self.agent.config, self.agent.numbers
        pipes = sorted({ports.pipe_of(number) for number in numbers.values()})
        if len(pipes) > 1:
            raise ConfigError(
                f"the ports of the {self.layer.name.lower()} switch are in pipes {pipes}, and each pipe has "
                "rate limits of its own; use the ports of one"
            )
        cables = [numbers[port.name] for port in config.ports if port.role in (Role.UPLINK, Role.DOWNLINK)]
        self.queues = emulation.queues(driver, cables, len(caches))
        emulation.install(driver, self.layer, self.queues, rate, burst)
        share, generation = (
            cache.slots(driver) // len(caches),
            slot_generations(random.Random(seed).getrandbits(32)),
        )
        for node, settings in enumerate(caches):
            slots = range(node * share, (node + 1) * share)
            self.managers.append(CacheManager(driver, config, settings, generation, now, slots))
            self.telemetry.append(Telemetry(driver, settings, pipes, now, shared=True))

    def await_links(self) -> None:
        names = list(self.agent.numbers)
        deadline = time.monotonic() + LINK_SECONDS
        while dark := links.down(self.driver, dict(enumerate(self.agent.numbers.values()))):
            if time.monotonic() > deadline:
                raise UnavailableError(
                    f"port {names[dark[0]]} of the {self.layer.name.lower()} switch has no link; "
                    "check its cable, speed and FEC"
                )
            time.sleep(0.2)

    def hear(self, now: float) -> list[CacheManager]:
        """Returns those that had reports."""
        reports: defaultdict[int, list[Digest]] = defaultdict(list)
        for record in self.driver.digests(0):
            reports[record.fields["node"]].append(record)
        heard = [self.managers[node] for node in reports if node < len(self.managers)]
        for manager in heard:
            manager.hear(reports[manager.id.node], now)
        return heard

    def review(self, now: float) -> None:
        for manager, telemetry in zip(self.managers, self.telemetry, strict=True):
            manager.review(now, silent=not telemetry.end_period(now))
        hot_keys.renew(self.driver)

    def surveys(self, hottest: int, also: Sequence[bytes]) -> list[LoadReport]:
        pairs = zip(self.managers, self.telemetry, strict=True)
        return [LoadReport(telemetry.rate, manager.rates(hottest, also)) for manager, telemetry in pairs]

    def release(self) -> None:
        """Leaves the chip at full speed, with nothing cached."""
        emulation.remove(self.driver, self.queues)
        cache.remove(self.driver, cache.table_entries(self.driver))


class Switches:
    def __init__(self, testbed: Testbed, setting: Setting, server_rate: int, now: float) -> None:
        self._nodes = range(setting.racks)
        self._limit = (server_rate * setting.rack_servers, BURST_ROUNDS * setting.rack_servers)
        at_spine, self.config = _configs(testbed, setting, self._spine_buckets(self._nodes))
        self.spines = Chip(testbed.spine, at_spine, Layer.SPINE, now)
        self.leaves = Chip(testbed.leaf, self.config, Layer.LEAF, now)
        self.chips = (self.spines, self.leaves)
        for chip in self.chips:
            size = setting.cache_size * Mechanism(setting.mechanism).chooses_keys(chip.layer)
            caches = [
                CacheConfig(CacheId(chip.layer, node), size, testbed.layout.hot_threshold, UNIT_COST)
                for node in self._nodes
            ]
            chip.play(caches, *self._limit, setting.seed, now)
        self.managers = {manager.id: manager for chip in self.chips for manager in chip.managers}

    def set_replicas(self, replica_sets: list[ReplicaSet], now: float) -> None:
        for manager in self.spines.managers:
            manager.pin(replica_sets, now)
        self.leaves.agent.set_replicas(replica_sets, now)

    def set_power(self, spine: int, on: bool) -> None:
        emulation.limit(self.spines.driver, {spine: self._limit if on else (0, 0)})

    def remap(self, serving: Iterable[int]) -> None:
        self.config = dataclasses.replace(self.config, spine_buckets=self._spine_buckets(serving))
        self.leaves.agent.adjust(self.config)
        for manager in self.spines.managers:
            manager.repartition(self.config)

    def _spine_buckets(self, serving: Iterable[int]) -> list[int]:
        capacities = tuple((str(node), 1.0) for node in self._nodes)
        return [int(name) for name in buckets.to_spines(capacities, tuple(map(str, serving)))]


def _configs(testbed: Testbed, setting: Setting, spine_buckets: list[int]) -> tuple[AgentConfig, AgentConfig]:
    """Of the spine switch and of the leaf switch. The one server host has every virtual server's address."""
    layout, cables = testbed.layout, testbed.cables
    (spine, leaf), (host,), (client,) = layout.switches, layout.servers, layout.clients
    free = (
        text for text in map(str, _SERVER_ADDRESSES.hosts()) if text not in (layout.service, client.address)
    )
    count = setting.racks * setting.rack_servers
    servers = [
        Server(str(index), address, index // setting.rack_servers, "")
        for index, address in enumerate(itertools.islice(free, count))
    ]
    routes = {server.address: Hop(host.port, host.mac) for server in servers}
    routes[client.address] = Hop(client.port, client.mac)
    at_leaf = AgentConfig(
        epoch=1,
        program=leaf.program,
        mac=leaf.mac,
        service_address=layout.service,
        ports=[
            *(Port(cable.port, Role.UPLINK, cable.speed, cable.fec) for cable in cables),
            Port(host.port, Role.SERVER, host.speed, host.fec),
            Port(client.port, Role.CLIENT, client.speed, client.fec),
        ],
        routes=routes,
        uplinks={node: Hop(cables[node % len(cables)].port, spine.mac) for node in range(setting.racks)},
        servers=servers,
        server_buckets=[bucket * count // BUCKETS for bucket in range(BUCKETS)],
        spine_buckets=spine_buckets,
        cache=None,
        mechanism=setting.mechanism,
    )
    at_spine = dataclasses.replace(
        at_leaf,
        program=spine.program,
        mac=spine.mac,
        ports=[Port(cable.spine_port, Role.DOWNLINK, cable.speed, cable.fec) for cable in cables],
        routes=dict.fromkeys(routes, Hop(cables[0].spine_port, leaf.mac)),
        uplinks={},
    )
    return at_spine, at_leaf
