"""One software switch: its program's objects, its life cycle, and the frames that a caller injects.

Its other parts are in `ports.py`, `cabling.py`, `queues.py` and `digests.py`. Objects go by their full names
in bfrt.json. Every method may be called from any thread while packets flow. Refusals are the subclasses of
`errors.SwitchError`.
"""

from __future__ import annotations

import threading
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, TypeVar

from distcache.tofino.driver import Digest
from distcache.tofino.soft import native
from distcache.tofino.soft.arrays import Counter, Lpf, Meter, Register, RegisterParam, make_array
from distcache.tofino.soft.cabling import Cabling
from distcache.tofino.soft.digests import Digests, Wakeup
from distcache.tofino.soft.errors import BadArgumentError
from distcache.tofino.soft.program import Program
from distcache.tofino.soft.queues import Queues
from distcache.tofino.soft.tables import Table

T = TypeVar("T")


@dataclass(frozen=True)
class SwitchCounters:
    """A switch's dropped frames by cause, and its digests."""

    parser_errors: int
    """Dropped by a parser, in a program that does not read parser_err."""
    program_drops: int
    """Dropped through drop_ctl."""
    no_egress_port: int
    """ucast_egress_port was never set, or names no port."""
    too_long: int
    loops: int
    """Dropped after 64 passes through pipelines."""
    digests: int
    digests_lost: int


class Switch(Cabling, Queues):
    """A software switch that runs one compiled program. `Fabric.add_switch` creates it."""

    def __init__(
        self, name: str, program: Program, pipes: int, fabric: Any, lock: threading.RLock, virtual_time: bool
    ) -> None:
        wakeup, layout = Wakeup(), program.layout
        device = native.Device(name, lock, fabric, program, pipes, wakeup.write_end)
        super().__init__(device, program.chip, virtual_time)
        self.program = program
        self.generation = 0
        """How many times the switch has been restarted."""
        self._digests = Digests(device, layout.digests, wakeup)
        self._fabric = fabric
        self._objects: dict[str, Table | Register | Counter | Meter | Lpf | RegisterParam] = {
            **{table.name: Table(self._device, i, table) for i, table in enumerate(layout.tables)},
            **{array.name: make_array(self._device, i, array) for i, array in enumerate(layout.arrays)},
            **{param.name: RegisterParam(self._device, i, param) for i, param in enumerate(layout.params)},
        }

    # The program's objects. They stay usable across a restart.

    def table(self, name: str) -> Table:
        """A match-action table, or a parser's $PORT_METADATA."""
        return self._object(name, Table)

    def register(self, name: str) -> Register:
        return self._object(name, Register)

    def register_param(self, name: str) -> RegisterParam:
        return self._object(name, RegisterParam)

    def counter(self, name: str) -> Counter:
        return self._object(name, Counter)

    def meter(self, name: str) -> Meter:
        return self._object(name, Meter)

    def lpf(self, name: str) -> Lpf:
        return self._object(name, Lpf)

    def _object(self, name: str, kind: type[T]) -> T:
        found = self._objects.get(name)
        if not isinstance(found, kind):
            raise BadArgumentError(f"program {self.program.name} has no {kind.__name__} named {name}")
        return found

    def listen_digests(self, listening: bool = True) -> None:
        """Start or stop keeping digests, which are otherwise lost. Stopping also wakes `wait_digests`."""
        self._digests.listen(listening)

    def wait_digests(self, timeout: float | None = 0) -> list[Digest]:
        """Return the pending digests, blocking up to `timeout` seconds (None: for ever) for the first.

        Returns nothing at once while no one listens. Raises SwitchDownError as soon as the switch fails.
        Meant for one thread at a time.
        """
        return self._digests.wait(timeout)

    # Life cycle

    @property
    def failed(self) -> bool:
        """True from `fail` to `restart`, and once the fabric is closed."""
        return self._device.failed

    @property
    def now(self) -> int:
        """The fabric's time in nanoseconds, of which P4 sees the low 48 bits."""
        with self._device.lock:
            self._device.check_up()
            return int(native.runtime().fabric_now(self._fabric))

    def fail(self) -> None:
        """Cut the power: links go down, queued frames are lost, control calls raise SwitchDownError."""
        with self._device.lock:
            self._device.call_even_if_failed("switch_power", False)
            self._device.failed = True
            self._impairments.clear()
            if self._tunnels is not None:
                self._tunnels.forget()
            self._digests.reset()

    def restart(self) -> None:
        """Restart with empty state, every port disabled, no shapers, impairments, peers or digest listener.

        Cables and sockets stay. A switch that runs is failed first.
        """
        with self._device.lock:
            self.fail()
            self._device.failed = False
            for item in self._objects.values():
                item.reset()
            self._device.call("switch_power", True)
            self.generation += 1

    def release(self) -> None:
        """Close the switch's sockets. Only `Fabric.close` calls this, after it has freed the C side."""
        self._device.close()
        self._digests.reset()
        self._close_sockets()

    def counters(self) -> SwitchCounters:
        return SwitchCounters(*self._device.read(len(fields(SwitchCounters)), "switch_counters"))

    # Frames

    def inject(self, port: int, frame: bytes) -> None:
        """Receive one frame, without FCS, and carry it through the fabric before returning."""
        self.inject_many(port, [frame])

    def inject_many(self, port: int, frames: Sequence[bytes], times: int = 1) -> None:
        """Inject many frames in one call, and repeat the whole sequence `times` times."""
        joined, lengths = b"".join(frames), native.ffi.new("size_t[]", [len(frame) for frame in frames])
        for _ in range(times):
            self._device.call_even_if_failed("port_inject", self._port(port), joined, lengths, len(frames))

    def play(self, times: Sequence[int], ports: Sequence[int], frames: Sequence[bytes]) -> None:
        """In virtual time: advance the fabric to each frame's time, if that is later, and inject it."""
        if not self._virtual_time or not len(times) == len(ports) == len(frames):
            raise BadArgumentError("playing needs virtual time, and a time and a port for each frame")
        for port in set(ports):
            self._port(port)
        lengths = list(map(len, frames))
        self._device.call_even_if_failed("fabric_play", times, ports, b"".join(frames), lengths, len(frames))

    # Recording

    def instrument(self) -> None:
        """Load the program's instrumented build, for traced frames. Only `Fabric.trace` calls this."""
        self._device.instrument(self.program.instrumented.library)

    def tap(self, port: int, epoch: int, capacity: int) -> Any:
        """Return the C side of a new capture. Only `Fabric.capture` calls this."""
        return self._device.call_even_if_failed("capture_new", self._port(port), epoch, capacity)
