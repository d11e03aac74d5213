"""Cables that drop or misdirect traffic, with the real P4 and daemons in virtual time."""

import asyncio

import pytest

from distcache.core.protocol.messages import ConcernKind
from distcache.verify.simulation.shapes import REMOVAL, Shape
from support.simulated import play

pytestmark = pytest.mark.switch


@pytest.mark.parametrize("idle_seconds", [0, 10.3])
@pytest.mark.parametrize("sender", ["leaf", "spine"])
@pytest.mark.parametrize(
    ("leaf", "shape"),
    [
        ("rack1", Shape(False, False, "distcache")),
        ("edge", Shape(False, True, "distcache")),
        ("rack2", Shape(True, True, "distcache")),
    ],
    ids=["storage_leaf", "client_leaf", "leaf"],
)
def test_a_cable_that_drops_one_way_costs_its_spine_within_two_seconds(leaf, shape, sender, idle_seconds):
    async def script(fabric):
        cable = fabric.cable(leaf, "spine2")
        await asyncio.sleep(idle_seconds)
        fabric.network.set_dropping(cable, getattr(cable, sender), True)
        assert await fabric.seconds_until(lambda: fabric.out() == ["spine2"]) < 2
        assert await fabric.world.clients[3].write(b"k1", b"written meanwhile")
        epoch = fabric.state.epoch
        await asyncio.sleep(8)
        assert fabric.state.epoch == epoch
        assert await fabric.concerns() == [
            "spine2 is out of service",
            f"the cable from {leaf} to spine2 has a link, and no probe comes back over it",
        ]
        fabric.network.set_dropping(cable, getattr(cable, sender), False)
        assert not await fabric.world.recover() and not fabric.out()

    play(script, shape)


def test_a_cable_that_fails_again_and_again_is_held_down_for_ever_longer():
    async def script(fabric):
        cable, waits = fabric.cable("rack1", "spine1"), []
        for _ in range(3):
            fabric.network.set_dropping(cable, "spine1", True)
            await fabric.seconds_until(fabric.out)
            fabric.network.set_dropping(cable, "spine1", False)
            await asyncio.sleep(1)
            assert "s without a loss" in (await fabric.concerns(ConcernKind.LINK_DROPPING))[0]
            waits.append(1 + await fabric.seconds_until(lambda: not fabric.out()))
        assert all(least < wait < least + 2 for wait, least in zip(waits, (2, 8, 32), strict=True))

    play(script)


def test_a_new_leader_keeps_a_silent_spine_out():
    async def script(fabric):
        fabric.network.set_dropping(fabric.cable("edge", "spine1"), "edge", True)
        await fabric.seconds_until(fabric.out)
        spine = fabric.state.spines["spine1"]
        fabric.cluster.processes[fabric.cluster.leader()].kill()
        await asyncio.sleep(8)
        assert fabric.state.spines["spine1"] == spine

    play(script)


@pytest.mark.parametrize("under_a_new_leader", [False, True])
def test_the_failed_cable_of_a_rack_that_is_given_up_keeps_no_spine_out(under_a_new_leader):
    async def script(fabric):
        fabric.network.set_dropping(fabric.cable("rack2", "spine2"), "spine2", True)
        await fabric.seconds_until(fabric.out)
        fabric.cluster.processes["shim-b"].kill()
        await asyncio.sleep(3)
        assert "until a shim can probe it again" in (await fabric.concerns(ConcernKind.LINK_DROPPING))[0]
        if under_a_new_leader:
            fabric.cluster.processes[fabric.cluster.leader()].kill()
        fabric.world.change(REMOVAL, gives_up=True)
        assert not await fabric.world.recover() and not fabric.out()

    play(script)


@pytest.mark.parametrize("delay", [0.1, 0.4, 1.5, 5])
def test_probes_that_are_all_slow_take_no_spine_out(delay):
    async def script(fabric):
        epoch, carry = fabric.state.epoch, fabric.network._carry
        loop, rng = asyncio.get_running_loop(), fabric.world.rng
        fabric.network._carry = lambda *frame: loop.outside(delay / 6 * rng.uniform(0.5, 1.5), carry, *frame)
        await asyncio.sleep(15)
        fabric.network._carry = carry
        assert not await fabric.world.recover() and fabric.state.epoch == epoch

    play(script)


def test_shims_that_stall_take_no_spine_out():
    async def script(fabric):
        epoch, rng = fabric.state.epoch, fabric.world.rng
        for _ in range(20):
            (process := fabric.cluster.processes[rng.choice(["shim-a", "shim-b"])]).freeze()
            await asyncio.sleep(rng.uniform(0.05, 2.5))
            process.thaw()
            await asyncio.sleep(rng.uniform(0, 0.3))
        assert fabric.state.epoch == epoch

    play(script)


def test_a_leaf_that_drops_everything_is_named_and_costs_no_spine():
    async def script(fabric):
        for leaf in ("rack1", "edge"):
            for spine in ("spine1", "spine2"):
                fabric.network.set_dropping(fabric.cable(leaf, spine), leaf, True)
        await asyncio.sleep(6)
        assert not fabric.out() and await fabric.concerns() == [
            "no probe comes back from edge, over any spine",
            "no probe of a comes back through rack1 and any spine",
        ]

    play(script)


@pytest.mark.parametrize(
    ("switch", "ports", "named"),
    [
        (
            "rack1",
            ("16", "17"),
            "port 16 of rack1 is cabled to port 0 of spine2, and should be to port 0 of spine1",
        ),
        (
            "edge",
            ("16", "17"),
            "port 2 of spine1 is cabled to port 17 of edge, and should be to port 16 of edge",
        ),
        (
            "spine1",
            ("0", "1"),
            "port 16 of rack1 is cabled to port 1 of spine1, and should be to port 0 of spine1",
        ),
        (
            "spine2",
            ("0", "2"),
            "port 17 of rack1 is cabled to port 2 of spine2, and should be to port 0 of spine2",
        ),
    ],
)
def test_a_miscabled_port_is_named_with_its_other_end(switch, ports, named):
    async def script(fabric):
        fabric.network.swap(switch, *ports)
        await asyncio.sleep(8)
        found = await fabric.concerns(ConcernKind.MISCABLED)
        assert named in found and len(found) == 2
        fabric.network.swap(switch, *ports)
        assert not await fabric.world.recover()

    play(script)


def test_servers_in_each_others_ports_are_named():
    async def script(fabric):
        a, c = (server.port for server in fabric.cluster.topology.servers if server.leaf == "rack1")
        fabric.network.swap("rack1", a, c)
        await asyncio.sleep(12)
        assert await fabric.concerns(ConcernKind.MISCABLED) == [
            f"a is cabled to port {c} of rack1, and should be to port {a} of rack1",
            f"c is cabled to port {a} of rack1, and should be to port {c} of rack1",
        ]
        assert not fabric.out()

    play(script, growth="server")
