import asyncio
import itertools
import threading
from dataclasses import replace

import pytest

from distcache.agents import cache, hot_keys, tables
from distcache.agents.admission import MAX_CANDIDATES
from distcache.agents.agent import Agent
from distcache.agents.cache_manager import slot_generations
from distcache.agents.daemon import AgentDaemon
from distcache.core.address import Address
from distcache.core.errors import ConfigError
from distcache.core.protocol.keys import digest_of, spine_bucket
from distcache.core.protocol.mechanisms import Mechanism, ReadRouting, SpineHash
from distcache.core.protocol.messages import AgentConfig, DirectoryEntry, RefusedError
from distcache.core.runtime import daemon
from distcache.core.runtime.persisted_config import ConfigFile
from distcache.core.runtime.tcp import Tcp
from distcache.lab import ports
from distcache.tofino import software_fabric
from distcache.tofino.driver import Digest, Entry, Op, Update
from distcache.tofino.soft import Fabric
from distcache.tofino.soft.bfrt.local import LocalDriver
from support.clusters import configs, layout, serving

pytestmark = [pytest.mark.switch]


class CountingDriver(LocalDriver):
    def __init__(self, switch):
        super().__init__(switch)
        self.entries_read = self.entries_written = 0

    def read(self, *arguments, **options):
        entries = super().read(*arguments, **options)
        self.entries_read += len(entries)
        return entries

    def write(self, updates, *arguments):
        self.entries_written += len(updates)
        super().write(updates, *arguments)


@pytest.fixture
def switch_for():
    with Fabric(virtual_time=True) as switches:
        yield lambda config: switches.add_switch(
            "s", software_fabric.compiled(config.program, 32768, "tofino")
        )


def reports(config, numbers):
    fields = (tables.digest_fields(digest_of(b"%d" % number)) for number in numbers)
    return [Digest("hot_key", {"node": config.cache.id.node, **digest}) for digest in fields]


def spine_config(spines=1, **settings):
    return configs(serving(layout(spines=spines, **settings)))["spine1"]


def test_a_new_agent_keeps_what_the_switch_holds_and_tells_the_shims_again(switch_for):
    config = spine_config()
    driver = CountingDriver(switch_for(config))
    first = Agent(driver, config, slot_generations(0), 0.0)
    first.manager.receive_reports(reports(config, range(20)), 0.0)
    second = Agent(driver, config, slot_generations(1000), 0.0)
    assert second.manager.entries == first.manager.entries
    holds = {entry for updates in second.manager.pending_updates.values() for entry in updates.insertions}
    assert holds == {DirectoryEntry(item.digest, item.generation) for item in first.manager.entries.values()}
    second.manager.receive_reports(reports(config, range(40)), 0.0)
    assert len({entry.slot for entry in cache.table_entries(driver)}) == 40


def test_a_client_leaf_that_is_built_for_two_layers_refuses_three(switch_for):
    config = configs(serving(layout([{}, {"layer": 3}])))["edge"]
    driver = CountingDriver(switch_for(config))
    with pytest.raises(ConfigError, match="p4 build --layers 3"):
        Agent(driver, config, slot_generations(0), 0.0)
    assert driver.entries_written == 0


def test_a_spine_takes_only_its_partition_and_gives_up_what_it_loses(switch_for):
    config = spine_config(spines=2)
    driver = CountingDriver(switch_for(config))
    agent = Agent(driver, config, slot_generations(0), 0.0)
    agent.manager.receive_reports(reports(config, range(100)), 0.0)
    assert 30 < len(agent.manager.entries) < 70
    assert {config.spine_buckets[spine_bucket(digest)] for digest in agent.manager.entries} == {0}
    assert agent.adjust(replace(config, epoch=2, spine_buckets=[1] * 4096))
    assert cache.table_entries(driver) == [] and all(
        n.evictions and not n.insertions for n in agent.manager.pending_updates.values()
    )


def test_a_remap_writes_only_the_buckets_that_move(switch_for):
    config = configs(serving(layout()))["edge"]
    driver = CountingDriver(switch_for(config))
    agent = Agent(driver, config, slot_generations(0), 0.0)
    driver.entries_read = driver.entries_written = 0
    assert agent.adjust(
        replace(
            config,
            epoch=2,
            spine_buckets=[(n + 1) % 3 for n in config.spine_buckets[:10]] + config.spine_buckets[10:],
        )
    )
    assert (driver.entries_read, driver.entries_written) == (0, 10)


@pytest.mark.parametrize("mechanism", Mechanism)
def test_a_client_leaf_is_set_up_under_every_mechanism_and_overrides_only_what_it_must(switch_for, mechanism):
    config = replace(configs(serving(layout()))["edge"], mechanism=mechanism.value)
    driver = LocalDriver(switch_for(config))
    Agent(driver, config, slot_generations(0), 0.0)
    traits = mechanism.traits
    is_built_in = (traits.routing, traits.spine_hash) == (ReadRouting.LEAST_LOADED, SpineHash.INDEPENDENT)
    assert (driver.read("pipe.Ingress.dispatch.overrides") == []) == is_built_in


def test_a_full_chip_costs_under_2000_reads_a_second(switch_for):
    config = spine_config(cache_size=32768)
    driver = CountingDriver(switch_for(config))
    agent = Agent(driver, config, slot_generations(0), 0.0)
    agent.manager.receive_reports(reports(config, range(32768)), 0.0)
    assert len(agent.manager.entries) == 32768
    for second in range(1, 4):
        agent.manager.receive_reports(
            reports(config, range(second * 40_000, second * 40_000 + 1000)), second - 0.5
        )
        driver.entries_read = 0
        agent.manager.review(float(second), silent=False)
        for _ in range(10):
            agent.telemetry.share(float(second))
        assert 1000 < driver.entries_read < 2000


