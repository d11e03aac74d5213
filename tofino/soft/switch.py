"""One software switch: its ports, queues, digests and life cycle.

Tables are in `tables.py`; registers, counters, meters and filters in `arrays.py`. Ports go by their
dev_port and objects by their full names in bfrt.json. Every method may be called from any thread
while packets flow. Refusals are the subclasses of `errors.SwitchError`.
"""

from __future__ import annotations

import contextlib
import math
import os
import select
import socket
import threading
import time
import weakref
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields
from typing import Any, Literal, TypeVar

from distcache.tofino.driver import Digest
from distcache.tofino.soft import native, sockets
from distcache.tofino.soft.arrays import Counter, Lpf, Meter, Register, RegisterParam, make_array
from distcache.tofino.soft.errors import BadArgumentError, SwitchDownError
from distcache.tofino.soft.program import Program
from distcache.tofino.soft.sockets import Address
from distcache.tofino.soft.tables import Table
from distcache.tofino.soft.tunnels import Tunnels

MAX_FRAME = 10_240
DEFAULT_QUEUE_LIMIT = 1024
MAX_LOSS_PPM = 1_000_000
MAX_DELAY_US = 10_000_000
_WHOLE_PORT = -1

T = TypeVar("T")


@dataclass(frozen=True)
class Shaper:
    """A maximum rate. `burst` is in packets for "pps" and in bytes for "kbps"; one frame always fits."""

    rate: float
    unit: Literal["pps", "kbps"] = "pps"
    burst: int = 1


@dataclass(frozen=True)
class Impairment:
    """The loss, in parts per million, and the delay of what a port sends (tx) and receives (rx)."""

    tx_loss_ppm: int = 0
    rx_loss_ppm: int = 0
    tx_delay_us: int = 0
    rx_delay_us: int = 0


@dataclass(frozen=True)
class PortCounters:
    """The frames and bytes that one port has received and sent."""

    rx_frames: int
    rx_bytes: int
    rx_dropped: int
    """Arrived while the port was down, too long, or lost to an impairment."""
    tx_frames: int
    tx_bytes: int
    tx_dropped: int
    """The port was down, an impairment lost the frame, or the socket or its host would not take it."""


@dataclass(frozen=True)
class QueueCounters:
    """A queue's present depth, its greatest depth and its drops, in frames."""

    depth: int
    watermark: int
    dropped: int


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


