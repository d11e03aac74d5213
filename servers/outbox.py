"""The output of the shim's logic: datagrams to send, commands for the store, and agents to call."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field

from distcache.core.protocol import wire
from distcache.core.protocol.messages import CacheId
from distcache.core.protocol.wire import Packet, Status
from distcache.servers.stores.base import Command


@dataclass
class Outbox:
    """Whoever runs the shim empties the lists and the set."""

    datagrams: list[bytes] = field(default_factory=list)
    commands: list[Command] = field(default_factory=list)
    # INTERRUPT requests, for which the store has a connection of its own.
    interrupts: list[Packet] = field(default_factory=list)
    # Keys that scripts have written without declaring them.
    written: list[bytes] = field(default_factory=list)
    # Caches whose agent has to be called.
    calls: set[CacheId] = field(default_factory=set)
    counters: Counter[str] = field(default_factory=Counter)

    def answer(self, request: Packet, value: bytes | None) -> None:
        """Reply with a value from the shim's own memory, or with GONE if that no longer has it."""
        self.datagrams.append(wire.reply(request, Status.GONE if value is None else Status.OK, value or b""))

    def refuse(self, request: Packet, status: Status, reason: str) -> None:
        self.counters["refused"] += 1
        self.datagrams.append(wire.reply(request, status, reason.encode()))

    def shed(self, request: Packet, reason: str) -> None:
        """Refuse a request because of overload."""
        self.counters["shed_requests"] += 1
        self.refuse(request, Status.RETRY, reason)
