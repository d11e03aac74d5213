"""The logic of the shim, which stands between the fabric and one store. It has no I/O.

Datagrams, calls, the store's results and the time go in, and an Outbox comes out. intake.py takes the
datagrams, and daemon.py does the I/O.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable
from typing import Any

from distcache.core.protocol import calls, wire
from distcache.core.protocol.coherence_protocols import DEFAULT_COHERENCE, CoherenceProtocol
from distcache.core.protocol.keys import DIGEST_BYTES, digest_function, server_bucket
from distcache.core.protocol.messages import (
    HASH_TAGS_ARE_FIXED,
    CacheId,
    DirectoryEntry,
    EvictionReason,
    Migration,
    RefusedError,
    ShimConfig,
    check_successor,
)
from distcache.core.protocol.wire import Op, Packet
from distcache.servers.calls import CALL_OPS, Calls
from distcache.servers.coherence.base import Coherence
from distcache.servers.coherence.purges import Purges
from distcache.servers.coherence.store_first import StoreFirst
from distcache.servers.coherence.two_phase import TwoPhase
from distcache.servers.intake import Intake
from distcache.servers.outbox import Outbox
from distcache.servers.ownership import Ownership
from distcache.servers.responder import Responder
from distcache.servers.stores import records
from distcache.servers.stores.base import (
    CallRequest,
    Command,
    DetailedResult,
    FaultKind,
    Fill,
    StoreFault,
    StoreResult,
)
from distcache.servers.transfers import Transfers
from distcache.servers.usage import KeyUsage
from distcache.servers.write_log import WriteLog

# Each new holder costs a fill, so none is taken beyond this backlog. A restarted agent's full chip fits.
MAX_BACKLOG = 65536
# So many holders still fit the one message that answers `directory_of`.
MAX_HOLDERS = 1 << 18
# With `partition: availability`, requests wait only this long for a purge.
PURGE_WAIT_SECONDS = 2.0

_PROTOCOLS: dict[str, type[StoreFirst | TwoPhase]] = {
    CoherenceProtocol.STORE_FIRST.value: StoreFirst,
    CoherenceProtocol.TWO_PHASE.value: TwoPhase,
}
# A plain number, since every result is compared with it.
_GET = int(Op.GET)

# A rate cannot be taken of a counter that appears with its first event.
_ALWAYS_COUNTED = (
    "datagrams",
    "reads",
    "part_reads",
    "writes",
    "batches",
    "calls",
    "outside_changes",
    "leaf_tours",
    "fills",
    "invalidations",
    "replacements",
    "resends",
    "refused",
    "shed_requests",
)


_NO_BUCKETS = frozenset[int]()


class OtherReaders:
    """Those who answer GETs of the shim's `plain_buckets` in its place. This class stands for nobody."""

    def watch_key(self, digest: bytes, is_watched: bool) -> None:
        """Leave a key's reads to the shim at once, or take one such request back."""

    def recent_keys(self, digest: bytes) -> Iterable[bytes]:
        """Return keys that have been read lately, among which that of this digest may be."""
        return ()

    def stall(self) -> float:
        """Return the seconds for which the store has owed them an answer and given none."""
        return 0.0


