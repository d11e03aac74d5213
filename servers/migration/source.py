"""The source's side of a migration, without I/O. The package's docstring describes the protocol."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

from distcache.core.errors import DistCacheError, StoreError, UnavailableError
from distcache.core.protocol.keys import server_bucket
from distcache.core.protocol.messages import Batch, Item, Migration, MigrationStage, RefusedError
from distcache.core.protocol.wire import READ_OPS, Packet, is_record
from distcache.servers.migration.actions import (
    BeginCopy,
    ContinueCopy,
    ContinueScan,
    HasCopy,
    ReadKeys,
    RemoveKeys,
    Sleep,
    StartScan,
    Steps,
    WriteRecord,
)
from distcache.servers.shim import Shim
from distcache.servers.stores import records
from distcache.servers.stores.base import BATCH_KEYS, Command, keys_of

PAUSE_SECONDS = 0.05
# The pause after an obstacle is longer, since getting past it may take a scan.
RETRY_SECONDS = 0.2
# The most keys that may wait to be sent. With more, the copy begins again.
MAX_PENDING = 1 << 18
# Towards the migration's rate, a value counts as one more key for every so many bytes.
BYTES_PER_KEY = 4096


class CopyLostError(DistCacheError):
    """The copy so far cannot be trusted, and begins again."""


@dataclass
class _TargetProgress:
    shim: str
    buckets: frozenset[int]
    given_up: bool
    # The number of the last batch that the target has stored.
    number: int = 0


@dataclass
class _Copy:
    """One attempt to bring the targets up to date."""

    targets: list[_TargetProgress]
    buckets: frozenset[int]
    # The count of the shim's connections to its store when the copy began.
    connection: int
    # The keys that have yet to be sent as they are now, in order.
    pending: dict[bytes, None] = field(default_factory=dict)
    scanned: bool = False
    # The fractions of the store that the scan and the sending have been through.
    scan_position: float = 0.0
    progress: float = 0.0
    # The users' keys that were sent.
    sent: int = 0
    # What has been sent since the last pause, as the rate counts it.
    unpaced: float = 0.0

    def note_position(self, fraction: float) -> None:
        self.scan_position = fraction


class MigrationSource:
    """Sends the buckets of the shim's migration to their targets. The attributes go into its health."""

    def __init__(self, shim: Shim) -> None:
        # The epoch at which the last finished stage began.
        self.done = 0
        # The receipt of the last sealed copy.
        self.receipt = 0
        # What holds the migration up, if anything does.
        self.obstacle = ""
        self._shim = shim
        self._copy: _Copy | None = None

    @property
    def progress(self) -> tuple[float, int]:
        """The fraction of the store that the copy has been through, and how many keys it has sent."""
        return (self._copy.progress, self._copy.sent) if self._copy else (0.0, 0)

    def note_writes(self, commands: Iterable[Command]) -> None:
        """Make the keys pending that these commands write. Call it for all that goes to the store."""
        if (copy := self._copy) is None:
            return
        for command in commands:
            if not isinstance(command, Packet) or command.op in READ_OPS:
                continue
            moving = [key for key in keys_of(command) if self._shim.bucket_of(key) in copy.buckets]
            # The repeat of a batch follows the key in its header, even if that key's write was skipped.
            if moving or server_bucket(command.digest) in copy.buckets:
                copy.pending |= dict.fromkeys([*moving, records.of_client(command.client)])
        if len(copy.pending) > MAX_PENDING:
            self._copy = None

    def note_written(self, keys: Iterable[bytes]) -> None:
        """Make keys pending that a script has turned out to write."""
        if (copy := self._copy) is not None:
            copy.pending |= dict.fromkeys(key for key in keys if self._shim.bucket_of(key) in copy.buckets)

    def run(self) -> Steps[None]:
        """Follow the migration of the shim's configuration through its stages, until that has none."""
        if (migration := self._shim.migration) is None:
            return
        targets = [
            _TargetProgress(each.shim, frozenset(each.buckets), each.given_up) for each in migration.targets
        ]
        try:
            while (migration := self._shim.migration) is not None:
                try:
                    if self.done != migration.since or migration.stage == MigrationStage.COPYING:
                        yield from self._work_on_stage(migration, targets)
                    self.obstacle = ""
                except DistCacheError as error:
                    if isinstance(error, CopyLostError):
                        self._copy, self.done = None, 0
                    self.obstacle = str(error)
                    yield from Sleep(RETRY_SECONDS)
                yield from Sleep(PAUSE_SECONDS)
        finally:
            self._copy, self.obstacle = None, ""

    def _work_on_stage(self, migration: Migration, targets: list[_TargetProgress]) -> Steps[None]:
        """Do what the stage needs now, and set `done` if that finishes it."""
        if migration.stage == MigrationStage.CLEANING:
            yield from self._clean(targets, migration.receipt)
        else:
            copy = yield from self._copy_all(targets, is_intact=True)
            # With no copy in a switch, no write waits for an invalidation: all are at the store, and noted.
            is_uncached = self._shim.uncache(copy.buckets)
            yield from self._catch_up(copy, BATCH_KEYS if migration.stage == MigrationStage.COPYING else 1)
            if not is_uncached:
                return
            if migration.stage == MigrationStage.SEALED:
                # A store that takes no writes must not keep its keys from leaving.
                with suppress(StoreError):
                    yield from WriteRecord(records.INTACT, b"%d" % migration.since)
                yield from self._send_receipt(copy, migration.since)
                self.receipt = migration.since
        self.done = migration.since

    def _copy_all(self, targets: list[_TargetProgress], is_intact: bool) -> Steps[_Copy]:
        """Send every key, unless that has been done. The keys that are written meanwhile stay pending."""
        if (copy := self._copy) is None:
            # The keys may be cached again until the scan is over.
            self._shim.ownership.uncached = frozenset()
            for target in targets:
                yield from self._begin(target, is_intact)
            copy = self._copy = _Copy(targets, _buckets_of(targets), self._shim.store_connections)
        if not copy.scanned:
            scan = yield from StartScan(copy.note_position)
            while (keys := (yield from ContinueScan(scan))) is not None:
                yield from self._send_scanned(copy, [key for key in keys if self._belongs(key, copy.buckets)])
            copy.scanned = True
        return copy

    def _send_scanned(self, copy: _Copy, keys: list[bytes]) -> Steps[None]:
        """Send one step of the scan, in portions that keep a low rate even."""
        start, done = copy.progress, 0
        while True:
            rate = migration.rate if (migration := self._shim.migration) else 0
            portion = keys[done : done + math.ceil(rate * RETRY_SECONDS)] if rate else keys[done:]
            copy.pending |= dict.fromkeys(portion)
            yield from self._catch_up(copy, BATCH_KEYS)
            self.obstacle, done = "", done + len(portion)
            yield from self._pace(copy)
            if done == len(keys):
                copy.progress = copy.scan_position
                return
            copy.progress = start + (copy.scan_position - start) * done / len(keys)

    def _pace(self, copy: _Copy) -> Steps[None]:
        """Pause for as long as the keys just sent may take, or until the rate has been raised.

        Only the scan is paced. After it, clients' writes set the pace, and a copy that lags would never end.
        """
        while (migration := self._shim.migration) and migration.rate and copy.unpaced > 0:
            # While cleaning, a target that needs the copy again serves none of these keys.
            if migration.stage == MigrationStage.CLEANING:
                break
            keys = min(copy.unpaced, migration.rate * RETRY_SECONDS)
            copy.unpaced -= keys
            yield from Sleep(keys / migration.rate)
        copy.unpaced = 0

    def _begin(self, target: _TargetProgress, is_intact: bool) -> Steps[None]:
        name = self._shim.name
        target.number = yield from BeginCopy(target.shim, name, sorted(target.buckets), is_intact)
        # The target has just written this record, so finding it here means that the two share a store.
        (record,) = yield from ReadKeys([records.of_source(name)])
        if records.Progress.decode(record.value).number == target.number:
            raise StoreError(
                f"the shim at {target.shim} has the same store as {name}; give it one of its own"
            )

    def _catch_up(self, copy: _Copy, stop_below: int) -> Steps[None]:
        """Send one batch of pending keys, and more until fewer than `stop_below` are left."""
        self._check(copy)
        while keys := list(itertools.islice(copy.pending, BATCH_KEYS)):
            # They are taken out before they are read, so that any later write makes its key pending again.
            for key in keys:
                del copy.pending[key]
            items: list[Item] = []
            try:
                items = yield from ReadKeys(keys)
            finally:
                copy.pending |= dict.fromkeys(keys[len(items) :])
            self._check(copy)
            copy.sent += sum(not is_record(item.key) for item in items)
            copy.unpaced += sum(1 + len(item.value or b"") // BYTES_PER_KEY for item in items)
            for target in copy.targets:
                if theirs := [item for item in items if self._belongs(item.key, target.buckets)]:
                    yield from self._send(target, theirs)
            if len(copy.pending) < stop_below:
                break

    def _belongs(self, key: bytes, buckets: frozenset[int]) -> bool:
        """Return whether a key goes with these buckets. The records of clients' writes go to every target."""
        return (bucket := self._shim.bucket_of(key)) is None or bucket in buckets

    def _send_receipt(self, copy: _Copy, receipt: int) -> Steps[None]:
        self._check(copy)
        for target in copy.targets:
            yield from self._send(target, [], receipt)

    def _check(self, copy: _Copy) -> None:
        """Raise CopyLostError if the copy may have missed a change."""
        if copy is not self._copy:
            raise CopyLostError("keys are written faster than they can be sent; the copy begins again")
        if copy.connection != self._shim.store_connections:
            raise CopyLostError("this server's store may have restarted; the copy begins again")

    def _send(self, target: _TargetProgress, items: Sequence[Item], receipt: int = 0) -> Steps[None]:
        """Send one batch until the target has it."""
        batch = Batch(self._shim.name, target.number + 1, list(items), target.number, receipt)
        while True:
            try:
                is_stored = yield from ContinueCopy(target.shim, batch)
                break
            except (UnavailableError, RefusedError) as error:
                self.obstacle = str(error)
                yield from Sleep(RETRY_SECONDS)
            if dumped := [item.key for item in batch.items if item.is_dump]:
                # The target may be unable to take these, and their owner may have deleted them for that.
                fresh = {item.key: item for item in (yield from self._read_again(dumped))}
                batch = replace(batch, items=[fresh.get(item.key, item) for item in batch.items])
        if not is_stored:
            raise CopyLostError(f"the store behind {target.shim} has lost data; the copy begins again")
        target.number = batch.number

    def _read_again(self, keys: list[bytes]) -> Steps[list[Item]]:
        try:
            return (yield from ReadKeys(keys))
        except DistCacheError:
            return []

    def _clean(self, targets: list[_TargetProgress], receipt: int) -> Steps[None]:
        """Delete the keys that have moved. Before each deletion, every target must confirm its copy."""
        leaving = _buckets_of(targets)
        yield from self._confirm(targets, receipt)
        yield from RemoveKeys([records.INTACT])
        scan = yield from StartScan()
        while (keys := (yield from ContinueScan(scan))) is not None:
            if moved := [key for key in keys if self._shim.bucket_of(key) in leaving]:
                yield from self._confirm(targets, receipt)
                yield from RemoveKeys(moved)

    def _confirm(self, targets: list[_TargetProgress], receipt: int) -> Steps[None]:
        """End once every target has the sealed copy. One that has lost it gets what is left here."""
        for target in targets if receipt else ():
            while not target.given_up and not (yield from HasCopy(target.shim, self._shim.name)):
                self._copy = None
                (intact,) = yield from ReadKeys([records.INTACT])
                copy = yield from self._copy_all([target], records.number_in(intact.value) == receipt)
                yield from self._catch_up(copy, 1)
                yield from self._send_receipt(copy, receipt)


def _buckets_of(targets: Iterable[_TargetProgress]) -> frozenset[int]:
    return frozenset[int]().union(*(target.buckets for target in targets))
