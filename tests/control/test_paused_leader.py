"""A leader that was paused does not take its own absence for the daemons' silence."""

import asyncio

import pytest

from distcache.control.state import Phase
from distcache.verify.simulation import etcd, runner
from distcache.verify.simulation.shapes import Shape
from distcache.verify.simulation.world import run_in_world

pytestmark = pytest.mark.switch

PAUSE_SECONDS = 10


@pytest.fixture(autouse=True)
def lease_that_outlasts_the_pause(monkeypatch):
    """A single controller's lock on its state file does so too."""
    monkeypatch.setattr(etcd, "LEASE_SECONDS", 60.0)


def states_around_a_pause(seed, killed=()):
    async def play(world):
        cluster = world.cluster
        world.network_faults.calm()
        assert await world.recover() == ""
        before, leader = cluster.etcd.state, cluster.processes[cluster.leader()]
        leader.freeze()
        for name in killed:
            cluster.processes[name].kill()
        await asyncio.sleep(PAUSE_SECONDS)
        leader.thaw()
        await asyncio.sleep(PAUSE_SECONDS)
        return before, cluster.etcd.state

    shape = Shape(combined_leaf=False, two_pipes=False, mechanism="distcache")
    return run_in_world(seed, runner.program, lambda _: (shape, 0.0), play)


@pytest.mark.parametrize("seed", range(3))
def test_a_healthy_cluster_stays_at_its_epoch(seed):
    before, after = states_around_a_pause(seed)
    assert after.epoch == before.epoch


def test_only_the_spine_whose_agent_died_meanwhile_is_taken_out():
    before, after = states_around_a_pause(0, killed=["agent-spine1"])
    assert after.spines["spine1"].phase == Phase.OUT
    assert after.spines["spine2"] == before.spines["spine2"]