class Switch:
    """A software switch that runs one compiled program. `Fabric.add_switch` creates it."""

    def __init__(
        self, name: str, program: Program, pipes: int, fabric: Any, lock: threading.RLock, virtual_time: bool
    ) -> None:
        self.name = name
        self.program = program
        self.chip = program.chip
        self.pipes = pipes
        self.generation = 0
        """How many times the switch has been restarted."""
        self._fabric = fabric
        self._virtual_time = virtual_time
        self._sockets: dict[int, socket.socket] = {}
        self._peers: dict[int, tuple[Switch, int]] = {}
        self._recirculating = self.chip.recirculation_ports(pipes)
        self._attached = set(self._recirculating)
        self._listening = False
        self._impairments: dict[int, Impairment] = {}
        self._tunnels: Tunnels | None = None

        # The packet thread writes a byte to this pipe when the first digest is waiting.
        self._wakeup_read, self._wakeup_write = os.pipe()
        for end in (self._wakeup_read, self._wakeup_write):
            os.set_blocking(end, False)
            weakref.finalize(self, os.close, end).atexit = False

        layout = program.layout
        self._device = native.Device(name, lock, fabric, program, pipes, self._wakeup_write)
        self._objects: dict[str, Table | Register | Counter | Meter | Lpf | RegisterParam] = {
            **{table.name: Table(self._device, i, table) for i, table in enumerate(layout.tables)},
            **{array.name: make_array(self._device, i, array) for i, array in enumerate(layout.arrays)},
            **{param.name: RegisterParam(self._device, i, param) for i, param in enumerate(layout.params)},
        }
        for port in self._recirculating:
            self._device.call("port_recirculate", port)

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
            self._wake_waiter()

    def restart(self) -> None:
        """Restart with empty state, every port disabled, no shapers, impairments, peers or digest listener.

        Cables and sockets stay. A switch that runs is failed first.
        """
        with self._device.lock:
            self.fail()
            self._device.failed = self._listening = False
            for item in self._objects.values():
                item.reset()
            self._device.call("switch_power", True)
            self.generation += 1

    def release(self) -> None:
        """Close the switch's sockets. Only `Fabric.close` calls this, after it has freed the C side."""
        self._device.close()
        self._wake_waiter()
        for sock in self._sockets.values():
            sock.close()
        if self._tunnels is not None:
            self._tunnels.release()

    def counters(self) -> SwitchCounters:
        return SwitchCounters(*self._device.read(len(fields(SwitchCounters)), "switch_counters"))

    # Cabling

    def connect(self, port: int, other: Switch, other_port: int) -> None:
        """Link a port to a port of another switch. Only `Fabric.link` calls this."""
        if other is self and port == other_port:
            raise BadArgumentError(f"switch {self.name}: port {port} cannot be linked to itself")
        self._check_free(port)
        other._check_free(other_port)
        self._device.call_even_if_failed("port_link", port, other._device.handle, other_port)
        self._attached.add(port)
        other._attached.add(other_port)
        self._peers[port], other._peers[other_port] = (other, other_port), (self, port)

    def attach_udp(
        self, port: int, bind: Address, host_address: str, gateway: Address, peer: Address | None = None
    ) -> Address:
        """Let ordinary UDP sockets be the host on a port. Returns the address bound; port 0 picks one.

        A datagram from real port P enters as a frame from `host_address`:P to `gateway`. The payload of a
        UDP frame that leaves goes to `peer`, or else to whoever last sent from its destination port.
        Raises SetupError if `bind` is in use.
        """
        host = sockets.ipv4(host_address)
        target = (sockets.ipv4(gateway[0]), sockets.udp_port(gateway[1]))
        fixed = (sockets.resolve(peer[0]), sockets.udp_port(peer[1])) if peer else (0, 0)
        with self._device.lock:
            self._check_attachable(port)
            sock = sockets.open_udp(bind)
            self._attach(port, sock, "port_attach_udp", host, *target, *fixed)
            address, number = sock.getsockname()
            return address, number

    def add_udp_alias(self, port: int, host_address: str, peer: Address) -> None:
        """Give the host on a port of `attach_udp` a further address, for the socket at `peer` alone."""
        alias = (sockets.ipv4(host_address), sockets.resolve(peer[0]), sockets.udp_port(peer[1]))
        if self._device.call_even_if_failed("port_add_udp_alias", self._port(port), *alias):
            raise BadArgumentError(f"port {port} has no UDP host, or that has no room for another address")

    def admit_udp(self, port: int, sender: Address) -> None:
        """Have a port of `attach_udp` take datagrams only from this socket and others so admitted."""
        source = (sockets.resolve(sender[0]), sockets.udp_port(sender[1]))
        if self._device.call_even_if_failed("port_admit_udp", self._port(port), *source):
            raise BadArgumentError(f"port {port} has no UDP host")

    def open_tunnels(self, bind: Address, key: bytes, threads: int = 1) -> Address:
        """Open the one UDP endpoint of all tunnel ports. Returns the address bound; port 0 picks one.

        `key` is what `tunnel_keys.load` returns. The endpoint's threads run once the fabric is started, and
        it is silent until `tunnels` has given it an id. Raises SetupError if `bind` is in use.
        """
        with self._device.lock:
            self._check_has_sockets()
            if self._tunnels is not None:
                raise BadArgumentError(f"switch {self.name}: its tunnels are open already")
            self._tunnels = Tunnels(self._device, self._check_unattached, bind, key, threads)
            return self._tunnels.address

    @property
    def has_tunnels(self) -> bool:
        return self._tunnels is not None

    @property
    def tunnels(self) -> Tunnels:
        if self._tunnels is None:
            raise BadArgumentError(f"switch {self.name} was started without a tunnel endpoint")
        return self._tunnels

    def attach_veth(self, port: int, ifname: str) -> None:
        """Exchange raw frames with a network interface. Needs Linux and CAP_NET_RAW."""
        with self._device.lock:
            self._check_attachable(port)
            self._attach(port, sockets.open_raw(ifname), "port_attach_raw")

    def move_veth(self, port: int, ifname: str) -> None:
        """Give a port of `attach_veth` another interface, while the switch runs."""
        with self._device.lock:
            if port not in self._sockets or self._sockets[port].type != socket.SOCK_RAW:
                raise BadArgumentError(f"port {port} is not attached to an interface")
            sockets.move_raw(self._sockets[port], ifname)

    def detach(self, port: int) -> None:
        """Free a port of its socket, its interface or its link. A link is removed at both ends."""
        with self._device.lock:
            if self._port(port) not in self._attached or port in self._recirculating:
                raise BadArgumentError(f"switch {self.name}: nothing is attached to port {port}")
            self._device.call_even_if_failed("port_detach", port)
            self._attached.remove(port)
            if (sock := self._sockets.pop(port, None)) is not None:
                sock.close()
        if (peer := self._peers.pop(port, None)) is not None:
            other, other_port = peer
            del other._peers[other_port]
            other.detach(other_port)

    def _attach(self, port: int, sock: socket.socket, function: str, *arguments: int) -> None:
        try:
            self._device.check(self._device.call_even_if_failed(function, port, sock.fileno(), *arguments))
        except BaseException:
            sock.close()
            raise
        self._sockets[port] = sock
        self._attached.add(port)

    def set_link(self, port: int, up: bool) -> None:
        """Plug or pull the cable. Both ends of an in-memory link see it."""
        self._device.call_even_if_failed("port_set_cable", self._port(port), up)

    # Ports

    def enable_port(self, port: int, enabled: bool = True) -> None:
        """Only an enabled port passes traffic. Recirculation ports need no enabling."""
        self._device.call("port_enable", self._port(port), enabled)

    def port_up(self, port: int) -> bool:
        """Say whether the port is enabled and plugged in, and a link's far end is enabled and powered."""
        return bool(self._device.call("port_is_up", self._port(port)))

    def port_counters(self, port: int) -> PortCounters:
        return PortCounters(*self._device.read(len(fields(PortCounters)), "port_counters", self._port(port)))

    def clear_port_counters(self, port: int) -> None:
        self._device.call("port_clear_counters", self._port(port))

    def impair(self, port: int, impairment: Impairment) -> None:
        """Make a port lose and delay frames, with its link up. `Impairment()` heals it.

        A new delay applies to the frames that already wait too, so healing sends them at once, in order.
        """
        for name, value in asdict(impairment).items():
            most = MAX_LOSS_PPM if name.endswith("ppm") else MAX_DELAY_US
            if not isinstance(value, int) or not 0 <= value <= most:
                raise BadArgumentError(f"switch {self.name}: {name} goes from 0 to {most}, not {value!r}")
        sent = (True, impairment.tx_loss_ppm, impairment.tx_delay_us)
        received = (False, impairment.rx_loss_ppm, impairment.rx_delay_us)
        with self._device.lock:
            for direction in (sent, received):
                self._device.check(self._device.call("port_impair", self._port(port), *direction))
            self._impairments[port] = impairment

    def impairment(self, port: int) -> Impairment:
        return self._impairments.get(self._port(port), Impairment())

    def impaired_ports(self) -> list[int]:
        with self._device.lock:
            return sorted(port for port, given in self._impairments.items() if given != Impairment())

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

    # Queues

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

    # Digests

    def listen_digests(self, listening: bool = True) -> None:
        """Start or stop keeping digests, which are otherwise lost. Stopping also wakes `wait_digests`."""
        with self._device.lock:
            self._device.call("digests_listen", listening)
            self._listening = listening
            self._wake_waiter()

    def wait_digests(self, timeout: float | None = 0) -> list[Digest]:
        """Return the pending digests, blocking up to `timeout` seconds (None: for ever) for the first.

        Returns nothing at once while no one listens. Raises SwitchDownError as soon as the switch fails.
        Meant for one thread at a time.
        """
        deadline = None if timeout is None else time.monotonic() + timeout
        generation = self.generation
        while True:
            with self._device.lock:
                if generation != self.generation:
                    raise SwitchDownError(f"switch {self.name} was restarted")
                with contextlib.suppress(BlockingIOError):
                    os.read(self._wakeup_read, 4096)
                records = self._device.take_digests()
                listening = self._listening
            left = None if deadline is None else deadline - time.monotonic()
            if records or not listening or (left is not None and left <= 0):
                return [self._digest(record) for record in records]
            poll = select.poll()
            poll.register(self._wakeup_read, select.POLLIN)
            poll.poll(None if left is None else left * 1000)

    def _digest(self, record: bytes) -> Digest:
        layout = self.program.layout.digests[record[0]]
        values, offset = {}, 1
        for field in layout.fields:
            end = offset + (field.width + 7) // 8
            values[field.name] = int.from_bytes(record[offset:end], "big")
            offset = end
        return Digest(layout.name, values)

    def _wake_waiter(self) -> None:
        with contextlib.suppress(BlockingIOError):
            os.write(self._wakeup_write, b"!")

    # Checks

    def _port(self, port: int) -> int:
        if not self.chip.is_port(port, self.pipes):
            raise BadArgumentError(f"switch {self.name} has {self.pipes} pipes and no dev_port {port}")
        return port

    def _queue(self, qid: int) -> int:
        if not 0 <= qid < self.chip.queues:
            raise BadArgumentError(f"a port of a {self.chip.name} has no queue {qid}")
        return qid

    def _check_free(self, port: int) -> None:
        self._check_unattached(port)
        if self._tunnels is not None and self._tunnels.uses(port):
            raise BadArgumentError(f"switch {self.name}: port {port} is a tunnel port")

    def _check_unattached(self, port: int) -> None:
        if self._port(port) in self._attached:
            use = "recirculates" if port in self._recirculating else "is already attached"
            raise BadArgumentError(f"switch {self.name}: port {port} {use}")

    def _check_attachable(self, port: int) -> None:
        self._check_has_sockets()
        self._check_free(port)

    def _check_has_sockets(self) -> None:
        if self._virtual_time:
            raise BadArgumentError("a fabric in virtual time has no sockets: use inject and collect")
