"""A migration between two shims on real stores, whose stages the test sets."""

import asyncio
import itertools
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager

import pytest
import redis

from distcache.core.protocol.keys import BUCKETS
from distcache.core.protocol.messages import (
    Batch,
    CancelledMigration,
    IncomingMigration,
    Item,
    Migration,
    MigrationStage,
    RefusedError,
    Target,
)
from distcache.core.protocol.wire import Op, Status
from distcache.core.protocol.write_batches import INDEPENDENT, SKIP
from distcache.servers.migration import source as migration_source
from distcache.servers.migration.actions import Sleep
from distcache.servers.stores import records
from support import shims, stores
from support.calls import in_loop
from support.write_batches import batch

pytestmark = pytest.mark.store

KEPT, MOVING = range(BUCKETS // 2), range(BUCKETS // 2, BUCKETS)
KEYS = [key for n in range(1200) if records.bucket_of(key := b"key:%d" % n) in MOVING]
each_kind = pytest.mark.parametrize("kind", ["redis", "memcached"])


class Store:
    def __init__(self, kind, address):
        self._kind, self._address, self._running = kind, address, ExitStack()
        self.restart_empty()

    def restart_empty(self):
        self.stop()
        flags = ("--appendonly", "no") if self._kind == "redis" else ()
        self.url = self._running.enter_context(stores.of_kind(self._kind, *flags, address=self._address)).url
        self.redis = redis.Redis(*self._address)

    def stop(self):
        self._running.close()

    def snapshot(self):
        return {key: self.redis.get(key) for key in self.redis.scan_iter()}

    def roll_back(self, snapshot):
        """Act as a Redis that has restarted without its latest writes."""
        self.redis.pipeline().flushall().mset(snapshot).client_kill_filter(
            _type="normal", skipme=True
        ).execute()


class RunningMigration:
    def __init__(self, source, target, old, new):
        self.source, self.target, self.old, self.new = source, target, old, new
        self.values = {key: b"value of " + key for key in KEYS}
        self._since = itertools.count(1)
        self.since = 0

    async def enter(self, stage, rate=0):
        self.since = next(self._since)
        receipt = (await self.source.daemon.health()).receipt if stage == MigrationStage.CLEANING else 0
        has_moved = stage == MigrationStage.CLEANING
        await self.target.configure(
            MOVING if has_moved else [], incoming=[IncomingMigration("a", list(MOVING), receipt)]
        )
        migration = Migration(
            stage, self.since, [Target(str(self.target.address), list(MOVING))], receipt, rate
        )
        await self.source.configure(KEPT if has_moved else range(BUCKETS), migration=migration)

    async def finish(self):
        await self.source.shows(lambda health: health.done == self.since)

    async def complete(self, *stages):
        for stage in stages:
            await self.enter(stage)
            await self.finish()

    async def write(self, key, value):
        await self.source.served(Op.DELETE if value is None else Op.SET, key, value or b"")
        self.values[key] = value

    async def assert_moved(self):
        assert await self.target.values(self.values) == self.values
        await self.source.configure()
        assert set((await self.source.values(self.values)).values()) == {None}


@asynccontextmanager
async def migration(kind="redis"):
    async with AsyncExitStack() as stack:
        old, new = (Store(kind, stack.enter_context(stores.free_address())) for _ in range(2))
        stack.callback(old.stop)
        stack.callback(new.stop)
        source = await stack.enter_async_context(shims.running("a", old.url))
        target = await stack.enter_async_context(shims.running("b", new.url))
        found = RunningMigration(source, target, old, new)
        await source.configure()
        for key, value in found.values.items():
            await found.write(key, value)
        yield found


@each_kind
@pytest.mark.parametrize(
    "after", [MigrationStage.COPYING, MigrationStage.SEALED], ids=lambda stage: stage.name
)
@in_loop
async def test_a_target_that_restarts_empty_gets_the_copy_again(kind, after):
    async with migration(kind) as move:
        for stage in MigrationStage:
            await move.complete(stage)
            if stage == after:
                move.new.restart_empty()
        await move.assert_moved()


@in_loop
async def test_a_target_that_is_flushed_with_its_connection_up_gets_the_copy_again():
    async with migration() as move:
        await move.complete(MigrationStage.COPYING)
        move.new.redis.flushall()
        await move.write(KEYS[0], b"written after the flush")
        await move.complete(MigrationStage.SEALED, MigrationStage.CLEANING)
        await move.assert_moved()


@in_loop
async def test_a_target_that_loses_its_latest_writes_keeps_no_deleted_key():
    async with migration() as move:
        await move.complete(MigrationStage.COPYING)
        earlier = move.new.snapshot()
        await move.write(KEYS[0], None)
        await move.write(KEYS[1], b"newer")
        await move.complete(MigrationStage.SEALED, MigrationStage.COPYING)
        move.new.redis.mset(earlier)
        await move.complete(MigrationStage.SEALED, MigrationStage.CLEANING)
        await move.assert_moved()


@in_loop
async def test_a_target_that_loses_writes_after_the_seal_keeps_no_deleted_key(monkeypatch):
    async with migration() as move:
        await move.complete(MigrationStage.COPYING)
        earlier = move.new.snapshot()
        await move.write(KEYS[0], None)
        await move.complete(MigrationStage.SEALED)
        move.new.roll_back(earlier)
        # The source restarts before it finds out, so only its store can know that it has deleted nothing.
        with monkeypatch.context() as patch:
            patch.setattr(migration_source.MigrationSource, "_clean", lambda *_: iter(Sleep(3600)))
            await move.enter(MigrationStage.CLEANING)
            await move.source.stop()
        await move.source.start()
        await move.finish()
        await move.assert_moved()
        assert not move.old.redis.exists(records.INTACT)


@in_loop
async def test_a_target_that_loses_writes_keeps_the_keys_that_the_source_has_deleted():
    async with migration() as move:
        await move.complete(MigrationStage.COPYING)
        earlier = move.new.snapshot()
        await move.complete(MigrationStage.SEALED)
        move.old.redis.execute_command("ACL", "SETUSER", "default", "-scan")
        await move.enter(MigrationStage.CLEANING)
        await move.source.shows(lambda health: "scan" in health.obstacle.lower())
        move.old.redis.delete(*KEYS[:100])
        move.new.roll_back(earlier)
        await move.target.shows(lambda health: "holds off the keys from a" in health.warning)
        move.old.redis.execute_command("ACL", "SETUSER", "default", "+scan")
        await move.finish()
        await move.assert_moved()


@in_loop
async def test_a_late_request_to_begin_a_copy_leaves_the_sealed_one_alone(monkeypatch):
    async with migration() as move:
        await move.complete(MigrationStage.COPYING, MigrationStage.SEALED)
        await move.source.stop()
        receipt = move.since
        # The request arrives before the new owner has looked at its store.
        monkeypatch.setattr(move.target.daemon._migrations, "has_copy", lambda _: asyncio.sleep(0))
        await move.target.configure(MOVING, incoming=[IncomingMigration("a", list(MOVING), receipt)])
        before = move.new.snapshot()
        with pytest.raises(RefusedError, match="has the sealed copy"):
            await move.target.daemon.begin_copy("a", list(MOVING), True)
        assert move.new.snapshot() == before


@in_loop
async def test_a_new_owner_serves_nothing_until_it_has_the_copy_that_it_lost():
    async with migration() as move:
        await move.complete(MigrationStage.COPYING, MigrationStage.SEALED)
        move.old.redis.execute_command("ACL", "SETUSER", "default", "-scan")
        await move.enter(MigrationStage.CLEANING)
        assert await move.target.served(Op.GET, KEYS[0]) == move.values[KEYS[0]]

        move.new.restart_empty()
        await move.target.shows(
            lambda health: "holds off the keys from a" in health.warning and not health.problem
        )
        assert (await move.target.request(Op.GET, KEYS[0]))[0] == Status.RETRY
        move.old.redis.execute_command("ACL", "SETUSER", "default", "+scan")
        await move.finish()
        await move.assert_moved()


@each_kind
@in_loop
async def test_a_deletion_that_a_source_had_yet_to_send_survives_its_restart(kind):
    async with migration(kind) as move:
        await move.complete(MigrationStage.COPYING)
        await move.target.stop()
        await move.write(KEYS[0], None)
        await move.source.stop()
        await move.source.start()
        await move.target.start()
        await move.complete(MigrationStage.SEALED, MigrationStage.CLEANING)
        await move.assert_moved()


@in_loop
async def test_more_writes_than_can_be_noted_begin_the_copy_again(monkeypatch):
    async with migration() as move:
        await move.complete(MigrationStage.COPYING)
        await move.target.stop()
        with monkeypatch.context() as patch:
            patch.setattr(migration_source, "MAX_PENDING", 3)
            for number, key in enumerate(KEYS[:20]):
                await move.write(key, b"changed" if number % 2 else None)
        await move.target.start()
        await move.complete(MigrationStage.SEALED, MigrationStage.CLEANING)
        await move.assert_moved()


@in_loop
async def test_a_source_at_maxmemory_hands_its_keys_over():
    async with migration() as move:
        move.old.redis.config_set("maxmemory", 1)
        await move.target.stop()
        await move.enter(MigrationStage.COPYING)
        await move.write(KEYS[0], None)
        await move.source.shows(lambda health: health.obstacle)
        await move.target.start()
        await move.complete(*MigrationStage)
        await move.assert_moved()


@in_loop
async def test_a_full_target_holds_the_migration_up_and_says_so():
    async with migration() as move:
        move.new.redis.config_set("maxmemory", 1)
        await move.enter(MigrationStage.COPYING)
        health = await move.source.shows(lambda health: "maxmemory" in health.obstacle)
        assert not health.done
        move.new.redis.config_set("maxmemory", 0)
        await move.complete(*MigrationStage)
        await move.assert_moved()


@each_kind
@in_loop
async def test_keys_that_a_target_had_before_are_never_deleted(kind):
    async with migration(kind) as move:
        await move.target.configure()
        await move.target.served(Op.SET, KEYS[0], b"somebody's only copy")
        await move.target.stop()
        move.target.config = None
        await move.target.start()
        await move.enter(MigrationStage.COPYING)
        await move.source.shows(lambda health: "give a new server an empty store" in health.obstacle)
        await move.target.configure()
        assert await move.target.served(Op.GET, KEYS[0]) == b"somebody's only copy"


@in_loop
async def test_a_target_on_the_sources_own_store_is_refused():
    async with migration() as move:
        move.old.redis.flushall()
        await move.target.stop()
        move.target.url = move.old.url
        await move.target.start()
        await move.enter(MigrationStage.COPYING)
        await move.source.shows(lambda health: "has the same store as a" in health.obstacle)


@each_kind
@in_loop
async def test_a_copy_that_the_first_release_began_is_finished(kind):
    """Its source had sent every key, and had noted in its store a deletion that it had yet to send."""
    async with migration(kind) as move:
        await move.target.configure([])
        await move.target.shows(lambda health: not health.problem)
        items = [Item(key, value, 0) for key, value in move.values.items()]
        await move.target.daemon.continue_unchecked_copy(Batch("a", 1_700_000_000_000_000, items))
        await move.write(KEYS[0], None)
        if kind == "redis":
            move.old.redis.sadd(b"__distcache__:1:changed", KEYS[0])
        else:
            await move.source.daemon._store.write_record(b"__distcache__:1:changed:" + KEYS[0], b"")
        await move.complete(*MigrationStage)
        await move.assert_moved()


@each_kind
@in_loop
async def test_the_keys_of_a_clients_batch_move_whichever_key_leads_it(kind):
    kept = next(key for n in itertools.count() if records.bucket_of(key := b"kept:%d" % n) in KEPT)
    async with migration(kind) as moving:
        await moving.complete(MigrationStage.COPYING)
        await moving.source.served(
            Op.BATCH, *batch(kept + b" incr", KEYS[0] + b" set new", KEYS[1] + b" del")
        )
        moving.values |= {KEYS[0]: b"new", KEYS[1]: None}
        await moving.complete(MigrationStage.SEALED, MigrationStage.CLEANING)
        await moving.assert_moved()


@in_loop
async def test_the_target_answers_the_repeat_of_a_batch_that_wrote_none_of_its_keys():
    kept = next(key for n in itertools.count() if records.bucket_of(key := b"kept:%d" % n) in KEPT)
    writes = batch(KEYS[0] + b" del", kept + b" incr", marks=[SKIP, INDEPENDENT])
    async with migration() as moving:
        await moving.complete(MigrationStage.COPYING)
        first = await moving.source.request(Op.BATCH, *writes, sequence=1 << 30)
        await moving.complete(MigrationStage.SEALED, MigrationStage.CLEANING)
        await moving.target.served(Op.GET, KEYS[0])
        assert await moving.target.request(Op.BATCH, *writes, sequence=1 << 30) == first
        assert first == (Status.OK, b"*2\r\n*-1\r\n:1\r\n")


@in_loop
async def test_a_key_of_another_type_holds_up_a_migration_to_memcached_and_is_not_lost():
    async with migration() as move:
        with stores.of_kind("memcached") as server:
            async with shims.running("b", server.url) as move.target:
                move.old.redis.delete(KEYS[0])
                move.old.redis.hset(KEYS[0], "field", "value")
                await move.enter(MigrationStage.COPYING)
                await move.source.shows(lambda health: "keeps only strings" in health.obstacle)
                move.old.redis.set(KEYS[0], move.values[KEYS[0]])
                await move.write(KEYS[0], b"a string again")
                await move.complete(*MigrationStage)
                await move.assert_moved()


@pytest.mark.parametrize("make", stores.MAKES)
@in_loop
async def test_every_type_moves_with_its_expiry(make):
    fills = [
        "hset %s f v",
        "rpush %s a b",
        "sadd %s 1",
        "zadd %s 1.5 m",
        "xgroup create %s g 0 mkstream",
        "pfadd %s a",
    ]
    async with migration() as move:
        with stores.of_make(make) as (old, _), stores.of_make(make) as (new, _):
            async with (
                shims.running("a", f"redis://{old}") as move.source,
                shims.running("b", f"redis://{new}") as move.target,
            ):
                await move.source.configure()
                await move.source.served(Op.GET, b"k")
                keys = [key.decode() for key in KEYS[: len(fills)]]
                await move.source.call(*(fill % key for fill, key in zip(fills[:3], keys, strict=False)))
                await move.complete(MigrationStage.COPYING)
                await move.source.call(*(fill % key for fill, key in zip(fills, keys, strict=True)))
                await move.source.call(f"pexpireat {keys[0]} 4000000000000")
                dumps = [redis.Redis(*old).dump(key) for key in keys]
                await move.complete(MigrationStage.SEALED, MigrationStage.CLEANING)
                assert all(dumps) and [redis.Redis(*new).dump(key) for key in keys] == dumps
                assert redis.Redis(*new).ttl(keys[0]) > 10**9 and not redis.Redis(*old).exists(*keys)


@each_kind
@in_loop
async def test_a_cancelled_copy_is_deleted_and_takes_no_more_batches(kind):
    kept = next(key for n in itertools.count() if records.bucket_of(key := b"kept:%d" % n) in KEPT)
    async with migration(kind) as move:
        await move.complete(MigrationStage.COPYING)
        await move.target.daemon._store.write_record(kept, b"of another bucket")
        await move.target.configure([], cancelled=[CancelledMigration("a", list(MOVING), move.since)])
        await move.target.shows(lambda health: health.discarded == health.epoch)
        # The source has yet to hear of it.
        await move.write(KEYS[0], b"written meanwhile")
        await move.source.shows(lambda health: "called off" in health.obstacle)
        assert [
            key async for keys in move.target.daemon._store.scan() for key in keys if key[:1] == b"k"
        ] == [kept]

        await move.source.configure()
        await move.write(KEYS[1], None)
        await move.complete(*MigrationStage)
        await move.assert_moved()


@each_kind
@in_loop
async def test_a_slow_migration_shows_its_progress_and_follows_a_new_rate(kind):
    async with migration(kind) as move:
        await move.enter(MigrationStage.COPYING, rate=1)
        health = await move.source.shows(lambda health: health.sent)
        assert health.sent < len(KEYS) and not health.done
        await move.enter(MigrationStage.COPYING, rate=200)
        health = await move.source.shows(lambda health: health.scanned)
        assert health.scanned < 1 and not health.done
        await move.complete(MigrationStage.COPYING)
        health = await move.source.daemon.health()
        assert (health.scanned, health.sent) == (1, len(KEYS))