class Shim:
    """Serves the requests for one server's keys, and keeps their copies in the switches coherent."""

    def __init__(self, name: str, wall: Callable[[], float] = time.time) -> None:
        self.name = name
        self.out = Outbox()
        self.config: ShimConfig | None = None
        self.purges = Purges()
        self.ownership = Ownership()
        self.other_readers = OtherReaders()
        self.usage = KeyUsage(self._watch_key)
        # How often the store has been connected. A change means that it may have lost data.
        self.store_connections = 0
        self.store_fault: StoreFault | None = None
        self.hash_tags = False
        self.digest_of = digest_function(self.hash_tags)
        # Takes the sequence of each link probe that comes back.
        self.probe_returned: Callable[[int], None] = lambda _: None
        self._transfers = Transfers(self.out)
        self._writes = WriteLog()
        self._responder = Responder(self.out, self._transfers.values)
        self.calls = Calls(self, self._responder, wall)
        self._wall = wall
        self.coherence = self._new_coherence()
        self._caches: dict[CacheId, None] = {}
        self.store_problem = "the store is not connected yet"
        # The commands that await the store.
        self.at_store = 0
        # When the store last answered, or was given work while it had none.
        self._store_progress = 0.0
        # The callbacks of `look_up`, by the fill's `id`.
        self._look_ups: dict[int, Callable[[StoreResult], None]] = {}
        self._intake = Intake(self, self._responder, self._transfers, self._writes)
        # Takes each datagram from the fabric, and the time.
        self.receive = self._intake.receive

    def counters(self) -> dict[str, int]:
        return {
            **dict.fromkeys(_ALWAYS_COUNTED, 0),
            **self.out.counters,
            "held": len(self.coherence.directory),
            "shelf_bytes": self._transfers.size,
        }

    @property
    def wake_at(self) -> float:
        """When to call `tick`."""
        return min(self.coherence.wake_at, self._transfers.wake_at, self._writes.recent.wake_at)

    def tick(self, now: float) -> None:
        self.coherence.tick(now)
        self._transfers.tick(now)
        self._writes.recent.tick(now)

    # From the controller.

    def check(self, config: ShimConfig) -> None:
        """Raise RefusedError unless this configuration may follow the one in force."""
        check_successor(config, self.config)
        if config.name != self.name:
            raise RefusedError(
                f"this is the shim of {self.name}, not of {config.name}; check the `shim` addresses"
            )
        if config.coherence not in _PROTOCOLS:
            raise RefusedError(
                f"this shim does not know the coherence protocol {config.coherence}; upgrade it"
            )
        if self.config is not None and config.hash_tags != self.config.hash_tags:
            raise RefusedError(HASH_TAGS_ARE_FIXED)
        if lost := self.ownership.stranded_by(config):
            raise RefusedError(
                f"the controller would take {len(lost)} buckets from {self.name} without moving their keys; "
                "its state is out of date: start it without, and it learns from the daemons. "
                "If this server was given up, delete its shim's state and empty its store"
            )

    def configure(self, config: ShimConfig, now: float) -> None:
        earlier, self.config = self.config, config
        self.hash_tags, self.digest_of = config.hash_tags, digest_function(config.hash_tags)
        self.coherence.leaf, self.coherence.fabric_width = config.leaf, config.value_bytes
        self.coherence.set_no_cache(())
        self.ownership.configure(config)
        self._writes.note_served(self.ownership.served, now)
        before, self._caches = self._caches, dict.fromkeys(peer.id for peer in config.caches)
        # The controller leaves a cache out only once no client leaf chooses it, or it is empty.
        for cache in before:
            if cache not in self._caches:
                self.purges.forget(cache)
                self.coherence.forget(cache, now)
        if earlier is None:
            self.coherence = self._new_coherence()
            # An earlier run may have filled slots that this run does not know of, and left the store ahead.
            self._require_purges(None, now)
        elif earlier.coherence != config.coherence:
            self.purge_caches("the coherence protocol is being changed", now)
        if earlier is not None and set(earlier.held_back).difference(config.held_back):
            # The switches may hold these keys as another server has left them.
            self.purge_caches("the server is taking keys over", now)
            self._require_purges(None, now)

    def _new_coherence(self) -> Coherence[Any]:
        """Return an empty directory under the configured protocol."""
        protocol = self.config.coherence if self.config else DEFAULT_COHERENCE.value
        coherence = _PROTOCOLS[protocol](self.out, self._responder, self._wall)
        coherence.watch_key = self._watch_key
        if self.config is not None:
            coherence.leaf, coherence.fabric_width = self.config.leaf, self.config.value_bytes
        return coherence

    @property
    def migration(self) -> Migration | None:
        """The migration of which this server is the source, if there is one."""
        return self.config.migration if self.config else None

    def bucket_of(self, key: bytes) -> int | None:
        """Return a stored key's server bucket, or None for one of the shim's records."""
        return records.bucket_of(key, self.hash_tags)

    # The caches.

    def register(
        self, cache: CacheId, width: int, entries: list[DirectoryEntry], can_replace: bool = True
    ) -> list[DirectoryEntry]:
        """Add keys that have got slots to the directory. Return those that the agent has to evict again."""
        if cache not in self._caches:
            raise RefusedError(f"the shim of {self.name} does not count this switch as in service")
        if not 0 <= width <= wire.MAX_WIDTH or not all(map(_fits_a_packet, entries)):
            raise RefusedError("a width, digest or slot generation does not fit a coherence packet")
        if cache in self.purges.pending or self.store_problem or self._store_is_replica():
            return entries
        if can_replace:
            self.coherence.without_replace.discard(cache)
        else:
            self.coherence.without_replace.add(cache)
        declined = []
        for entry in entries:
            bucket = server_bucket(entry.digest)
            if bucket not in self.ownership.served or bucket in self.ownership.uncached:
                declined.append(entry)
            elif self.purges.hold_back_reads(entry.digest):
                # Its fill could give this cache a value that a copy in an unpurged one still lacks.
                declined.append(entry)
            elif self.coherence.holder_count >= MAX_HOLDERS or self._backlog() >= MAX_BACKLOG:
                self.out.counters["shed_holdings"] += 1
                declined.append(entry)
            else:
                self.coherence.register(cache, width, entry, self._recent_key(entry.digest))
        return declined

    def unregister(self, cache: CacheId, entries: list[DirectoryEntry], now: float) -> None:
        for entry in entries:
            self.coherence.unregister(cache, entry, now)

    def uncache(self, buckets: frozenset[int]) -> bool:
        """Evict the keys of these buckets, and keep them out. Return whether all have left the switches."""
        self.ownership.uncached = buckets
        left = [key for digest, key in self.coherence.directory.items() if server_bucket(digest) in buckets]
        for cached in left:
            self.coherence.evict(cached, cached.holders, EvictionReason.MIGRATION)
        return not left and not self.purges.pending

    def purge_caches(self, reason: str, now: float) -> None:
        """Forget every copy, and have every cache purged. No write is taken until that is done."""
        old, self.coherence = self.coherence, self._new_coherence()
        self.coherence.no_cache, self.coherence.without_replace = old.no_cache, old.without_replace
        self._require_purges(old.abandon(reason), now)

    def _require_purges(self, ahead: set[bytes] | None, now: float) -> None:
        self.purges.require(self._caches, ahead, now)
        self.out.calls.update(self._caches)

    # The store.

    @property
    def has_store(self) -> bool:
        return not self.store_problem

    def store_connected(self) -> None:
        self.store_problem = ""
        self.store_connections += 1

    def store_lost(self, reason: str, now: float) -> None:
        """Stop serving, and purge the caches, since the store may come back with other data."""
        was_connected = not self.store_problem
        self.store_problem = reason
        if was_connected:
            self.ownership.store_lost()
            self._writes.store_lost()
            self.purge_caches(reason, now)

    def store_checked(self, fault: StoreFault | None, now: float) -> None:
        """Take note of what is wrong with the store. A replica's keys change unseen, so none stays cached."""
        was_replica, self.store_fault = self._store_is_replica(), fault
        if fault is not None and self._store_is_replica() and not was_replica:
            self.purge_caches(fault.reason, now)

    def _store_is_replica(self) -> bool:
        return self.store_fault is not None and self.store_fault.kind == FaultKind.REPLICA

    def cached_keys(self) -> set[bytes]:
        return {cached.key for cached in self.coherence.directory.values() if cached.key is not None}

    def store_changed(self, keys: Iterable[bytes], now: float) -> None:
        """Renew the copies of keys that have changed in the store without the shim."""
        for key in keys:
            if (cached := self.coherence.directory.get(self.digest_of(key))) is not None:
                self.out.counters["outside_changes"] += 1
                cached.key = key
                self.coherence.note_change(cached, now)

    def look_up(self, key: bytes, callback: Callable[[StoreResult], None]) -> None:
        """Read a key's value and lifetime for an operator, without touching its copies."""
        fill = Fill(self.digest_of(key), key)
        self._look_ups[id(fill)] = callback
        self.out.commands.append(fill)

    def take_commands(self, now: float) -> list[Command]:
        """Take the commands out of the outbox. The caller owes `stored` one result for each."""
        batch, self.out.commands = self.out.commands, []
        self.calls.note_sent(batch)
        if self.coherence.unsent_fills:
            batch += self.coherence.take_fills(now)
        if not self.at_store:
            self._store_progress = now
        self.at_store += len(batch)
        return batch

    def stored(self, command: Command, result: StoreResult, now: float) -> None:
        """Act on the store's result: answer the request, or update the copies that a fill is for."""
        self.at_store -= 1
        self._store_progress = now
        if type(command) is Packet and command.op == _GET:
            self._responder.respond(command, result, now)
        elif type(command) is CallRequest:
            self.calls.stored(command, result, now)
        elif not isinstance(command, Fill):
            self.answer(command, result, now)
        elif (callback := self._look_ups.pop(id(command), None)) is not None:
            callback(result)
        else:
            self.coherence.filled(command, result, now)

    def answer(self, request: Packet, result: StoreResult, now: float) -> None:
        """Answer an accepted request, as soon as coherence allows."""
        if isinstance(result, DetailedResult) and result.unconfirmed is not None:
            self._settle(request, result.unconfirmed, now)
        else:
            result = self._settle(request, result, now)
        self._responder.respond(request, result, now)

    def _settle(self, request: Packet, result: StoreResult, now: float) -> StoreResult:
        """Keep what a download or a repeat will need, and return the result as the client is to get it."""
        if request.op in CALL_OPS and len(result.value) > wire.MAX_PAYLOAD:
            label = self._transfers.replies.put(result.value, now)
            result = StoreResult(result.status, calls.LONG_REPLY + label.pack())
        return result if request.op in wire.READ_OPS else self._writes.settle(request, result, now)

    def stall(self, now: float) -> float:
        """Return the seconds for which the store has owed an answer and given none."""
        return max(now - self._store_progress if self.at_store else 0.0, self.other_readers.stall())

    def _backlog(self) -> int:
        return self.at_store + len(self.out.commands) + len(self.coherence.unsent_fills)

    # The reads that others may answer.

    @property
    def plain_buckets(self) -> frozenset[int]:
        """The buckets in which a GET needs only the store's value, unless its key is watched."""
        return _NO_BUCKETS if self.store_problem or self.purges.pending else self.ownership.served

    def watched_digests(self) -> list[bytes]:
        """Return the keys whose reads the shim has to see, once for each reason.

        `other_readers` is told of each change, except that `coherence` is replaced as a whole.
        """
        return [*self.coherence.directory, *self.usage.counted]

    def _watch_key(self, digest: bytes, is_watched: bool) -> None:
        self.other_readers.watch_key(digest, is_watched)

    def _recent_key(self, digest: bytes) -> bytes | None:
        theirs = (key for key in self.other_readers.recent_keys(digest) if self.digest_of(key) == digest)
        return next(theirs, self._intake.recent_key(digest))

    # Why requests are refused.

    def read_problem(self, digest: bytes, now: float) -> str:
        """Return why reads of that key are refused, or nothing if they are served."""
        if self.config is None or self.store_problem or self.purges.hold_back_reads(digest):
            return self.write_problem(now)
        return ""

    def write_problem(self, now: float) -> str:
        """Return why writes are refused, or nothing if they are taken."""
        if self.store_problem or self.config is None:
            return self.store_problem or "waiting for the controller"
        if not self.purges.pending:
            return ""
        if self.config.prefer_availability and self.purges.are_older_than(PURGE_WAIT_SECONDS, now):
            return ""
        agents = ", ".join(peer.agent for peer in self.config.caches if peer.id in self.purges.pending)
        return f"waiting for the agents at {agents} to drop this server's keys"


def _fits_a_packet(entry: DirectoryEntry) -> bool:
    return len(entry.digest) == DIGEST_BYTES and 0 < entry.generation < 2**32
