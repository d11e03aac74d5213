"""Checks that a finished history of operations on one key is linearizable, whoever wrote what.

The search may take exponential time, so it is for short histories, such as the simulation's.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

# The `client` of the deletion that ends a value's time to live.
EXPIRY = "expiry"


@dataclass(frozen=True)
class Operation:
    """One read or write, as its client saw it."""

    client: str
    writes: bool
    # What it wrote or read. None is the key's absence.
    value: bytes | None
    start: float
    # A write that was not confirmed has no end: it may take effect at any later time, or never.
    end: float = math.inf
    # When a written value expires. No read that starts from then on may return it.
    expires: float = math.inf


def expired_reads(history: Sequence[Operation]) -> list[Operation]:
    """Return the reads that returned a value although they started after it had expired."""
    deadlines = {op.value: op.expires for op in history if op.writes and op.value is not None}
    return [op for op in history if not op.writes and op.start >= deadlines.get(op.value or b"", math.inf)]


def is_linearizable(history: Sequence[Operation]) -> bool:
    """Return whether some order that real time allows explains every read, starting from an absent key.

    This is Wing and Gong's search, and it visits no state twice.
    """
    confirmed = sorted((op for op in history if op.end < math.inf), key=lambda op: op.start)
    unconfirmed = sorted((op for op in history if op.end == math.inf), key=lambda op: op.start)
    everything = (1 << len(confirmed)) - 1
    # Which confirmed operations are placed, which unconfirmed ones, and the key's value.
    start: tuple[int, int, bytes | None] = (0, 0, None)
    stack, seen = [start], {start}
    while stack:
        placed, used, value = stack.pop()
        if placed == everything:
            return True
        ready, horizon = _ready(confirmed, placed)
        # A read that fits now can lose nothing by going first.
        fitting = [
            index for index in ready if not confirmed[index].writes and confirmed[index].value == value
        ]
        for index in fitting[:1] or ready:
            op, now_used = confirmed[index], used
            if not op.writes and not fitting:
                # An unconfirmed write matters only just before a read that sees it.
                causes = (
                    n
                    for n, w in enumerate(unconfirmed)
                    if w.value == op.value and w.start <= horizon and not used >> n & 1
                )
                if (cause := next(causes, None)) is None:
                    continue
                now_used |= 1 << cause
            if (state := (placed | 1 << index, now_used, op.value)) not in seen:
                seen.add(state)
                stack.append(state)
    return False


def _ready(confirmed: list[Operation], placed: int) -> tuple[list[int], float]:
    """Return the operations that may be placed next, and the earliest end of any that is not placed."""
    ready, horizon = [], math.inf
    for index in range((~placed & placed + 1).bit_length() - 1, len(confirmed)):
        if confirmed[index].start > horizon:
            break
        if not placed >> index & 1:
            ready.append(index)
            horizon = min(horizon, confirmed[index].end)
    return ready, horizon


def miscounted(history: Sequence[Operation]) -> list[Operation]:
    """Return the operations on a counter whose results are impossible if each increment counts at most once.

    A write is an increment, and its value is the count that it returned.
    """

    def count(op: Operation) -> int:
        return int(op.value or 0)

    confirmed = sorted((op for op in history if op.end < math.inf), key=lambda op: op.end)
    if garbled := [op for op in confirmed if op.value is not None and not op.value.isdigit()]:
        return garbled
    increments = [op for op in confirmed if op.writes]
    wrong = []
    for op in confirmed:
        least = max((count(other) for other in confirmed if other.end < op.start), default=0) + op.writes
        # Every count up to this one comes from one increment that had started: it returned that, or nothing.
        known = [count(other) for other in increments if other.start <= op.end and count(other) <= count(op)]
        unknown = sum(other.end == math.inf and other.start <= op.end for other in history)
        if count(op) < least or len(set(known)) < len(known) or count(op) > len(known) + unknown:
            wrong.append(op)
    return wrong


def witness(history: Sequence[Operation]) -> list[Operation]:
    """Return a short counterexample from a history that is not linearizable.

    It ends with the first impossible read, after the few operations that led up to it.
    """
    reads = sorted((op for op in history if not op.writes), key=lambda op: op.end)
    writes = [op for op in history if op.writes]
    count = next(count for count in range(1, len(reads) + 1) if not is_linearizable(writes + reads[:count]))
    impossible = reads[count - 1]
    earlier = sorted((op for op in writes if op.start < impossible.end), key=lambda op: op.start)
    sources = [op for op in earlier if op.value == impossible.value][-1:]
    return [*sorted({*sources, *earlier[-4:], *reads[:count][-4:-1]}, key=lambda op: op.start), impossible]
