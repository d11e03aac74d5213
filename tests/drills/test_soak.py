"""The soak's choice of faults, and its test for leaks."""

import itertools
from types import SimpleNamespace

import pytest

from distcache.core import topology
from distcache.drills import soak
from distcache.drills.faults.model import Kind
from distcache.drills.scenarios import placeholders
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


def test_the_seed_decides_a_soak_which_spares_a_process_of_each_role_and_what_the_cluster_refuses():
    cluster = SimpleNamespace(
        topology=topology.load(DEFAULT),
        controllers=dict.fromkeys("abc"),
        refusal=lambda fault: "it is the user's own" * (fault.subject == "rack1-s1"),
    )
    first, again, other = (list(itertools.islice(soak.rounds(cluster, seed), 3000)) for seed in (1, 1, 2))
    assert first == again != other
    for together, _ in first:
        placeholders.check_compatible(together)
    faults = {fault for together, _ in first for fault in together}
    assert {fault.kind for fault in faults} == set(Kind) - {Kind.DRAIN, Kind.FLAP, Kind.LOSS, Kind.DELAY}
    assert "rack1-s1" not in {fault.subject for fault in faults}
    for role in ("agent", "shim", "store", "controller"):
        theirs = [fault for fault in faults if (role, fault.subject) in fault.resources]
        ended = {fault.subject for fault in theirs if fault.kind in (Kind.KILL, Kind.POWER)}
        assert ended and ended < {fault.subject for fault in theirs}
