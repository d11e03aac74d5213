"""What the controller sends when a spine dies, and how soon, with the real daemons in virtual time."""

import asyncio
from dataclasses import replace

import pytest

from distcache.agents.daemon import AgentDaemon
from distcache.core.runtime import daemon, rpc
from distcache.servers.daemon import ShimDaemon
from distcache.verify.simulation import control_network
from distcache.verify.simulation.world import KEYS
from support.simulated import play

pytestmark = pytest.mark.switch


@pytest.fixture
def deliveries(monkeypatch):
    """The address, the method and the epoch of each configuration and amendment that is sent."""
    made, send = [], control_network._Channel.send

    def record(channel, call):
        if call.method in ("configure", "amend"):
            made.append((channel._address.removesuffix(":1"), call.method, call.arguments[0].epoch))
        return send(channel, call)

    monkeypatch.setattr(control_network._Channel, "send", record)
    return made


async def lose_spine(fabric):
    """Cut a spine's power, and return the seconds until no shim waits for it."""

    def is_forgotten():
        return all(len(shim._shim.config.caches) == 2 for shim in fabric.cluster.shims.values())

    fabric.network.set_power("spine1", False)
    return await fabric.seconds_until(is_forgotten)


@pytest.mark.parametrize("idle_seconds", [0.1, 10.3])
def test_a_dead_spine_is_fenced_at_once_with_one_amendment_for_each_daemon(deliveries, idle_seconds):
    async def script(fabric):
        await asyncio.sleep(idle_seconds)
        deliveries.clear()
        epoch = fabric.state.epoch
        assert await lose_spine(fabric) < 0.1
        agents = [(f"agent-{s.name}", "amend", epoch + 1) for s in fabric.state.topology.switches]
        shims = [(f"shim-{name}", "amend", epoch + 2) for name in "ab"]
        assert all(method == "amend" for _, method, _ in deliveries)
        assert set(agents) <= set(deliveries)
        assert [each for each in deliveries if each[0].startswith("shim")] == shims
        await asyncio.sleep(0.02)
        assert not [text for text in await fabric.concerns() if "has yet to follow" in text]
        # Those whom the last epoch did not concern learn of it later.
        await asyncio.sleep(1.5)
        assert ("agent-rack1", "amend", epoch + 2) in deliveries

    play(script)


@pytest.mark.parametrize(("idle_seconds", "limit"), [(0, 0.2), (10.3, 1), (10.5, 1)])
def test_a_spine_that_dies_with_its_agent_is_found_by_a_poll_or_a_probe(idle_seconds, limit):
    async def script(fabric):
        await asyncio.sleep(idle_seconds)
        fabric.cluster.processes["agent-spine1"].freeze()
        assert await lose_spine(fabric) < limit

    play(script)


def test_a_short_loss_of_one_link_or_of_an_agent_costs_no_spine():
    async def script(fabric):
        epoch, cable = fabric.state.epoch, fabric.cable("rack1", "spine1")
        fabric.cluster.processes["agent-spine1"].kill()
        fabric.network.set_cable(cable, False)
        await asyncio.sleep(0.2)
        fabric.network.set_cable(cable, True)
        await asyncio.sleep(1)
        fabric.cluster.start("agent-spine1")
        await asyncio.sleep(4)
        assert (fabric.state.epoch, await fabric.concerns()) == (epoch, [])

    play(script)


def test_daemons_that_take_no_amendments_get_whole_configurations(deliveries, monkeypatch):
    def as_released(health):
        async def older(self):
            return replace(await health(self), takes_amendments=False)

        return older

    for kind in (AgentDaemon, ShimDaemon):
        monkeypatch.setattr(kind, "health", as_released(kind.health))
    monkeypatch.delattr(AgentDaemon, "await_change")

    async def script(fabric):
        assert await lose_spine(fabric) < 0.5
        assert {method for _, method, _ in deliveries} == {"configure"}
        assert not fabric.cluster.crashes

    play(script)


def test_a_shim_that_has_lost_its_state_refuses_the_amendment_and_gets_the_whole(deliveries):
    async def script(fabric):
        cluster = fabric.cluster
        await fabric.seconds_until(lambda: cluster.shims["a"]._shim.config.epoch == fabric.state.epoch)
        cluster.processes["shim-a"].kill()
        del cluster._disks["shim-a"]
        cluster.start("shim-a")
        deliveries.clear()
        cluster.set_drained("spine1", True)
        await asyncio.sleep(0.2)
        assert [method for name, method, _ in deliveries if name == "shim-a"] == ["amend", "configure"]
        assert len(cluster.shims["a"]._shim.config.caches) == 2

    play(script)


def test_an_agent_that_has_missed_a_poll_still_gets_an_amendment(deliveries):
    async def script(fabric):
        agent = fabric.cluster.processes["agent-rack1"]
        agent.freeze()
        await asyncio.sleep(1.6)
        deliveries.clear()
        fabric.cluster.set_drained("spine1", True)
        await asyncio.sleep(0.1)
        agent.thaw()
        await asyncio.sleep(0.5)
        assert {method for name, method, _ in deliveries if name == "agent-rack1"} == {"amend"}

    play(script)


def test_agents_and_shims_keep_no_idle_connection_to_one_another(monkeypatch):
    connected, send = set(), control_network._Channel.send

    def record(channel, call):
        if not any("controller" in name for name in (channel._caller.name, channel._address)):
            connected.add(channel)
        return send(channel, call)

    monkeypatch.setattr(control_network._Channel, "send", record)
    monkeypatch.setattr(control_network._Channel, "close", lambda channel: connected.discard(channel))

    async def script(fabric):
        end = daemon.now() + 1
        while daemon.now() < end:
            await fabric.world.clients[0].get(KEYS[0])
            await asyncio.sleep(0.05)
        assert {channel._caller.name.split("-")[0] for channel in connected} == {"agent", "shim"}
        await asyncio.sleep(rpc.LINGER_SECONDS + 1)
        assert not connected

    play(script)
