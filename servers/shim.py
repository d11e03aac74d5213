"""The shim without I/O: datagrams, calls, store outcomes and the time go in; an Outbox comes out."""

from __future__ import annotations

import itertools
import time
from collections.abc import Callable
from typing import NamedTuple

from distcache.core.protocol import commands, fragments, slots, wire
from distcache.core.protocol.keys import digest_of, server_bucket
from distcache.core.protocol.messages import (
    CacheId,
    DirectoryEntry,
    EvictionReason,
    IncomingMigration,
    Migration,
    MigrationStage,
    RefusedError,
    ShimConfig,
    check_successor,
)
from distcache.core.protocol.probes import Report
from distcache.core.protocol.wire import Op, Packet, Status
from distcache.servers.coherence.two_phase import Coherence
from distcache.servers.outbox import Outbox
from distcache.servers.reassembly import ReassemblyBuffer
from distcache.servers.replies import RecentReplies
from distcache.servers.stores import records
from distcache.servers.stores.base import Command, FaultKind, Fill, StoreFault, StoreResult
from distcache.servers.usage import Usage

MAX_COMMANDS = 4096
# Each new holder costs a fill. There is room for a restarted agent to announce a full chip.
MAX_BACKLOG = 65536
# So many still fit the one message that answers `holdings`.
MAX_HOLDERS = 1 << 18
# Keys seen lately, in two generations of this size, so that a new holder is filled at once.
RECENT_KEYS = 2048
# With `partition: availability`, how long writes wait for a sweep.
DOUBT_SECONDS = 2.0
# In milliseconds: longer than a store may take before it counts as lost.
_RIDERS_LIFETIME = 10_000
# Plain numbers, as every datagram is compared with them.
_GET, _COMMAND, _REPLY, _ACK = int(Op.GET), int(Op.COMMAND), int(Op.REPLY), int(Op.ACK)
_FOR_THE_STORE = frozenset((Op.GET, Op.SET, Op.DELETE, Op.COMMAND, Op.QUERY))

# A rate cannot be taken of a counter that appears with its first event.
_ALWAYS_COUNTED = (
    "datagrams",
    "reads",
    "part_reads",
    "writes",
    "leaf_tours",
    "invalidations",
    "resends",
    "refused",
    "shed_requests",
)


class Doubt(NamedTuple):
    number: int
    since: float


