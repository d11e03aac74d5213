"""The shim without I/O: datagrams, calls, store outcomes and the time go in; an Outbox comes out."""

from __future__ import annotations

import itertools

from distcache.core import wire
from distcache.core.keys import digest_of
from distcache.core.messages import CacheId, Health, Holding, RefusedError, ShimConfig, check_epoch
from distcache.core.wire import Op, Packet, Status
from distcache.servers.coherence import Coherence, Outbox
from distcache.servers.store import Command, Fill, Outcome

MAX_COMMANDS = 4096
# Keys seen lately, in two generations of this size, so that a new holder is filled at once.
RECENT_KEYS = 2048
_REQUESTS = frozenset((Op.GET, Op.SET, Op.DELETE))


class Shim:
    def __init__(self, name: str) -> None:
        self.name = name
        self.out = Outbox()
        self.config: ShimConfig | None = None
        self.coherence = Coherence(self.out)
        # Caches that may hold copies unknown to us, each with the number of the sweep that ends the doubt.
        self.unswept: dict[CacheId, int] = {}
        self._sweeps = itertools.count()
        self._caches: set[CacheId] = set()
        self._store_problem = "the store is not connected yet"
        self._at_store = 0
        self._recent: dict[bytes, bytes] = {}
        self._older: dict[bytes, bytes] = {}

    def health(self) -> Health:
        return Health(self.config.epoch if self.config else 0, self._bar_to_writes())

    def counters(self) -> dict[str, int]:
        return {**self.out.counters, "held": len(self.coherence.held)}

    def configure(self, config: ShimConfig) -> None:
        check_epoch(config.epoch, self.health().epoch)
        if config.name != self.name:
            raise RefusedError(
                f"this is the shim of {self.name}, not of {config.name}; check the `shim` addresses"
            )
        self.config = config
        self.coherence.leaf = config.leaf
        before, self._caches = self._caches, {peer.id for peer in config.caches}
        for cache in before - self._caches:
            self.unswept.pop(cache, None)
            self.release(cache, self.coherence.holdings(cache))
        self._doubt(self._caches - before)

    def hold(self, cache: CacheId, width: int, holdings: list[Holding]) -> list[Holding]:
        """Returns the holdings that the agent has to evict again."""
        if self.config is None:
            raise RefusedError(f"the shim of {self.name} has no configuration yet")
        if cache not in self._caches or cache in self.unswept or self._store_problem:
            return holdings
        for holding in holdings:
            key = self._recent.get(holding.digest, self._older.get(holding.digest))
            self.coherence.hold(cache, width, holding, key)
        return []

    def release(self, cache: CacheId, holdings: list[Holding]) -> None:
        for holding in holdings:
            self.coherence.release(cache, holding)

    def swept(self, cache: CacheId, sweep: int) -> None:
        if self.unswept.get(cache) == sweep:
            del self.unswept[cache]

    def store_connected(self) -> None:
        self._store_problem = ""

    def store_lost(self, reason: str) -> None:
        """It may come back with other data, so no switch may keep what it held."""
        was_connected = not self._store_problem
        self._store_problem = reason
        if was_connected:
            self.coherence.abandon(reason)
            self._doubt(self._caches)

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
        if bar := self._store_problem if reading else self._bar_to_writes():
            return out.refuse(request, Status.RETRY, f"{self.name}: {bar}")
        if self._at_store + len(out.commands) >= MAX_COMMANDS:
            return out.refuse(request, Status.RETRY, f"{self.name}: the store is overloaded")

        out.counters["reads" if reading else "writes"] += 1
        copies = self.coherence.held.get(request.digest)
        if copies is not None and copies.key is None:
            self.coherence.learn_key(copies, request.key)
        if reading:
            self._remember(request)
        if reading or copies is None:
            return out.commands.append(request)
        return self.coherence.write(copies, request, now)

    def _remember(self, request: Packet) -> None:
        self._recent[request.digest] = request.key
        if len(self._recent) >= RECENT_KEYS:
            self._older, self._recent = self._recent, {}

    def _doubt(self, caches: set[CacheId]) -> None:
        self.unswept.update(dict.fromkeys(caches, next(self._sweeps)))
        self.out.calls |= caches

    def _bar_to_writes(self) -> str:
        if self._store_problem:
            return self._store_problem
        if self.config is None:
            return "waiting for the controller"
        if self.unswept:
            agents = ", ".join(peer.agent for peer in self.config.caches if peer.id in self.unswept)
            return f"waiting for the agents at {agents} to drop this server's keys"
        return ""
