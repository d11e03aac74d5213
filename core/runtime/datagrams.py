"""UDP in batches. On Linux one system call receives many datagrams, and one sends all of the same length."""

from __future__ import annotations

import ctypes
import errno
import mmap
import os
import socket
import struct
import sys
from collections.abc import Callable, Sequence
from itertools import groupby

from distcache.core.protocol import wire

BATCH = 64
# Set to 0, it turns batching off, for captures: on the sending host a batch shows as one long datagram.
BATCHING_VARIABLE = "DISTCACHE_BATCHING"

# The extra byte shows that a datagram is too long.
_BUFFER_BYTES = wire.MAX_DATAGRAM + 1
_STARTS = tuple(range(0, BATCH * _BUFFER_BYTES, _BUFFER_BYTES))
# Linux's UDP_SEGMENT, which the socket module lacks, and its limits.
_SEGMENT = (socket.IPPROTO_UDP, 103)
_SEGMENT_SIZE = struct.Struct("H")
_MAX_SEGMENTS = 64
_MAX_SEGMENTED_BYTES = 65507


class _Vector(ctypes.Structure):
    _fields_ = (("base", ctypes.c_void_p), ("length", ctypes.c_size_t))


class _Header(ctypes.Structure):
    _fields_ = (
        ("name", ctypes.c_void_p),
        ("name_length", ctypes.c_uint32),
        ("vectors", ctypes.POINTER(_Vector)),
        ("vector_count", ctypes.c_size_t),
        ("control", ctypes.c_void_p),
        ("control_length", ctypes.c_size_t),
        ("flags", ctypes.c_int),
    )


class _Message(ctypes.Structure):
    """Linux's struct mmsghdr."""

    _fields_ = (("header", _Header), ("length", ctypes.c_uint))


class Datagrams:
    """Sends and receives batches on a UDP socket, which it makes non-blocking and the caller closes.

    `to` is where an unconnected socket sends. No method raises an OSError: each is passed to `on_error`, such
    as a ConnectionRefusedError on a connected socket. An empty receive queue is no error. `on_unsent` is also
    given each datagram that an error has kept from leaving. Only one thread may use it at a time.
    """

    def __init__(
        self,
        udp: socket.socket,
        to: tuple[str, int] | None = None,
        on_error: Callable[[OSError], None] = lambda _: None,
        on_unsent: Callable[[bytes, OSError], None] = lambda *_: None,
    ) -> None:
        udp.setblocking(False)
        self._socket, self._to, self._on_error, self._on_unsent = udp, to, on_error, on_unsent
        self._batching = is_batching()
        self._segmenting = self._batching and _can_segment(udp)
        if self._batching:
            self._recvmmsg = ctypes.CDLL(None, use_errno=True).recvmmsg
            # Private, so that a forked child has its own. Only pages that datagrams reach take memory.
            self._buffers = mmap.mmap(-1, BATCH * _BUFFER_BYTES, mmap.MAP_PRIVATE)
            base = ctypes.addressof(ctypes.c_char.from_buffer(self._buffers))
            self._messages = (_Message * BATCH)()
            for message, start in zip(self._messages, _STARTS, strict=True):
                message.header.vectors = ctypes.pointer(_Vector(base + start, _BUFFER_BYTES))
                message.header.vector_count = 1
            words = memoryview(self._messages).cast("B").cast("I")
            self._lengths = words[_Message.length.offset // 4 :: ctypes.sizeof(_Message) // 4]

    def receive(self) -> list[bytes]:
        """Return up to BATCH waiting datagrams, oldest first. Fewer means that the queue is empty."""
        if not self._batching:
            return self._receive_singly()
        count = self._recvmmsg(self._socket.fileno(), self._messages, BATCH, 0, None)
        buffers = self._buffers
        if count == 1:
            return [buffers[: self._lengths[0]]]
        if count < 0:
            if (number := ctypes.get_errno()) != errno.EAGAIN:
                self._on_error(OSError(number, os.strerror(number)))
            return []
        return [buffers[at : at + length] for length, at in zip(self._lengths[:count], _STARTS, strict=False)]

    def send(self, datagrams: Sequence[bytes]) -> int:
        """Send the datagrams, and return how many failed. Only those of equal length keep their order."""
        if len(datagrams) < 2 or not self._segmenting:
            return self._send_singly(datagrams)
        unsent = 0
        for length, group in groupby(sorted(datagrams, key=len), len):
            alike = list(group)
            step = min(_MAX_SEGMENTS, _MAX_SEGMENTED_BYTES // length or 1) if length else 1
            for start in range(0, len(alike), step):
                run = alike[start : start + step]
                if len(run) == 1 or not self._send_segmented(run, length):
                    unsent += self._send_singly(run)
        return unsent

    def _send_segmented(self, run: list[bytes], length: int) -> bool:
        parts, control = (b"".join(run),), ((*_SEGMENT, _SEGMENT_SIZE.pack(length)),)
        try:
            if self._to is None:
                self._socket.sendmsg(parts, control)
            else:
                self._socket.sendmsg(parts, control, 0, self._to)
        except ConnectionRefusedError as error:
            # The error belongs to an earlier datagram, and the socket reports it only once.
            self._on_error(error)
            return False
        except OSError as error:
            # EIO: the interface cannot segment. Any other cause shows again when they go singly.
            self._segmenting = self._segmenting and error.errno != errno.EIO
            return False
        return True

    def _send_singly(self, datagrams: Sequence[bytes]) -> int:
        unsent = 0
        for datagram in datagrams:
            try:
                if self._to is None:
                    self._socket.send(datagram)
                else:
                    self._socket.sendto(datagram, self._to)
            except OSError as error:
                unsent += 1
                self._on_unsent(datagram, error)
                self._on_error(error)
        return unsent

    def _receive_singly(self) -> list[bytes]:
        received: list[bytes] = []
        try:
            while len(received) < BATCH:
                received.append(self._socket.recv(_BUFFER_BYTES))
        except BlockingIOError:
            pass
        except OSError as error:
            self._on_error(error)
        return received


def is_batching() -> bool:
    return sys.platform == "linux" and os.environ.get(BATCHING_VARIABLE) != "0"


def _can_segment(udp: socket.socket) -> bool:
    """Return whether the kernel has UDP_SEGMENT. One before 4.18 would send a batch as one datagram."""
    try:
        udp.getsockopt(*_SEGMENT)
    except OSError:
        return False
    return True
