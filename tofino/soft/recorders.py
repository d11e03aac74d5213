"""Records the frames of a port, or what the switches do to chosen frames, while traffic flows."""

from __future__ import annotations

import mmap
import struct
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from distcache.core.errors import SetupError
from distcache.tofino.soft import native
from distcache.tofino.soft.errors import BadArgumentError, SwitchDownError
from distcache.tofino.soft.events import Event, Source, decode_events

DEFAULT_CAPACITY = 8 << 20
PATTERN_BYTES = 128  # as in runtime/fabric.h

PCAP_HEADER = struct.pack("<IHHiIII", 0xA1B23C4D, 2, 4, 0, 0, 65535, 1)
"""What a capture's records must follow in a file: pcap with nanoseconds, of Ethernet."""
_PCAP_RECORD = struct.Struct("<8xI4x")


class Pattern(NamedTuple):
    """Matches the frames that begin like `value`, in the bits that are set in `mask`."""

    value: bytes
    mask: bytes


class Recorder:
    """A bounded buffer that the packet path fills until `close`. `Fabric.capture` returns one."""

    def __init__(self, lock: threading.RLock, create: Callable[[], Any], capacity: int) -> None:
        if not 0 < capacity <= 1 << 30:
            raise BadArgumentError(f"a recorder holds 1 to {1 << 30} bytes, not {capacity}")
        self.dropped = 0
        """How many records had found the buffer full, at the last `take`."""
        self._lock = lock
        self._taken = mmap.mmap(-1, capacity, flags=mmap.MAP_PRIVATE)
        self._handle = create()
        if not self._handle:
            raise SetupError("there is no memory for a recorder")

    @property
    def closed(self) -> bool:
        return self._handle is None

    def take(self) -> bytes:
        """Empty the buffer, and return its records."""
        with self._lock:
            if self.closed:
                raise SwitchDownError("the recorder is closed")
            dropped = native.ffi.new("uint64_t *")
            size = native.runtime().recorder_take(self._handle, native.ffi.from_buffer(self._taken), dropped)
            self.dropped = dropped[0]
            return self._taken[:size]

    def close(self) -> None:
        """Stop recording. Safe to repeat."""
        with self._lock:
            if not self.closed:
                native.runtime().recorder_free(self._handle)
                self._handle = None
                self._taken.close()


class Trace(Recorder):
    """Records what the switches do to the frames that match a pattern. `Fabric.trace` returns one."""

    def __init__(
        self,
        lock: threading.RLock,
        fabric: Any,
        patterns: Sequence[Pattern],
        sources: Sequence[Source],
        capacity: int,
    ) -> None:
        if any(not len(value) == len(mask) <= PATTERN_BYTES for value, mask in patterns):
            raise BadArgumentError(
                f"a pattern's value and mask have one length, of up to {PATTERN_BYTES} bytes"
            )
        packed = b"".join(part.ljust(PATTERN_BYTES, b"\0") for pattern in patterns for part in pattern)
        self._sources = sources
        super().__init__(
            lock, lambda: native.runtime().trace_new(fabric, packed, len(patterns), capacity), capacity
        )

    def events(self) -> list[Event]:
        """Empty the buffer, and return its events in the order in which they happened."""
        return list(decode_events(self.take(), self._sources))


def pcap_record_ends(records: bytes) -> Iterator[int]:
    """Yield the offset at which each record of a capture ends."""
    end = 0
    while end < len(records):
        end += _PCAP_RECORD.size + _PCAP_RECORD.unpack_from(records, end)[0]
        yield end
