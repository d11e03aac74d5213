"""Takes the digests that a software switch has made, and waits for them."""

from __future__ import annotations

import contextlib
import os
import select
import time
import weakref
from collections.abc import Sequence

from distcache.tofino.driver import Digest
from distcache.tofino.soft import native
from distcache.tofino.soft.errors import SwitchDownError
from distcache.tofino.soft.layout import DigestLayout


class Wakeup:
    """A pipe that wakes a waiting thread. The packet thread writes to it when the first digest is there."""

    def __init__(self) -> None:
        self._read_end, self.write_end = os.pipe()
        for end in (self._read_end, self.write_end):
            os.set_blocking(end, False)
            weakref.finalize(self, os.close, end).atexit = False

    def set(self) -> None:
        with contextlib.suppress(BlockingIOError):
            os.write(self.write_end, b"!")

    def clear(self) -> None:
        with contextlib.suppress(BlockingIOError):
            os.read(self._read_end, 4096)

    def wait(self, seconds: float | None) -> None:
        poll = select.poll()
        poll.register(self._read_end, select.POLLIN)
        poll.poll(None if seconds is None else seconds * 1000)


class Digests:
    """The digests of one switch, whose device writes to `wakeup`. `Switch` documents the methods."""

    def __init__(self, device: native.Device, layouts: Sequence[DigestLayout], wakeup: Wakeup) -> None:
        self._device = device
        self._layouts = layouts
        self._wakeup = wakeup
        self._listening = False
        self._resets = 0

    def listen(self, listening: bool = True) -> None:
        with self._device.lock:
            self._device.call("digests_listen", listening)
            self._listening = listening
            self._wakeup.set()

    def wait(self, timeout: float | None = 0) -> list[Digest]:
        deadline = None if timeout is None else time.monotonic() + timeout
        resets = self._resets
        while True:
            with self._device.lock:
                self._device.check_up()
                if resets != self._resets:
                    raise SwitchDownError(f"switch {self._device.name} was restarted")
                self._wakeup.clear()
                records = self._device.take_digests()
                listening = self._listening
            left = None if deadline is None else deadline - time.monotonic()
            if records or not listening or (left is not None and left <= 0):
                return [self._decode(record) for record in records]
            self._wakeup.wait(left)

    def reset(self) -> None:
        """Forget the listener of a switch that has gone down, and end its wait."""
        self._listening = False
        self._resets += 1
        self._wakeup.set()

    def _decode(self, record: bytes) -> Digest:
        layout = self._layouts[record[0]]
        values, offset = {}, 1
        for field in layout.fields:
            end = offset + (field.width + 7) // 8
            values[field.name] = int.from_bytes(record[offset:end], "big")
            offset = end
        return Digest(layout.name, values)
