"""Takes out of a key's history what skewed clocks and lost data excuse. The rest must be linearizable."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from distcache.clients.workloads.checkers.linearizability import EXPIRY, Operation


def for_skew(history: Sequence[Operation], skew: float) -> list[Operation]:
    """Allow a value to be there or not while the clocks disagree on whether it has expired.

    A store may be early or late by the skew. The deadline on a cached copy passes through two more clocks.
    """
    if not skew:
        return list(history)
    deadlines = {op.value: op.expires for op in history if op.writes and op.expires < math.inf}

    def is_excused(op: Operation) -> bool:
        deadline = deadlines.get(op.value, math.inf)
        return not op.writes and op.end >= deadline - skew and op.start < deadline + 3 * skew

    return [
        replace(op, start=op.start - skew)
        if op.client == EXPIRY
        else replace(op, expires=op.expires + 3 * skew)
        for op in history
        if not is_excused(op)
    ]


def for_losses(history: Sequence[Operation], losses: Sequence[float]) -> list[Operation]:
    """Allow for the times at which the key's store lost data.

    Until the next write, a read may return any earlier value or none. The store has also forgotten which
    writes it has applied, so a duplicate of an earlier one may take effect once more.
    """
    kept = list(history)
    for loss in losses:
        writes = [op for op in history if op.writes]
        rewritten = min((op.end for op in writes if op.start > loss), default=math.inf)
        earlier = [op for op in writes if op.start <= loss]
        values = {None, *(op.value for op in earlier)}
        kept = [
            op for op in kept if op.writes or op.end < loss or op.start > rewritten or op.value not in values
        ]
        kept += [replace(op, start=loss, end=math.inf) for op in earlier]
    return kept


def before_loss(history: Sequence[Operation], losses: Sequence[float]) -> list[Operation]:
    """Cut a counter's history off at its first loss, after which no count is known to be right."""
    loss = min(losses, default=math.inf)
    return [
        op if op.end < loss else replace(op, end=math.inf) for op in history if op.end < loss or op.writes
    ]
