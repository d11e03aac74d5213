import json
import logging
from dataclasses import replace

import pytest

from distcache.agents import daemon as agent_daemon
from distcache.control import buckets, recovery
from distcache.control.failure_detector import FailureDetector
from distcache.control.supervisor import Supervisor
from distcache.core.protocol import slots
from distcache.servers import shim
from distcache.servers.coherence.two_phase import Coherence
from distcache.servers.migration.source import MigrationSource
from distcache.tofino.soft import compile_program
from distcache.verify.simulation import runner, scenario, shapes, store
from support.labs import distcache
from support.packets import mutate


@pytest.fixture(autouse=True)
def quiet():
    logging.disable(logging.CRITICAL)
    yield
    logging.disable(logging.NOTSET)


def assert_caught(kinds, program=runner.program, violation="not linearizable"):
    """Some seed shows the violation, and shows it again when replayed."""
    outcomes = (scenario.run(seed, program, kinds) for seed in range(500))
    found = next((outcome for outcome in outcomes if violation in outcome.violation), None)
    assert found is not None
    print(found.seed, *found.story, sep="\n")
    assert len(found.story) < 25 and sum("cannot be" in line for line in found.story) == 1
    assert scenario.run(found.seed, program, kinds) == found


def test_no_seed_has_a_violation():
    result = json.loads(distcache("sim", "--seeds", "200", "--json").stdout)
    assert (result["seeds"], result["violations"]) == (200, 0)
    assert result["switch_hits"] > result["operations"] / 4 > 5000


def test_a_seed_is_the_same_in_another_process():
    command = ("sim", "--seeds", "5", "--first-seed", "1000", "--json")
    assert len({distcache(*command, env={"PYTHONHASHSEED": seed}).stdout for seed in "12"}) == 1


def test_without_the_version_fence(tmp_path):
    source = mutate(tmp_path, "spine", "features/cache.p4", r" && current\.stamp < [\w.]+", "")
    spine = compile_program(source, {"CACHE_SLOTS": shapes.SLOTS})
    assert_caught([], lambda name: spine if name == "spine" else runner.program(name))


def test_without_holder_registration(monkeypatch):
    """The shim fills a copy, and does not keep it among those to invalidate."""
    fill = Coherence.filled

    def fill_and_forget(self, command, outcome, now):
        fill(self, command, outcome, now)
        if (copies := self.directory.get(command.digest)) is not None and len(copies.holders) > 1:
            copies.holders.popitem()

    monkeypatch.setattr(Coherence, "filled", fill_and_forget)
    assert_caught([])


def test_without_the_sweep_after_a_restart(monkeypatch):
    monkeypatch.setattr(shim.Shim, "_require_purges", lambda *_: None)
    assert_caught(["kill"])


def test_without_write_deduplication(monkeypatch):
    monkeypatch.setattr(store.Redis, "is_repeat", lambda *_: False)
    assert_caught([])


def test_without_epochs(monkeypatch):
    for module in (shim, agent_daemon):
        monkeypatch.setattr(module, "check_successor", lambda *_: None)
    assert_caught(["deposed"])


def test_without_the_fence_before_the_remap(monkeypatch):
    monkeypatch.setattr(Supervisor, "_is_unchosen", lambda *_: True)
    assert_caught(["stray_spine"])


def test_without_noting_writes_during_a_handover(monkeypatch):
    monkeypatch.setattr(MigrationSource, "note_writes", lambda *_: None)
    assert_caught([])


def test_without_write_deduplication_an_increment_counts_twice(monkeypatch):
    monkeypatch.setattr(store.Redis, "is_repeat", lambda *_: False)
    assert_caught([], violation="miscounted")


def test_without_the_chain_of_parcels(monkeypatch):
    """The target takes a parcel although its store has lost those before it."""
    unpack = store.Redis.store_batch
    monkeypatch.setattr(
        store.Redis, "store_batch", lambda self, parcel: unpack(self, replace(parcel, follows=-1))
    )
    assert_caught(["data_loss"])


def test_without_the_receipt_of_the_sealed_copy(monkeypatch):
    monkeypatch.setattr(FailureDetector, "receipt", lambda *_: 0)
    assert_caught(["data_loss"])


def test_without_learning_the_placement(monkeypatch):
    """A controller that has lost its state deals the buckets anew, and the shims let it."""
    monkeypatch.setattr(recovery, "_owners", lambda _, __, shims: buckets.to_servers(shims))
    monkeypatch.setattr(shim.Shim, "check", lambda *_: None)
    assert_caught(["state_loss"], violation="miscounted")


def test_without_the_deadline_in_the_envelope(monkeypatch):
    monkeypatch.setattr(slots.Envelope, "is_expired", lambda *_: False)
    assert_caught(["kill"], violation="expired")


def test_without_the_digest_in_the_envelope(monkeypatch):
    monkeypatch.setattr(slots.Envelope, "join", lambda self, parts: self.head + b"".join(parts))
    assert_caught([])