class Shim:
    def __init__(self, name: str, wall: Callable[[], float] = time.time) -> None:
        self.name = name
        self.out = Outbox()
        self.config: ShimConfig | None = None
        self.coherence = Coherence(self.out, wall)
        self.reassembly = ReassemblyBuffer()
        self.usage = Usage()
        self.owned: frozenset[int] = frozenset()
        # Caches that may hold copies unknown to us, until their agents have swept them.
        self.unswept: dict[CacheId, Doubt] = {}
        self.store_connections = 0
        self.store_fault: StoreFault | None = None
        # The migrations to this server whose sealed copy its store is known to have: receipts, by source.
        self.confirmed: dict[str, int] = {}
        # Who awaits the outcome of a fill, by its `id`.
        self.probes: dict[int, Callable[[StoreResult], None]] = {}
        self._replies = RecentReplies()
        self._doubts = itertools.count()
        self._caches: list[CacheId] = []
        self._served: frozenset[int] = frozenset()
        self._uncached: frozenset[int] = frozenset()
        self._store_problem = "the store is not connected yet"
        self._at_store = 0
        # When the store last answered, or was given work while it had none.
        self._store_progress = 0.0
        # The requests that await the store, by client and sequence. A slow one must not get their repeats.
        self._awaited: set[tuple[int, int]] = set()
        # Reads that await a fill, by its `id`.
        self._riders: dict[int, list[Packet]] = {}
        self._recent: dict[bytes, bytes] = {}
        self._older: dict[bytes, bytes] = {}

    def counters(self) -> dict[str, int]:
        return {
            **dict.fromkeys(_ALWAYS_COUNTED, 0),
            **self.out.counters,
            "held": len(self.coherence.held),
            "shelf_bytes": self.reassembly.size,
        }

    @property
    def wake_at(self) -> float:
        """When to call `tick`."""
        return min(self.coherence.wake_at, self.reassembly.wake_at, self._replies.wake_at)

    def tick(self, now: float) -> None:
        self.coherence.tick(now)
        self.reassembly.tick(now)
        self._replies.tick(now)

    def check(self, config: ShimConfig) -> None:
        check_successor(config, self.config)
        if config.name != self.name:
            raise RefusedError(
                f"this is the shim of {self.name}, not of {config.name}; check the `shim` addresses"
            )
        if lost := self.owned.difference(config.buckets, self._sealed()):
            raise RefusedError(
                f"the controller would take {len(lost)} buckets from {self.name} without moving their keys; "
                "its state is out of date: start it without, and it learns from the daemons"
            )

    def configure(self, config: ShimConfig, now: float) -> None:
        first, self.config = self.config is None, config
        self.coherence.leaf = config.leaf
        self.coherence.set_no_cache(())
        self.owned = frozenset(config.buckets)
        self._update_served()
        if config.migration is None:
            self._uncached = frozenset()
        before, self._caches = self._caches, [peer.id for peer in config.caches]
        # The controller leaves a cache out only once no client leaf chooses it, or it is empty.
        for cache in before:
            if cache not in self._caches:
                self.unswept.pop(cache, None)
                self.coherence.forget(cache)
        # Only an earlier run of this shim can have filled a slot that this run does not know of.
        if first:
            self._doubt(now)

    @property
    def migration(self) -> Migration | None:
        return self.config.migration if self.config else None

    @property
    def unconfirmed(self) -> dict[str, IncomingMigration]:
        """The migrations that have made this server the owner, but whose keys its store may have lost."""
        incoming = self.config.incoming if self.config else ()
        return {a.source: a for a in incoming if a.receipt and a.receipt != self.confirmed.get(a.source)}

    @property
    def withheld(self) -> frozenset[int]:
        """The buckets of those migrations, which are not served."""
        return frozenset[int]().union(*(arrival.buckets for arrival in self.unconfirmed.values()))

    def confirm(self, arrival: IncomingMigration) -> None:
        self.confirmed[arrival.source] = arrival.receipt
        self._update_served()

    def _sealed(self) -> list[int]:
        if (migration := self.migration) is None or migration.stage != MigrationStage.SEALED:
            return []
        return [bucket for heir in migration.targets for bucket in heir.buckets]

    def _update_served(self) -> None:
        self._served = self.owned.difference(self._sealed(), self.withheld)

    def register(self, cache: CacheId, width: int, holdings: list[DirectoryEntry]) -> list[DirectoryEntry]:
        """Returns the holdings that the agent has to evict again."""
        if cache not in self._caches:
            raise RefusedError(f"the shim of {self.name} does not count this switch as in service")
        if not 0 <= width <= wire.MAX_WIDTH or not all(map(_is_sound, holdings)):
            raise RefusedError("a width, digest or tenancy does not fit a coherence packet")
        if cache in self.unswept or self._store_problem or self._is_replica():
            return holdings
        declined = []
        for holding in holdings:
            bucket = server_bucket(holding.digest)
            if bucket not in self._served or bucket in self._uncached:
                declined.append(holding)
            elif self.coherence.holders >= MAX_HOLDERS or self._backlog() >= MAX_BACKLOG:
                self.out.counters["shed_holdings"] += 1
                declined.append(holding)
            else:
                key = self._recent.get(holding.digest, self._older.get(holding.digest))
                self.coherence.register(cache, width, holding, key)
        return declined

    def unregister(self, cache: CacheId, holdings: list[DirectoryEntry]) -> None:
        for holding in holdings:
            self.coherence.unregister(cache, holding)

    def uncache(self, buckets: frozenset[int]) -> bool:
        """Takes these buckets' keys out of the switches, and keeps them out. True once all are."""
        self._uncached = buckets
        held = [copies for digest, copies in self.coherence.held.items() if server_bucket(digest) in buckets]
        for copies in held:
            self.coherence.dismiss(copies, copies.holders, EvictionReason.MIGRATION)
        return not held and not self.unswept

    def swept(self, cache: CacheId, doubt: Doubt) -> None:
        if self.unswept.get(cache) == doubt:
            del self.unswept[cache]

    @property
    def has_store(self) -> bool:
        return not self._store_problem

    def store_checked(self, fault: StoreFault | None, now: float) -> None:
        """Take note of what is wrong with the store. A replica's keys change unseen, so none stays cached."""
        was_replica, self.store_fault = self._is_replica(), fault
        if fault is not None and self._is_replica() and not was_replica:
            self.start_afresh(fault.reason, now)

    def _is_replica(self) -> bool:
        return self.store_fault is not None and self.store_fault.kind == FaultKind.REPLICA

    def store_connected(self) -> None:
        self._store_problem = ""
        self.store_connections += 1

    def store_lost(self, reason: str, now: float) -> None:
        """It may come back with other data, so no switch may keep what it held."""
        was_connected = not self._store_problem
        self._store_problem = reason
        if was_connected:
            self.confirmed.clear()
            self._update_served()
            self.start_afresh(reason, now)

    def start_afresh(self, reason: str, now: float) -> None:
        """Forgets every copy, and has the caches swept. Until then no write is taken."""
        self.coherence.abandon(reason)
        self._doubt(now)

    def take_commands(self, now: float) -> list[Command]:
        """The store owes `stored` one outcome for each."""
        batch, self.out.commands = self.out.commands, []
        if not self._at_store:
            self._store_progress = now
        self._at_store += len(batch)
        self._awaited.update([(each.client, each.sequence) for each in batch if type(each) is Packet])
        self.coherence.asked(now)
        return batch

    def stored(self, command: Command, outcome: StoreResult, now: float) -> None:
        self._at_store -= 1
        self._store_progress = now
        status, value, _ = outcome
        if isinstance(command, Fill):
            if (asker := self.probes.pop(id(command), None)) is not None:
                asker(outcome)
            self._answer_riders(command, outcome, now)
            self.coherence.filled(command, outcome, now)
            return
        self._awaited.discard((command.client, command.sequence))
        if command.op == _COMMAND:
            if outcome == records.APPLIED_EARLIER and (kept := self._replies.get(command)) is not None:
                status, value = Status.OK, kept
            if records.holds_value(value):
                self._replies.put(command, value, now)
        if len(value) <= wire.MAX_PAYLOAD:
            self.out.datagrams.append(wire.reply(command, status, value))
        elif len(value) <= fragments.MAX_LENGTH:
            self.out.datagrams.append(
                wire.reply(command, Status.LONG, self.reassembly.put(value, now).pack())
            )
        else:
            reason = f"the stored value has {len(value)} bytes and the limit is {wire.MAX_VALUE}"
            # A write has been carried out by now, which the other status would deny.
            self.out.refuse(
                command, Status.UNKNOWN if command.op == Op.COMMAND else Status.STORE_ERROR, reason
            )

    def _answer_riders(self, fill: Fill, outcome: StoreResult, now: float) -> None:
        riders = self._riders.pop(id(fill), [])
        # One that came late may have begun after the key had expired.
        if outcome.lifetime is not None and outcome.lifetime < _RIDERS_LIFETIME:
            self._at_store -= len(riders)
            self.out.commands += riders
        else:
            for rider in riders:
                self.stored(rider, outcome, now)

    def receive(self, datagram: bytes, now: float) -> None:
        try:
            packet = wire.decode(datagram)
            if packet.op == _ACK:
                self.coherence.acknowledged(packet)
            elif packet.op >= _REPLY:
                raise wire.MalformedError("not a request")
            elif (digest := digest_of(packet.key)) == packet.digest:
                if packet.op == _GET and not wire.validation_error(packet.key, b""):
                    self._serve(packet, now)
                else:
                    self._open(packet, now)
            elif packet.op == _GET and packet.digest in slots.part_digests(digest):
                self.out.counters["part_reads"] += 1
                self.out.answer(packet, self.coherence.part(packet.digest))
            else:
                raise wire.MalformedError("not a request for the key that it carries")
        except wire.MalformedError:
            self.out.counters["malformed"] += 1

    def _open(self, request: Packet, now: float) -> None:
        """Hands `_serve` only what is whole and sound."""
        if request.op == Op.PROBE:
            stall = now - self._store_progress if self._at_store else 0.0
            self.out.answer(request, Report(self.name, self.owned, self._store_problem, stall).pack())
            return
        try:
            if request.op == Op.READ:
                request = request._replace(op=Op.GET)
            elif request.op in (Op.UPLOAD, Op.COMMIT, Op.DOWNLOAD):
                if (whole := self._transfer(request, now)) is None:
                    return
                request = whole
            objection = _objection(request)
        except wire.MalformedError as error:
            objection = str(error)
        if objection:
            self.out.refuse(request, Status.INVALID, objection)
        else:
            self._serve(request, now)

    def _transfer(self, request: Packet, now: float) -> Packet | None:
        """Answers it, unless it is a commit that completes a request."""
        label, number, piece = fragments.unpack(request.value)
        self.out.counters["pieces"] += request.op != Op.COMMIT
        if request.op == Op.UPLOAD:
            self.reassembly.put_piece(label, number, piece, now)
            self.out.answer(request, b"")
        elif (whole := self.reassembly.get(label, now)) is None:
            self.out.counters["lost_transfers"] += 1
            self.out.answer(request, None)
        elif request.op == Op.DOWNLOAD:
            self.out.answer(request, fragments.fragment(whole, number))
        else:
            return request._replace(op=number, value=whole)
        return None

    def _serve(self, request: Packet, now: float) -> None:
        out, digest = self.out, request.digest
        getting = request.op == _GET
        reading = getting or request.op == Op.QUERY
        if bar := self._bar_to_reads() if reading else self.bar_to_writes(now):
            return out.refuse(request, Status.RETRY, f"{self.name}: {bar}")
        if server_bucket(digest) not in self._served:
            return out.refuse(request, Status.RETRY, f"{self.name}: the key is moving between servers")
        if self._at_store + len(out.commands) >= MAX_COMMANDS:
            return out.shed(request, f"{self.name}: the store is overloaded")

        if (request.client, request.sequence) in self._awaited:
            out.counters["repeats"] += 1
            return None

        out.counters["reads" if reading else "writes"] += 1
        if getting or not reading:
            self.usage.note(digest, reading)
        copies = self.coherence.held.get(digest)
        if copies is not None and copies.key is None:
            self.coherence.learn_key(copies, request.key)
        if getting:
            self._recent[digest] = request.key
            if len(self._recent) >= RECENT_KEYS:
                self._older, self._recent = self._recent, {}
            # No write has gone to the store since a fill that is current, so that answers the read too.
            # A hot key's reads would otherwise flood its store after each write, and delay the next fill.
            if copies is not None and copies.fill is not None:
                if not self._at_store:
                    self._store_progress = now
                self._at_store += 1
                self._awaited.add((request.client, request.sequence))
                return self._riders.setdefault(id(copies.fill), []).append(request)
        if reading or copies is None:
            return out.commands.append(request)
        return self.coherence.write(copies, request, now)

    def _backlog(self) -> int:
        return self._at_store + len(self.out.commands)

    def _doubt(self, now: float) -> None:
        self.unswept.update(dict.fromkeys(self._caches, Doubt(next(self._doubts), now)))
        self.out.calls.update(self._caches)

    def _bar_to_reads(self) -> str:
        return self._store_problem or ("" if self.config else "waiting for the controller")

    def bar_to_writes(self, now: float) -> str:
        if self.config is None or self._store_problem or not self.unswept:
            return self._bar_to_reads()
        if self.config.prefer_availability and all(
            now - d.since > DOUBT_SECONDS for d in self.unswept.values()
        ):
            return ""
        agents = ", ".join(peer.agent for peer in self.config.caches if peer.id in self.unswept)
        return f"waiting for the agents at {agents} to drop this server's keys"


def _objection(request: Packet) -> str | None:
    if request.op not in _FOR_THE_STORE:
        return f"this shim does not know operation {request.op}; upgrade it"
    words = commands.words_of(request)
    if request.op in (Op.COMMAND, Op.QUERY) and commands.op_of(words) != request.op:
        return f"operation {request.op} cannot carry the command {words[0][:64]!r}"
    return wire.validation_error(request.key, max(words, key=len))


def _is_sound(holding: DirectoryEntry) -> bool:
    return len(holding.digest) == 16 and 0 < holding.generation < 2**32
