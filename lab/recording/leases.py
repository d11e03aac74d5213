"""Keeps the recordings in the process of a lab's switches, each for as long as its reader is alive."""

from __future__ import annotations

import asyncio
import json
import secrets

from distcache.core.protocol.messages import FramePattern, Recorded, RefusedError
from distcache.tofino.soft import Fabric, Switch
from distcache.tofino.soft.recorders import Pattern, Recorder, Trace

LEASE_SECONDS = 5.0
MAX_RECORDINGS = 16
MAX_PATTERNS = 16
# Less than a capture has, since this process decodes a trace's events itself.
TRACE_BYTES = 2 << 20


class Leases:
    """The recordings of one fabric, by number. One that is not renewed within the lease is stopped."""

    def __init__(self, fabric: Fabric, seconds: float = LEASE_SECONDS) -> None:
        self._fabric = fabric
        self._seconds = seconds
        self._recorders: dict[int, Recorder] = {}
        self._timers: dict[int, asyncio.TimerHandle] = {}

    def capture(self, switch: Switch, port: int) -> int:
        return self._lease(self._fabric.capture(switch, port))

    async def trace(self, patterns: list[FramePattern]) -> int:
        if len(patterns) > MAX_PATTERNS:
            raise RefusedError(f"a trace takes at most {MAX_PATTERNS} patterns")
        wanted = [Pattern(pattern.value, pattern.mask) for pattern in patterns]
        return self._lease(await asyncio.to_thread(self._fabric.trace, wanted, TRACE_BYTES))

    def read(self, number: int) -> Recorded:
        self.renew(number)
        recorder = self._recorders[number]
        if isinstance(recorder, Trace):
            data = json.dumps([event.to_json() for event in recorder.events()]).encode()
        else:
            data = recorder.take()
        return Recorded(data, recorder.dropped)

    def renew(self, number: int) -> None:
        if number not in self._recorders:
            raise RefusedError(
                f"the recording has ended: this command was silent for {self._seconds:g} s, "
                "or the lab's switches have restarted"
            )
        if number in self._timers:
            self._timers[number].cancel()
        self._timers[number] = asyncio.get_running_loop().call_later(self._seconds, self.stop, number)

    def stop(self, number: int) -> None:
        if number in self._recorders:
            self._timers.pop(number).cancel()
            self._recorders.pop(number).close()

    def _lease(self, recorder: Recorder) -> int:
        if len(self._recorders) == MAX_RECORDINGS:
            recorder.close()
            raise RefusedError(f"the lab already has {MAX_RECORDINGS} captures and traces; end one")
        number = secrets.randbits(63)
        self._recorders[number] = recorder
        self.renew(number)
        return number
