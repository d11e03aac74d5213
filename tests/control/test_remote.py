"""Draining through a controller whose daemons are slow or down, in virtual time."""

import random
from math import inf

import pytest

from distcache.control import remote, supervisor
from distcache.core.errors import UnavailableError
from distcache.verify.simulation.loop import Loop
from support.supervised import SupervisedCluster


class OneController:
    """A network with one controller. The daemon `slow` is `lag` seconds late with every new epoch."""

    def __init__(self, slow="", lag=0.0):
        self.cluster, self.loop = SupervisedCluster(), Loop(random.Random(0))
        self.slow, self.lag = slow, lag
        self.outage = (0.0, 0.0)
        self.cluster.run(1)
        self.start = self.cluster.now

    def channel(self, service, address):
        return self

    def close(self):
        pass

    async def send(self, call):
        cluster = self.cluster
        if call.method == "set_drained":
            cluster.stuck[self.slow] = cluster.state.epoch
            self.loop.call_later(self.lag, cluster.stuck.clear)
            cluster.change(supervisor.with_drained(cluster.state, *call.arguments))
            return None
        if self.outage[0] < self.loop.now < self.outage[1]:
            raise UnavailableError("it gave no answer")
        cluster.run(self.start + self.loop.now - cluster.now)
        return cluster.detector.status(cluster.state)

    def set_drained(self, drained):
        """Return the seconds that it took."""
        before = self.loop.now
        self.loop.run(remote.set_drained(self, ["controller"], "spine1", drained))
        return self.loop.now - before


@pytest.mark.parametrize("slow", ["edge", "a", "spine2"])
@pytest.mark.parametrize("lag", [0.5, 12])
def test_drain_and_restore_wait_for_a_daemon_that_is_slow(slow, lag):
    network = OneController(slow, lag)
    assert lag <= network.set_drained(True) < lag + 1
    assert (network.cluster.chosen(), network.cluster.concerns()) == ({1, 2}, "")
    assert lag <= network.set_drained(False) < lag + 2
    assert (network.cluster.chosen(), network.cluster.concerns()) == ({0, 1, 2}, "")


def test_a_drain_that_a_running_daemon_never_follows_fails_and_names_it():
    with pytest.raises(UnavailableError, match=r"^spine1 is out, but edge has yet to follow epoch \d+; "):
        OneController("edge", inf).set_drained(True)


@pytest.mark.parametrize("start", [0.05, 2], ids=["before the spine is out", "after"])
def test_a_drain_outlasts_a_change_of_leader_but_not_the_lack_of_one(start):
    network = OneController("edge", 3)
    network.outage = (start, 8)
    assert 8 <= network.set_drained(True) < 9 and network.cluster.chosen() == {1, 2}
    network = OneController("edge", 3)
    network.outage = (start, inf)
    with pytest.raises(UnavailableError, match="no controller is the leader; it gave no answer"):
        network.set_drained(True)


def test_a_daemon_that_is_down_does_not_fail_a_drain():
    network = OneController()
    network.cluster.silent.add("a")
    assert network.set_drained(True) < remote.SETTLE_SECONDS + 1
    assert (network.cluster.chosen(), network.cluster.concerns()) == ({1, 2}, "a: silent")
