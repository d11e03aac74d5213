"""The target's side of a migration, without I/O. The package's docstring describes the protocol.

The store keeps each source's progress beside the keys, so whatever loses keys also takes the progress back.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable

from distcache.core.errors import StoreError
from distcache.core.protocol.keys import key_text
from distcache.core.protocol.messages import Batch, RefusedError
from distcache.servers.migration.actions import (
    ContinueScan,
    ReadKeys,
    RemoveKeys,
    StartScan,
    Steps,
    StoreBatch,
    WriteRecord,
)
from distcache.servers.shim import Shim
from distcache.servers.stores import records
from distcache.servers.stores.records import Progress

# A new copy's numbers start this far above the last, out of reach of any batch that is still on its way.
_NUMBER_GAP = 1 << 20


class MigrationTarget:
    """Stores the batches of other servers. For one source, only `store` may overlap another call."""

    def __init__(self, shim: Shim, wall: Callable[[], float]) -> None:
        self._shim = shim
        self._ownership = shim.ownership
        self._wall = wall

    def begin(self, source: str, buckets: frozenset[int], is_intact: bool) -> Steps[int]:
        """Prepare for a new copy, and return the number that its first batch must follow."""
        self._require_wanted(source)
        self._require_unserved(buckets)
        connection = self._shim.store_connections
        progress = yield from _read_progress(source)
        if (incoming := self._ownership.unconfirmed.get(source)) and progress.receipt == incoming.receipt:
            raise RefusedError(f"{self._shim.name} has the sealed copy from {source} already")
        number = self._number_after(progress)
        # Keys in buckets that are ours are cleared only if they belong to an unfinished copy.
        may_clear = bool(progress.number) or buckets.isdisjoint(self._ownership.owned)
        # A source of release 0.1.0 leaves no receipt at all, and its copy is continued, not cleared.
        if is_intact and may_clear and progress.receipt is not None:
            if progress.number:
                # From here on no batch of the earlier copy is stored.
                yield from self._write_progress(source, Progress(number - 1), connection)
            yield from self._clear(source, buckets, has_earlier_copy=bool(progress.number))
        yield from self._write_progress(source, Progress(number), connection)
        return number

    def store(self, batch: Batch) -> Steps[bool]:
        """Store a batch if it is the next one, and return whether the store has it now."""
        self._require_wanted(batch.source)
        self._require_unserved(self._shim.bucket_of(item.key) for item in batch.items)
        return (yield from StoreBatch(batch))

    def confirm(self, source: str) -> Steps[bool]:
        """Return whether the store has the source's sealed copy. If so, the shim serves its buckets."""
        if (incoming := self._ownership.unconfirmed.get(source)) is None:
            if source not in self._ownership.confirmed:
                raise RefusedError(f"{self._shim.name} has yet to hear that it owns the keys of {source}")
            return True
        connection = self._shim.store_connections
        progress = yield from _read_progress(source)
        if progress.receipt != incoming.receipt:
            return False
        # Clients are about to write these keys, so no batch may be stored from here on.
        yield from self._write_progress(source, Progress(0, incoming.receipt), connection)
        self._ownership.confirm(incoming)
        return True

    def discard(self, source: str, buckets: frozenset[int]) -> Steps[None]:
        """Delete what has arrived of a copy that was called off. Keys that no copy has brought stay."""
        connection = self._shim.store_connections
        if (progress := (yield from _read_progress(source))).number:
            yield from self._write_progress(source, Progress(self._number_after(progress)), connection)
            yield from self._clear(source, buckets, has_earlier_copy=True)

    def _number_after(self, progress: Progress) -> int:
        return max(progress.number + _NUMBER_GAP, int(self._wall() * 1e6))

    def _require_wanted(self, source: str) -> None:
        if self._shim.config and any(each.source == source for each in self._shim.config.cancelled):
            raise RefusedError(f"the migration from {source} to {self._shim.name} has been called off")

    def _clear(self, source: str, buckets: frozenset[int], has_earlier_copy: bool) -> Steps[None]:
        """Remove an earlier copy, whose keys may have been deleted at the source since."""
        scan = yield from StartScan()
        while (keys := (yield from ContinueScan(scan))) is not None:
            if found := [key for key in keys if self._shim.bucket_of(key) in buckets]:
                if not has_earlier_copy:
                    raise RefusedError(
                        f"the store of {self._shim.name} already holds keys where those of {source} are "
                        f"to go, such as {key_text(found[0][:40])}; give a new server an empty store"
                    )
                # The scan takes time, in which the shim may have been given these buckets to serve.
                self._require_unserved(buckets)
                yield from RemoveKeys(found)

    def _require_unserved(self, buckets: Iterable[int | None]) -> None:
        """Refuse keys that clients may be writing here, which a late batch would overwrite."""
        in_use = self._ownership.owned - self._ownership.withheld
        if self._shim.config is None or not in_use.isdisjoint(buckets):
            raise RefusedError(f"{self._shim.name} is not waiting for these keys")

    def _write_progress(self, source: str, progress: Progress, connection: int) -> Steps[None]:
        """Store the progress, unless the store may have restarted since that connection was made."""
        if connection == self._shim.store_connections:
            yield from WriteRecord(records.of_source(source), progress.encode())
        if connection != self._shim.store_connections or not self._shim.has_store:
            raise StoreError(f"the store of {self._shim.name} was lost on the way")


def _read_progress(source: str) -> Steps[Progress]:
    (record,) = yield from ReadKeys([records.of_source(source)])
    return Progress.decode(record.value)
