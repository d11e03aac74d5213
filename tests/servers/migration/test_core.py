"""The logic of both sides of a migration, with no event loop: the test carries out each action."""

import pytest

from distcache.core.errors import DistCacheError, StoreError, UnavailableError
from distcache.core.protocol import wire
from distcache.core.protocol.keys import BUCKETS, digest_of
from distcache.core.protocol.messages import (
    Batch,
    CacheId,
    CachePeer,
    IncomingMigration,
    Item,
    Layer,
    Migration,
    MigrationStage,
    RefusedError,
    ShimConfig,
    Target,
)
from distcache.core.protocol.wire import Op
from distcache.servers.migration import actions, source
from distcache.servers.migration.source import MigrationSource
from distcache.servers.migration.target import MigrationTarget
from distcache.servers.shim import Shim
from distcache.servers.stores import records
from distcache.servers.stores.base import BATCH_KEYS

KEPT, MOVING = list(range(BUCKETS // 2)), list(range(BUCKETS // 2, BUCKETS))
DATA = {b"key:%d" % n: b"value %d" % n for n in range(4 * BATCH_KEYS)}
KEYS = [key for key in DATA if records.bucket_of(key) >= MOVING[0]]
COPYING, SEALED, CLEANING = MigrationStage


class Server:
    """A shim, and a dictionary for its store."""

    def __init__(self, name, data):
        self.shim, self.data = Shim(name), data
        self.shim.store_connected()

    def configure(self, buckets, **fields):
        self.shim.configure(ShimConfig(1, self.shim.name, 0, [], buckets, **fields), 0.0)

    def restart_store(self, data):
        self.shim.store_lost("it has restarted", 0.0)
        self.data = data
        self.shim.store_connected()

    def keys(self):
        return {key: value for key, value in self.data.items() if records.bucket_of(key) is not None}

    def perform(self, action):
        match action:
            case actions.StartScan():
                keys = list(self.keys())
                return (keys[start : start + 300] for start in range(0, len(keys), 300))
            case actions.ContinueScan(scan):
                return next(scan, None)
            case actions.ReadKeys(keys):
                return [Item(key, self.data.get(key), 0) for key in keys]
            case actions.RemoveKeys(keys):
                self.data = {key: value for key, value in self.data.items() if key not in keys}
            case actions.WriteRecord(key, value):
                self.data[key] = value
            case actions.StoreBatch(batch):
                progress = records.of_source(batch.source)
                if not batch.follows <= (last := records.number_in(self.data.get(progress))) < batch.number:
                    return last == batch.number
                changed = self.data | {item.key: item.value for item in batch.items}
                self.data = {key: value for key, value in changed.items() if value is not None}
                self.data[progress] = records.Progress.after(batch).encode()
                return True
        return None

    def finish(self, steps):
        result = None
        try:
            while True:
                result = self.perform(steps.send(result))
        except StopIteration as end:
            return end.value


class Rig:
    """A migration from `old` to `new`, which stands still before the source's action `pending`."""

    def __init__(self):
        self.old, self.new = Server("old", dict(DATA)), Server("new", {})
        self.source, self.target = MigrationSource(self.old.shim), MigrationTarget(self.new.shim, lambda: 1.0)
        self.expected = {key: DATA[key] for key in KEYS}
        self.since, self.obstacles = 0, set()
        self.enter(COPYING)
        self.start()

    def start(self):
        """Run the source from its beginning, as the shim does whenever the targets change."""
        self._steps = self.source.run()
        self.pending = next(self._steps)

    def enter(self, stage, rate=0):
        self.since += 1
        receipt = self.source.receipt if stage == CLEANING else 0
        self.new.configure(
            MOVING if stage == CLEANING else [], incoming=[IncomingMigration("old", MOVING, receipt)]
        )
        migration = Migration(stage, self.since, [Target("new:1", MOVING)], receipt, rate)
        self.old.configure(KEPT if stage == CLEANING else KEPT + MOVING, migration=migration)

    def perform(self):
        match self.pending:
            case actions.BeginCopy(_, name, buckets, is_intact):
                return self.new.finish(self.target.begin(name, frozenset(buckets), is_intact))
            case actions.ContinueCopy(_, batch):
                return self.new.finish(self.target.store(batch))
            case actions.HasCopy(_, name):
                return self.new.finish(self.target.confirm(name))
        return self.old.perform(self.pending)

    def step(self, failure=None):
        """Carry out the pending action. With a failure, the source hears that in place of the result."""
        try:
            result = self.perform()
        except DistCacheError as error:
            failure = error
        self.pending = self._steps.throw(failure) if failure else self._steps.send(result)
        self.obstacles.add(self.source.obstacle)

    def run_until(self, condition):
        for _ in range(500):
            if condition():
                return
            self.step()
        pytest.fail(f"the migration is stuck before {self.pending}: {self.source.obstacle}")

    def run_to(self, kind):
        self.run_until(lambda: isinstance(self.pending, kind))

    def complete(self, *stages):
        """Finish the stage under way, and then these."""
        self.run_until(lambda: self.source.done == self.since)
        for stage in stages:
            self.enter(stage)
            self.complete()

    def write(self, key, value):
        op = Op.DELETE if value is None else Op.SET
        self.source.note_writes([wire.decode(wire.request(op, 1, 1, digest_of(key), key, value or b""))])
        for data in (self.old.data, self.expected):
            data.pop(key) if value is None else data.update({key: value})

    def assert_moved(self):
        assert self.new.keys() == self.expected
        assert self.old.keys() == {key: value for key, value in DATA.items() if key not in KEYS}
        assert self.new.shim.ownership.served == set(MOVING)


def test_only_the_moving_buckets_move():
    rig = Rig()
    rig.complete(SEALED, CLEANING)
    rig.assert_moved()
    assert rig.obstacles == {""}


@pytest.mark.parametrize("actions_before", range(16))
def test_writes_at_any_point_of_the_copy_arrive(actions_before):
    rig = Rig()
    for _ in range(actions_before):
        rig.step()
    rig.write(KEYS[0], None)
    rig.write(KEYS[1], b"early key")
    rig.write(KEYS[-1], b"late key")
    rig.complete(SEALED, CLEANING)
    rig.assert_moved()


@pytest.mark.parametrize("actions_before", range(16))
def test_any_action_may_take_effect_and_still_fail(actions_before):
    rig = Rig()
    for _ in range(actions_before):
        rig.step()
    rig.step(None if isinstance(rig.pending, actions.Sleep) else UnavailableError("no answer"))
    rig.complete(SEALED, CLEANING)
    rig.assert_moved()


@pytest.mark.parametrize("actions_before", range(16))
def test_a_target_that_loses_its_store_during_the_copy_gets_it_again(actions_before):
    rig = Rig()
    for _ in range(actions_before):
        rig.step()
    rig.new.restart_store({})
    rig.complete(SEALED, CLEANING)
    rig.assert_moved()


def test_the_copy_begins_again_when_the_sources_store_restarts_with_less():
    rig = Rig()
    rig.complete()
    del rig.expected[KEYS[0]]
    rig.old.restart_store({key: value for key, value in rig.old.data.items() if key != KEYS[0]})
    rig.complete(SEALED, CLEANING)
    rig.assert_moved()
    assert "this server's store may have restarted; the copy begins again" in rig.obstacles


def test_the_copy_begins_again_when_too_many_keys_are_pending(monkeypatch):
    monkeypatch.setattr(source, "MAX_PENDING", 3)
    rig = Rig()
    rig.run_to(actions.ContinueCopy)
    for key in KEYS[:5]:
        rig.write(key, None)
    rig.complete(SEALED, CLEANING)
    rig.assert_moved()
    assert "keys are written faster than they can be sent; the copy begins again" in rig.obstacles


def test_a_target_that_loses_writes_after_the_seal_brings_no_deleted_key_back():
    rig = Rig()
    rig.complete()
    earlier = dict(rig.new.data)
    rig.write(KEYS[0], None)
    rig.complete(SEALED)
    rig.new.restart_store(earlier)
    rig.enter(CLEANING)
    assert not rig.new.shim.ownership.served
    rig.complete()
    rig.assert_moved()


def test_the_source_deletes_nothing_while_the_target_cannot_confirm():
    rig = Rig()
    rig.complete(SEALED)
    rig.enter(CLEANING)
    for _ in range(3):
        rig.run_to(actions.HasCopy)
        rig.step(UnavailableError("no answer"))
    assert (rig.old.keys(), rig.source.obstacle) == (DATA, "no answer")


def test_a_source_whose_store_takes_no_writes_still_seals():
    rig = Rig()
    rig.complete()
    rig.enter(SEALED)
    rig.run_to(actions.WriteRecord)
    rig.step(StoreError("read only"))
    rig.complete(CLEANING)
    rig.assert_moved()
    assert rig.obstacles == {""}


def test_a_late_batch_cannot_overwrite_keys_that_the_target_serves():
    rig = Rig()
    rig.complete(SEALED, CLEANING)
    with pytest.raises(RefusedError, match="not waiting for these keys"):
        rig.new.finish(rig.target.store(Batch("old", 2**60, [Item(KEYS[0], b"stale", 0)])))
    rig.assert_moved()


def test_a_target_never_clears_keys_that_no_copy_has_brought():
    rig = Rig()
    rig.new.data[KEYS[0]] = b"somebody else's"
    rig.step()
    assert "give a new server an empty store" in rig.source.obstacle
    assert rig.new.data == {KEYS[0]: b"somebody else's"}


def test_a_target_does_not_confirm_across_a_restart_of_its_store():
    rig = Rig()
    rig.complete(SEALED)
    rig.enter(CLEANING)
    steps = rig.target.confirm("old")
    progress = rig.new.perform(next(steps))
    rig.new.restart_store({})
    with pytest.raises(StoreError, match="lost on the way"):
        steps.send(progress)
    assert not rig.new.shim.ownership.served


def test_a_paced_copy_pauses_for_each_key_and_longer_for_long_values():
    rig = Rig()
    rig.old.data[KEYS[0]] = rig.expected[KEYS[0]] = bytes(100 * source.BYTES_PER_KEY)
    rig.enter(COPYING, rate=50)
    paused = 0.0
    while rig.source.done != rig.since:
        paused += rig.pending.seconds if isinstance(rig.pending, actions.Sleep) else 0
        rig.step()
    assert paused == pytest.approx((len(KEYS) + 100) / 50, abs=0.3)


def test_the_source_cleans_up_without_a_target_that_is_given_up():
    rig = Rig()
    rig.complete(SEALED)
    migration = Migration(CLEANING, 9, [Target("new:1", MOVING, given_up=True)], rig.source.receipt)
    rig.old.configure(KEPT, migration=migration)
    rig.start()
    rig.run_until(lambda: rig.source.done == 9)
    assert rig.old.keys().keys() == DATA.keys() - KEYS


def test_a_cancellation_leaves_keys_that_no_copy_has_brought():
    rig = Rig()
    rig.new.data[KEYS[0]] = b"somebody else's"
    rig.new.finish(rig.target.discard("old", frozenset(MOVING)))
    assert rig.new.data == {KEYS[0]: b"somebody else's"}


def test_buckets_that_were_held_back_are_served_only_after_a_purge():
    shim, caches = Shim("new"), [CachePeer(CacheId(Layer.SPINE, 0), "agent:1")]
    shim.store_connected()
    shim.configure(ShimConfig(1, "new", 0, caches, KEPT + MOVING, held_back=MOVING), 0.0)
    shim.purges.confirm(caches[0].id, shim.purges.pending[caches[0].id])
    assert shim.ownership.served == set(KEPT) and not shim.write_problem(0.0)
    shim.configure(ShimConfig(2, "new", 0, caches, KEPT + MOVING), 0.0)
    assert shim.write_problem(0.0) and shim.purges.hold_back_reads(digest_of(KEYS[0]))
