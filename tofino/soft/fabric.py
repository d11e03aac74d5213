"""Many switches in one process, joined by in-memory links and served by one C thread."""

from __future__ import annotations

import os
import struct
import threading
import time
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

from distcache.core.errors import SetupError
from distcache.tofino.soft import native
from distcache.tofino.soft.errors import BadArgumentError, SwitchDownError
from distcache.tofino.soft.events import Source
from distcache.tofino.soft.program import Program
from distcache.tofino.soft.recorders import DEFAULT_CAPACITY, Pattern, Recorder, Trace
from distcache.tofino.soft.switch import Switch

R = TypeVar("R", bound=Recorder)

_EMITTED = struct.Struct("=QIHH")  # struct emitted in runtime/fabric.h

# A packet thread uses its switches' sockets, so the garbage collector must not close them.
_running: set[Fabric] = set()


class Emitted(NamedTuple):
    """A frame that left a port to which nothing is attached."""

    switch: str
    port: int
    frame: bytes
    time: int


class Fabric:
    """A set of software switches and their links. It owns their sockets, and any thread may call it.

    On the wall clock, `start` runs the packet thread. In virtual time there is no thread:
    `Switch.inject` carries a frame as far as it can go at once, `advance` lets shaped queues
    drain, and `collect` returns what came out. `seed` fixes what the Random extern draws, and
    which frames an impaired port loses.
    """

    def __init__(self, virtual_time: bool = False, seed: int = 0) -> None:
        self.virtual_time = virtual_time
        self.switches: dict[str, Switch] = {}
        self._recorders: list[Recorder] = []
        self._runtime = native.runtime()
        self._lock = threading.RLock()
        self._handle = self._runtime.fabric_new(virtual_time, seed % 2**64)
        if not self._handle:
            raise SetupError(f"cannot create a fabric: {os.strerror(native.ffi.errno)}")

    def __enter__(self) -> Fabric:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def add_switch(self, name: str, program: Program, pipes: int = 4) -> Switch:
        """Add a switch with empty state and every port disabled. This is allowed after `start` too."""
        with self._lock:
            self._check_open()
            if name in self.switches:
                raise BadArgumentError(f"the fabric already has a switch named {name}")
            if pipes not in (2, 4):
                raise BadArgumentError(f"switch {name}: a chip has 2 or 4 pipes, not {pipes}")
            self.switches[name] = Switch(name, program, pipes, self._handle, self._lock, self.virtual_time)
            return self.switches[name]

    def link(self, a: Switch, a_port: int, b: Switch, b_port: int) -> None:
        """Cable two ports together. Frames pass once both are enabled."""
        with self._lock:
            self._check_open()
            for switch in (a, b):
                if self.switches.get(switch.name) is not switch:
                    raise BadArgumentError(f"switch {switch.name} belongs to another fabric")
            a.connect(a_port, b, b_port)

    def start(self) -> None:
        """Start the packet thread. In virtual time, or when it already runs, do nothing."""
        with self._lock:
            self._check_open()
            if self.virtual_time:
                return
            if error := self._runtime.fabric_start(self._handle):
                raise SetupError(f"cannot start the packet thread: {os.strerror(error)}")
            _running.add(self)

    def close(self) -> None:
        """Stop the thread, close the sockets and free every switch. Safe to repeat."""
        with self._lock:
            if self._handle is not None:
                for recorder in self._recorders:
                    recorder.close()
                self._runtime.fabric_free(self._handle)
                self._handle = None
                _running.discard(self)
                for switch in self.switches.values():
                    switch.release()

    @property
    def now(self) -> int:
        """Nanoseconds since the fabric was made, on the clock that its switches read."""
        with self._lock:
            self._check_open()
            return int(self._runtime.fabric_now(self._handle))

    @property
    def next_event(self) -> int | None:
        """When a shaped queue or a delay next releases a frame, or None if no frame waits."""
        with self._lock:
            self._check_open()
            due = int(self._runtime.fabric_next_event(self._handle))
            return None if due == 2**64 - 1 else due

    def advance(self, nanoseconds: int) -> None:
        """Move virtual time on, releasing each queued or delayed frame at its own moment."""
        with self._lock:
            self._check_open()
            if not self.virtual_time or not 0 <= nanoseconds < 2**63 - self.now:
                raise BadArgumentError("only a fabric in virtual time can be advanced, and only forward")
            self._runtime.fabric_advance(self._handle, nanoseconds)

    def collect(self) -> list[Emitted]:
        """Return the frames that have left unattached ports since the last call, in order.

        Up to 64 MiB are kept, and none while the packet thread runs; the rest count as `tx_dropped`.
        """
        with self._lock:
            self._check_open()
            size = native.ffi.new("size_t *")
            start = self._runtime.fabric_collect(self._handle, size)
            data = native.ffi.buffer(start, size[0])[:] if size[0] else b""
            names = list(self.switches) if data else []
        frames, offset = [], 0
        while offset < len(data):
            moment, switch, port, length = _EMITTED.unpack_from(data, offset)
            offset += _EMITTED.size + length
            frames.append(Emitted(names[switch], port, data[offset - length : offset], moment))
        return frames

    def capture(self, switch: Switch, port: int, capacity: int = DEFAULT_CAPACITY) -> Recorder:
        """Record what a port sends and receives, as the records of a pcap file, until the result is closed.

        Frames that an impairment of this port loses are left out. Up to `capacity` bytes wait to be taken.
        """
        with self._lock:
            epoch = 0 if self.virtual_time else time.time_ns() - self.now
            return self._own(Recorder(self._lock, lambda: switch.tap(port, epoch, capacity), capacity))

    def trace(self, patterns: Sequence[Pattern], capacity: int = DEFAULT_CAPACITY) -> Trace:
        """Record what the present switches do to the frames that match a pattern, until the result is closed.

        The first trace of a program compiles its instrumented build, while the switches forward on.
        """
        switches = list(self.switches.values())
        for switch in switches:
            switch.instrument()
        sources = [Source(one.name, one.program.layout, one.program.instrumented.sites) for one in switches]
        with self._lock:
            self._check_open()
            return self._own(Trace(self._lock, self._handle, patterns, sources, capacity))

    def _own(self, recorder: R) -> R:
        self._recorders = [*(other for other in self._recorders if not other.closed), recorder]
        return recorder

    def _check_open(self) -> None:
        if self._handle is None:
            raise SwitchDownError("the fabric is closed")
