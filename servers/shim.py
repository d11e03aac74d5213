"""The shim without I/O: datagrams, calls, store outcomes and the time go in; an Outbox comes out."""

from __future__ import annotations

import itertools
from typing import NamedTuple

from distcache.core import wire
from distcache.core.keys import digest_of, server_bucket
from distcache.core.messages import CacheId, Holding, RefusedError, ShimConfig, Stage, check_successor
from distcache.core.wire import Op, Packet, Status
from distcache.servers.coherence import Coherence, Outbox
from distcache.servers.store import Command, Fill, Outcome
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
_REQUESTS = frozenset((Op.GET, Op.SET, Op.DELETE))


class Doubt(NamedTuple):
    number: int
    since: float


class Shim:
    def __init__(self, name: str) -> None:
        self.name = name
        self.out = Outbox()
        self.config: ShimConfig | None = None
        self.coherence = Coherence(self.out)
        self.usage = Usage()
        self.owned: frozenset[int] = frozenset()
        # Caches that may hold copies unknown to us, until their agents have swept them.
        self.unswept: dict[CacheId, Doubt] = {}
        self.store_connections = 0
        self._doubts = itertools.count()
        self._caches: list[CacheId] = []
        self._served: frozenset[int] = frozenset()
        self._uncached: frozenset[int] = frozenset()
        self._store_problem = "the store is not connected yet"
        self._at_store = 0
        self._recent: dict[bytes, bytes] = {}
        self._older: dict[bytes, bytes] = {}

    def counters(self) -> dict[str, int]:
        return {**self.out.counters, "held": len(self.coherence.held)}

    def check(self, config: ShimConfig) -> None:
        check_successor(config, self.config)
        if config.name != self.name:
            raise RefusedError(
                f"this is the shim of {self.name}, not of {config.name}; check the `shim` addresses"
            )

    def configure(self, config: ShimConfig, now: float) -> None:
        first, self.config = self.config is None, config
        self.coherence.leaf = config.leaf
        self.coherence.shun(())
        self.owned = self._served = frozenset(config.buckets)
        if config.handover is None:
            self._uncached = frozenset()
        elif config.handover.stage == Stage.SEALED:
            self._served = self.owned.difference(*(heir.buckets for heir in config.handover.heirs))
        before, self._caches = self._caches, [peer.id for peer in config.caches]
        # The controller leaves a cache out only once no client leaf chooses it, or it is empty.
        for cache in before:
            if cache not in self._caches:
                self.unswept.pop(cache, None)
                self.coherence.forget(cache)
        # Only an earlier run of this shim can have filled a slot that this run does not know of.
        if first:
            self._doubt(now)

    def hold(self, cache: CacheId, width: int, holdings: list[Holding]) -> list[Holding]:
        """Returns the holdings that the agent has to evict again."""
        if cache not in self._caches:
            raise RefusedError(f"the shim of {self.name} does not count this switch as in service")
        if not 0 <= width <= wire.MAX_WIDTH or not all(map(_is_sound, holdings)):
            raise RefusedError("a width, digest or tenancy does not fit a coherence packet")
        if cache in self.unswept or self._store_problem:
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
                self.coherence.hold(cache, width, holding, key)
        return declined

    def release(self, cache: CacheId, holdings: list[Holding]) -> None:
        for holding in holdings:
            self.coherence.release(cache, holding)

    def uncache(self, buckets: frozenset[int]) -> bool:
        """Takes these buckets' keys out of the switches, and keeps them out. True once all are."""
        self._uncached = buckets
        held = [copies for digest, copies in self.coherence.held.items() if server_bucket(digest) in buckets]
        for copies in held:
            self.coherence.dismiss(copies, copies.holders)
        return not held and not self.unswept

    def swept(self, cache: CacheId, doubt: Doubt) -> None:
        if self.unswept.get(cache) == doubt:
            del self.unswept[cache]

    def store_connected(self) -> None:
        self._store_problem = ""
        self.store_connections += 1

    def store_lost(self, reason: str, now: float) -> None:
        """It may come back with other data, so no switch may keep what it held."""
        was_connected = not self._store_problem
        self._store_problem = reason
        if was_connected:
            self.coherence.abandon(reason)
            self._doubt(now)

    def take_commands(self) -> list[Command]:
        """The store owes `stored` one outcome for each."""
        commands, self.out.commands = self.out.commands, []
        self._at_store += len(commands)
        return commands

    def stored(self, command: Command, outcome: Outcome, now: float) -> None:
        self._at_store -= 1
        if isinstance(command, Fill):
            self.coherence.filled(command, outcome, now)
        elif len(outcome.value) > wire.MAX_PAYLOAD:
            reason = f"the stored value has {len(outcome.value)} bytes and a reply holds {wire.MAX_PAYLOAD}"
            self.out.refuse(command, Status.STORE_ERROR, reason)
        else:
            self.out.datagrams.append(wire.reply(command, *outcome))

    def receive(self, datagram: bytes, now: float) -> None:
        try:
            packet = wire.decode(datagram)
            if packet.op == Op.ACK:
                self.coherence.acknowledged(packet)
            elif packet.op >= Op.REPLY or digest_of(packet.key) != packet.digest:
                raise wire.MalformedError("not a request for the key that it carries")
            else:
                self._serve(packet, now)
        except wire.MalformedError:
            self.out.counters["malformed"] += 1

    def _serve(self, request: Packet, now: float) -> None:
        out = self.out
        reading = request.op == Op.GET
        if request.op not in _REQUESTS:
            return out.refuse(
                request, Status.INVALID, f"this shim does not know operation {request.op}; upgrade it"
            )
        if objection := wire.objection(request.key, request.value):
            return out.refuse(request, Status.INVALID, objection)
        if bar := self._bar_to_reads() if reading else self.bar_to_writes(now):
            return out.refuse(request, Status.RETRY, f"{self.name}: {bar}")
        if server_bucket(request.digest) not in self._served:
            return out.refuse(request, Status.RETRY, f"{self.name}: the key is moving between servers")
        if self._backlog() >= MAX_COMMANDS:
            return out.shed(request, f"{self.name}: the store is overloaded")

        out.counters["reads" if reading else "writes"] += 1
        self.usage.note(request.digest, reading)
        copies = self.coherence.held.get(request.digest)
        if copies is not None and copies.key is None:
            self.coherence.learn_key(copies, request.key)
        if reading:
            self._remember(request)
        if reading or copies is None:
            return out.commands.append(request)
        return self.coherence.write(copies, request, now)

    def _backlog(self) -> int:
        return self._at_store + len(self.out.commands)

    def _remember(self, request: Packet) -> None:
        self._recent[request.digest] = request.key
        if len(self._recent) >= RECENT_KEYS:
            self._older, self._recent = self._recent, {}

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


def _is_sound(holding: Holding) -> bool:
    return len(holding.digest) == 16 and 0 < holding.tenancy < 2**32
