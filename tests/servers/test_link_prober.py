"""What a shim reports of the link probes that it sends."""

import asyncio

import pytest

from distcache.core.protocol import link_probes
from distcache.core.protocol.messages import ProbePath, RefusedError, ShimConfig
from distcache.servers.link_prober import LinkProber
from distcache.servers.shim import Shim

NEAR, FAR = ProbePath(0, "198.18.0.2"), ProbePath(1, "198.18.0.2")


class Rig:
    """A shim whose fabric returns the probes of the spines in `carrying`, and keeps the others."""

    def __init__(self, *carrying):
        self.shim = Shim("a")
        self.shim.configure(ShimConfig(1, "a", 0, [], []), 0.0)
        self.carrying, self.kept, self.overflows, self.dropped = carrying, [], False, 0
        self.prober = LinkProber(self.shim, self.send, lambda: self.dropped)

    def send(self, datagrams):
        self.dropped += self.overflows
        for spine, datagram in enumerate(datagrams):
            self.shim.receive(datagram, 0.0) if spine in self.carrying else self.kept.append(datagram)
        return len(datagrams)

    def probe(self, *paths):
        return asyncio.run(self.prober.probe(paths))


@pytest.fixture(autouse=True)
def short_tries(monkeypatch):
    monkeypatch.setattr(link_probes, "TRY_SECONDS", 0.001)


def test_probes_are_sent_again_only_while_one_is_missing():
    assert Rig(0, 1).probe(NEAR, FAR) == [1, 1]
    assert Rig(0).probe(NEAR, FAR) == [link_probes.TRIES, 0]


def test_a_probe_that_comes_back_late_counts_in_the_next_call_only():
    async def counts(rig):
        await rig.prober.probe([NEAR, FAR])
        rig.shim.receive(rig.kept[0], 0.0)
        return [(await rig.prober.probe([NEAR, FAR]))[1] for _ in range(2)]

    assert asyncio.run(counts(Rig(0))) == [1, 0]


@pytest.mark.parametrize(("carrying", "counts"), [((0,), []), ((0, 1), [1, 1])])
def test_a_loss_while_the_socket_overflows_voids_the_call(carrying, counts):
    rig = Rig(*carrying)
    rig.overflows = True
    assert rig.probe(NEAR, FAR) == counts


@pytest.mark.parametrize(
    ("paths", "cause"),
    [
        ([], "need 1 to"),
        ([ProbePath(-1)], "probe numbers"),
        ([ProbePath(link_probes.MAX_PROBED_NODES)], "probe numbers"),
        ([ProbePath(0, "edge")], "IPv4 address"),
    ],
)
def test_paths_that_cannot_be_probed_are_refused(paths, cause):
    rig = Rig()
    with pytest.raises(RefusedError, match=cause):
        rig.probe(*paths)
    assert rig.kept == []
