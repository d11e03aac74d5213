"""The soak's choice of faults, and its test for leaks."""

import itertools
from types import SimpleNamespace

import pytest

from distcache.core import topology
from distcache.drills import soak
from distcache.drills.target import Fault, FaultAction
from support.labs import DEFAULT


@pytest.mark.parametrize(
    ("seconds", "size", "flat"),
    [
        (600, lambda t: 40 + min(t, 100) / 10, True),
        (600, lambda t: 40 + 30 * (t == 598), True),
        (600, lambda t: 40 + 2 * (t > 400), True),
        (600, lambda t: 40 + 5 * (t > 400), False),
        (600, lambda t: 40 + t / 400, False),
        (100, lambda t: 40 + t, None),
        (600, lambda t: 0, None),
    ],
    ids=["warm-up", "spike", "small step", "large step", "slow leak", "short life", "size unknown"],
)
def test_only_lasting_growth_is_a_leak(seconds, size, flat):
    assert soak.judge("shim", [(t, size(t)) for t in range(0, seconds, 2)]).flat is flat


def test_the_seed_decides_a_soak_which_spares_a_process_of_each_role():
    cluster = SimpleNamespace(
        topology=topology.load(DEFAULT), controllers=dict.fromkeys("abc"), unsupported={}
    )
    first, again, other = (list(itertools.islice(soak.rounds(cluster, seed), 2000)) for seed in (1, 1, 2))
    assert first == again != other
    faults = {fault for together, _ in first for fault in together}
    assert {fault.kind for fault in faults} == set(FaultAction) - {FaultAction.DROP}
    for role in ("agent", "shim", "store", "controller"):
        ended = {
            f.subject
            for f in faults
            if f.role == role and f.kind in (FaultAction.KILL, FaultAction.SHUT_DOWN)
        }
        assert ended and ended < {fault.subject for fault in faults if fault.role == role}


def test_availability_permits_stale_reads_in_a_soak_only_while_an_agent_is_away():
    def permitted(partition, *roles):
        cluster = SimpleNamespace(topology=SimpleNamespace(partition=partition))
        return soak.permits_stale_reads(cluster, [Fault(FaultAction.FREEZE, role, "a") for role in roles])

    assert permitted("availability", "agent", "shim")
    assert not permitted("availability", "store", "shim") and not permitted("consistency", "agent", "shim")
