"""The egress queues of a software switch: their shapers, their limits and their counters."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields
from typing import Literal

from distcache.tofino.soft.errors import BadArgumentError
from distcache.tofino.soft.ports import Ports

DEFAULT_QUEUE_LIMIT = 1024
_WHOLE_PORT = -1


@dataclass(frozen=True)
class Shaper:
    """A maximum rate. `burst` is in packets for "pps" and in bytes for "kbps"; one frame always fits."""

    rate: float
    unit: Literal["pps", "kbps"] = "pps"
    burst: int = 1


@dataclass(frozen=True)
class QueueCounters:
    """A queue's present depth, its greatest depth and its drops, in frames."""

    depth: int
    watermark: int
    dropped: int


class Queues(Ports):
    """The part of a `Switch` that operates its queues."""

    def shape_queue(self, port: int, qid: int, shaper: Shaper | None) -> None:
        """Limit the rate of one egress queue. None lifts the limit."""
        self._shape(port, self._queue(qid), shaper)

    def shape_port(self, port: int, shaper: Shaper | None) -> None:
        """Limit the rate of a port. Its queues then take turns."""
        self._shape(port, _WHOLE_PORT, shaper)

    def _shape(self, port: int, qid: int, shaper: Shaper | None) -> None:
        settings: tuple[bool, bool, float, float] = (False, False, 0, 0)
        if shaper is not None:
            if not (0 <= shaper.rate < math.inf and shaper.burst >= 0 and shaper.unit in ("pps", "kbps")):
                raise BadArgumentError(f"switch {self.name}: cannot shape port {port} to {shaper}")
            by_bytes = shaper.unit == "kbps"
            settings = (True, by_bytes, shaper.rate * (125 if by_bytes else 1), shaper.burst)
        self._device.check(self._device.call("queue_shape", self._port(port), qid, *settings))

    def limit_queue(self, port: int, qid: int, frames: int = DEFAULT_QUEUE_LIMIT) -> None:
        """Set how many frames may wait in a queue. Any more are dropped and counted."""
        if not 0 <= frames <= 1 << 20:
            raise BadArgumentError(f"switch {self.name}: a queue holds 0 to {1 << 20} frames, not {frames}")
        self._device.check(self._device.call("queue_limit", self._port(port), self._queue(qid), frames))

    def queue_counters(self, port: int, qid: int) -> QueueCounters:
        count = len(fields(QueueCounters))
        return QueueCounters(*self._device.read(count, "queue_counters", self._port(port), self._queue(qid)))

    def clear_queue_counters(self, port: int, qid: int) -> None:
        self._device.call("queue_clear_counters", self._port(port), self._queue(qid))

    def _queue(self, qid: int) -> int:
        if not 0 <= qid < self.chip.queues:
            raise BadArgumentError(f"a port of a {self.chip.name} has no queue {qid}")
        return qid
