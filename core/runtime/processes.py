"""The lab's processes, known by id and start time, so that a reused id is never taken for one of them."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

import psutil

GRACE_SECONDS = 10.0


class Process(NamedTuple):
    pid: int
    started: float

    @classmethod
    def of(cls, pid: int) -> Process:
        try:
            return cls(pid, _start_time(psutil.Process(pid)))
        except psutil.Error:
            return cls(pid, -1.0)

    @property
    def alive(self) -> bool:
        return self._find() is not None

    def _find(self) -> psutil.Process | None:
        with suppress(psutil.Error):
            found = psutil.Process(self.pid)
            # A zombie's other threads may still hold its ports.
            ended = found.status() == psutil.STATUS_ZOMBIE and found.num_threads() <= 1
            if abs(_start_time(found) - self.started) < 0.005 and not ended:
                return found
        return None


def _start_time(process: psutil.Process) -> float:
    """On Linux, since boot: the time of day that psutil gives moves whenever the clock is set."""
    return process.create_time() - (psutil.boot_time() if sys.platform == "linux" else 0)


def thaw(processes: Iterable[Process]) -> None:
    for found in filter(None, map(Process._find, processes)):
        with suppress(psutil.NoSuchProcess):
            found.resume()


def stop(processes: Iterable[Process]) -> None:
    """Returns once all have ended. Those that outlast the grace period are killed."""
    left = list(processes)
    for forcibly in (False, True):
        for found in filter(None, map(Process._find, left)):
            with suppress(psutil.NoSuchProcess):
                found.kill() if forcibly else found.terminate()
                # One that was frozen cannot act on the signal.
                found.resume()
        deadline = time.monotonic() + GRACE_SECONDS
        while (left := [process for process in left if process.alive]) and time.monotonic() < deadline:
            time.sleep(0.02)
