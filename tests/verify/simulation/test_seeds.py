"""No seed has a violation, and without any one guard some seed does."""

import json

import pytest

from distcache.verify.simulation import runner, scenario, shapes
from support import guards
from support.labs import distcache

pytestmark = [pytest.mark.switch, pytest.mark.slow]

NOT_LINEARIZABLE = "not linearizable"


@pytest.mark.process
def test_no_seed_has_a_violation():
    result = json.loads(distcache("sim", "--seeds", "200", "--json").stdout)
    assert (result["seeds"], result["violations"]) == (200, 0)
    assert result["switch_hits"] > result["operations"] / 4 > 5000
    assert result["fast_path_reads"] > result["operations"] / 4
    assert result["seeds_with_extra_copies"] >= 30
    assert result["seeds_with_third_copies"] >= 10
    for decision in ("removals", "cancelled_migrations", "takeovers", "dropping_links"):
        assert result[f"seeds_with_{decision}"] >= 3


@pytest.mark.process
def test_a_seed_is_the_same_in_another_process():
    command = ("sim", "--seeds", "5", "--first-seed", "1000", "--json")
    assert len({distcache(*command, env={"PYTHONHASHSEED": seed}).stdout for seed in "12"}) == 1


@pytest.mark.process
def test_every_seed_can_have_three_layers_and_either_links():
    command = ("sim", "--seeds", "3", "--layers", "3", "--json")
    cables, tunnels = (json.loads(distcache(*command, links).stdout) for links in ("--cables", "--tunnels"))
    assert cables["violations"] == 0 < cables["seeds_with_third_copies"]
    assert tunnels["violations"] == 0 < tunnels["switch_hits"] != cables["switch_hits"]


def assert_caught(programs, kinds, violation, mechanisms=shapes.MECHANISMS, tunnels=False, first=0):
    """Some seed shows the violation, and shows it again when replayed."""
    programs = programs or runner.program
    results = (
        scenario.run(seed, programs, kinds, mechanisms, tunnels=tunnels) for seed in range(first, first + 500)
    )
    found = next((result for result in results if violation in result.violation), None)
    assert found is not None
    print(found.seed, *found.story, sep="\n")
    assert len(found.story) < 25 and sum("cannot be" in line for line in found.story) == 1
    assert scenario.run(found.seed, programs, kinds, mechanisms, tunnels=tunnels) == found


@pytest.mark.parametrize(
    ("remove", "kinds", "violation"),
    [
        (guards.version_fence, [], NOT_LINEARIZABLE),
        (guards.withholding_replies, [], NOT_LINEARIZABLE),
        (guards.invalidating_the_leaf_on_the_way_up, [], NOT_LINEARIZABLE),
        (guards.invalid_stamp_on_the_way_up, [], NOT_LINEARIZABLE),
        (guards.holder_registration, [], NOT_LINEARIZABLE),
        (guards.purge_after_a_restart, ["kill"], NOT_LINEARIZABLE),
        (guards.write_deduplication, [], NOT_LINEARIZABLE),
        (guards.write_deduplication, [], "miscounted"),
        (guards.epochs, ["deposed"], NOT_LINEARIZABLE),
        (guards.fence_before_the_remap, ["stray_spine"], NOT_LINEARIZABLE),
        (guards.noting_writes_during_a_migration, [], NOT_LINEARIZABLE),
        (guards.chain_of_batches, ["data_loss"], NOT_LINEARIZABLE),
        (guards.receipt_of_the_sealed_copy, ["data_loss"], NOT_LINEARIZABLE),
        (guards.learning_the_placement, ["state_loss"], "miscounted"),
        (guards.deadline_in_the_envelope, ["kill"], "expired"),
        (guards.digest_in_the_envelope, [], NOT_LINEARIZABLE),
        (guards.new_number_for_each_read, [], NOT_LINEARIZABLE),
    ],
    ids=lambda value: getattr(value, "__name__", None),
)
def test_without_a_guard(remove, kinds, violation, monkeypatch):
    # Few seeds need this guard, so the search starts near one that does.
    first = 135 if remove is guards.receipt_of_the_sealed_copy else 0
    assert_caught(remove(monkeypatch), kinds, violation, first=first)


@pytest.mark.parametrize("remove", [guards.end_of_a_lease, guards.waiting_for_the_leases])
def test_with_tunnels_and_without_a_guard(remove, monkeypatch):
    assert_caught(remove(monkeypatch), ["stray_spine"], NOT_LINEARIZABLE, tunnels=True)


def test_without_invalidating_the_extra_copies_of_adaptive(monkeypatch):
    assert_caught(guards.invalidating_extra_copies_first(monkeypatch), [], NOT_LINEARIZABLE, ["adaptive"])