def test_reports_that_find_no_room_are_counted(switch_for):
    config = spine_config(cache_size=10)
    agent = Agent(CountingDriver(switch_for(config)), config, slot_generations(0), 0.0)
    for _ in range(2):
        agent.manager.receive_reports(reports(config, range(10 + MAX_CANDIDATES + 7)), 0.0)
    assert (agent.counters()["keys"], agent.counters()["shed_reports"]) == (10, 14)


def test_the_wrong_program_or_too_many_keys_are_named(switch_for):
    config = spine_config()
    driver = CountingDriver(switch_for(config))
    with pytest.raises(ConfigError, match="runs spine and the topology needs leaf"):
        Agent(driver, replace(config, program="leaf"), slot_generations(0), 0.0)
    with pytest.raises(ConfigError, match="has 32768 slots"):
        Agent(driver, replace(config, cache=replace(config.cache, size=40_000)), slot_generations(0), 0.0)


def set_hits(driver, entry, hits):
    counter = Entry({tables.COUNTER_INDEX: entry.slot}, {tables.PACKETS: hits})
    driver.write([Update(Op.MODIFY, "pipe.Ingress.cache.hits", counter)])


def set_sketch(driver, digest, reads):
    """Make the sketch count so many reads of a key, on one pipe."""
    for row in range(4):
        name, index = f"Ingress.hot_keys.sketch{row}.cells", digest[4 + 2 * row : 6 + 2 * row]
        cell = Entry({tables.REGISTER_INDEX: int.from_bytes(index, "big")}, {f"{name}.f1": reads})
        driver.write([Update(Op.MODIFY, f"pipe.{name}", cell)], pipe=0)
    assert hot_keys.estimate(driver, [digest]) == [reads]


@pytest.mark.parametrize(("policy", "winner"), [("", b"1"), ("hysteresis", b"1"), ("greedy", b"2")])
def test_the_configured_policy_decides_whether_a_slightly_hotter_key_gets_the_slot(
    switch_for, policy, winner
):
    config = spine_config(cache_size=1)
    config = replace(config, cache=replace(config.cache, admission=policy))
    driver = LocalDriver(switch_for(config))
    agent = Agent(driver, config, slot_generations(0), 0.0)
    agent.manager.receive_reports(reports(config, [1, 2]), 0.0)
    set_hits(driver, agent.manager.entries[digest_of(b"1")], 200)
    set_sketch(driver, digest_of(b"2"), 300)
    agent.review(1.0)
    assert [entry.digest for entry in cache.table_entries(driver)] == [digest_of(winner)]


@pytest.mark.parametrize(
    ("is_leaf", "policy", "swaps"),
    [(True, "recency", True), (True, "hysteresis", False), (False, "recency", False)],
)
def test_a_leaf_swaps_on_a_report_alone_once_that_would_have_paid(switch_for, is_leaf, policy, swaps):
    by_name = configs(serving(layout(spines=1, cache_size=2, admission=policy)))
    config = next(
        one for one in by_name.values() if getattr(one, "cache", None) and (one.program != "spine") == is_leaf
    )
    driver = LocalDriver(switch_for(config))
    manager = Agent(driver, config, slot_generations(0), 0.0).manager
    ours = (digest for n in range(99) if manager._owns(digest := digest_of(b"%d" % n)))
    first, second, burst, newest = itertools.islice(ours, 4)
    manager.receive_hot_keys([first, second], 0.0)
    manager.review(1.0, silent=False)
    manager.receive_hot_keys([burst], 1.5)
    set_sketch(driver, burst, 100)
    assert burst not in manager.entries
    manager.review(2.0, silent=False)
    manager.receive_hot_keys([newest], 2.5)
    assert {entry.digest for entry in cache.table_entries(driver)} == {burst, newest if swaps else second}


def test_an_unknown_policy_is_refused_before_the_switch_is_changed(switch_for):
    config = spine_config()
    driver = CountingDriver(switch_for(config))
    config = replace(config, cache=replace(config.cache, admission="lru"))
    with pytest.raises(
        ConfigError, match="admission policy lru; upgrade it, or use one of recency, hysteresis, greedy"
    ):
        Agent(driver, config, slot_generations(0), 0.0)
    assert driver.entries_written == 0


def test_a_restarted_agent_needs_no_controller_and_inserts_during_a_slow_renewal(switch_for, tmp_path):
    with ports.PortReservations() as claims:
        listen, nobody = (Address("127.0.0.1", port) for port in claims.take(2))
    config = replace(spine_config(), epoch=5)
    config = replace(config, servers=[replace(server, shim=str(nobody)) for server in config.servers])
    switch, renewing, renewed = switch_for(config), threading.Event(), threading.Event()

    class Slow(LocalDriver):
        def clear(self, table):
            renewing.set()
            renewed.wait()

        def digests(self, timeout):
            renewing.wait(timeout)
            return reports(config, [1]) if super().digests(0.01) == [] and renewing.is_set() else []

    async def main():
        persisted = ConfigFile(tmp_path / "agent", AgentConfig)
        persisted.save(config)
        agent = AgentDaemon(
            lambda: Slow(switch), lambda d, c, now: Agent(d, c, slot_generations(0), now), Tcp(), persisted
        )
        async with daemon.Tasks() as tasks:
            tasks.spawn("agent", agent.run(listen))
            try:
                while (await agent.health()).done != 5 or await agent.holds([digest_of(b"1")]) != [True]:  # noqa: ASYNC110
                    await asyncio.sleep(0.01)
                with pytest.raises(RefusedError, match="epoch 4 is older than 5"):
                    await agent.configure(replace(config, epoch=4))
            finally:
                renewed.set()

    asyncio.run(asyncio.wait_for(main(), 60))
