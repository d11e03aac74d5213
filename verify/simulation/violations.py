"""Judges what the clients of a world have seen, and picks the few operations that show a violation."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from distcache.clients.workloads import values
from distcache.clients.workloads.checkers import linearizability
from distcache.clients.workloads.checkers.linearizability import Operation
from distcache.verify.simulation import allowances
from distcache.verify.simulation.world import COUNTER, World


class Event(NamedTuple):
    time: float
    text: str


class Violation(NamedTuple):
    summary: str
    # The faults and operations that lead up to it.
    events: Sequence[Event]

    def lines(self) -> list[str]:
        return [f"{time:9.4f} s  {text}" for time, text in sorted(self.events)]


def find(world: World, faults: Sequence[Event]) -> Violation | None:
    """Return a miscount, a wrong read or a crash, in that order, with the faults that came before it."""
    crash = Violation(world.cluster.crashes[0], faults) if world.cluster.crashes else None
    return _miscount(world, faults) or _wrong_read(world, faults) or crash


def _miscount(world: World, faults: Sequence[Event]) -> Violation | None:
    counts = allowances.before_loss(world.history[COUNTER], world.cluster.losses_of(COUNTER))
    if not (wrong := linearizability.miscounted(counts)):
        return None
    earlier = [op for op in counts if op.start < wrong[0].end and op is not wrong[0]][-6:]
    events = _leading_up_to(COUNTER, [*earlier, wrong[0]], faults)
    return Violation(f"{COUNTER.decode()} has miscounted", events)


def _wrong_read(world: World, faults: Sequence[Event]) -> Violation | None:
    for key, recorded in world.history.items():
        if key == COUNTER:
            continue
        operations = allowances.for_skew(recorded, world.clocks.skew)
        operations = allowances.for_losses(operations, world.cluster.losses_of(key))
        if not linearizability.is_linearizable(operations):
            events = _leading_up_to(key, linearizability.witness(operations), faults)
            return Violation(f"the history of {key.decode()} is not linearizable", events)
        if late := linearizability.expired_reads(operations):
            events = _leading_up_to(key, late[:1], faults)
            return Violation(f"{key.decode()} was read after it had expired", events)
    return None


def _leading_up_to(key: bytes, shown: Sequence[Operation], faults: Sequence[Event]) -> list[Event]:
    """Return the faults so far and these operations, of which the last is the impossible one."""
    return [
        *(fault for fault in faults if fault.time < shown[-1].end),
        *(Event(op.start, _describe(key, op) + "  <- cannot be" * (op is shown[-1])) for op in shown),
    ]


def _describe(key: bytes, op: Operation) -> str:
    action = "writes" if op.writes else "reads"
    end = "unconfirmed" if op.end == math.inf else f"until {op.end:.4f} s"
    return f"{op.client} {action} {values.describe(key, op.value)} at {key.decode()}, {end}"
