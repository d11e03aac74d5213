"""Starts, signals and ends local processes, for labs, drills, benchmarks and the SDE's model.

A process is identified by its pid and its start time, so a reused pid is never signalled. Every function
skips the processes that have already ended. To have processes end with their parent, start them through a
`reaper.Reaper`.

psutil is imported on first use, because the reaper imports this module and has to start quickly.
"""

from __future__ import annotations

import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    import psutil

GRACE_SECONDS = 10.0
_POLL_SECONDS = 0.005
# Half a clock tick, the unit in which Linux gives start times.
_START_TOLERANCE = 0.005


class Process(NamedTuple):
    """The identity of a process. It can be stored, and used later by a process that is not the parent."""

    pid: int
    started: float

    @classmethod
    def of(cls, pid: int) -> Process:
        """Identify the process that has this pid now. If there is none, the result is never alive."""
        import psutil

        try:
            return cls(pid, _start_time(psutil.Process(pid)))
        except psutil.Error:
            return cls(pid, -1.0)

    @property
    def alive(self) -> bool:
        """Whether it still runs or is frozen. A zombie has ended, even if nobody has waited for it."""
        return self._find() is not None

    def descendants(self) -> set[Process]:
        import psutil

        with suppress(psutil.NoSuchProcess):
            if found := self._find():
                return {Process.of(child.pid) for child in found.children(recursive=True)}
        return set()

    def _find(self) -> psutil.Process | None:
        import psutil

        with suppress(psutil.Error):
            found = psutil.Process(self.pid)
            # A zombie's other threads may still hold its ports.
            ended = found.status() == psutil.STATUS_ZOMBIE and found.num_threads() <= 1
            if abs(_start_time(found) - self.started) < _START_TOLERANCE and not ended:
                return found
        return None


def spawn(
    command: Sequence[str],
    folder: Path,
    log: Path,
    *,
    environment: Mapping[str, str] | None = None,
    new_session: bool = False,
) -> subprocess.Popen[bytes]:
    """Start a command in a folder, with no input, and with its output and errors appended to a log."""
    with log.open("ab") as output:
        return subprocess.Popen(
            command,
            cwd=folder,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=new_session,
        )


def in_session(leader: int) -> set[Process]:
    """Return the live processes of the session that this pid started. The leader itself may have ended."""
    import psutil

    members = set()
    for pid in psutil.pids():
        with suppress(OSError):
            if os.getsid(pid) == leader and (process := Process.of(pid)).alive:
                members.add(process)
    return members


def freeze(processes: Iterable[Process]) -> None:
    """Suspend the processes with SIGSTOP. It does not wait for the signal to take effect."""
    _send(processes, signal.SIGSTOP)


def thaw(processes: Iterable[Process]) -> None:
    """Resume those of the processes that are frozen."""
    _send(processes, signal.SIGCONT)


def stop(processes: Iterable[Process], grace: float = GRACE_SECONDS) -> list[Process]:
    """Terminate the processes, and kill those that outlast the grace period. Return any that survive both."""
    return kill(terminate(processes, grace))


def terminate(processes: Iterable[Process], timeout: float = GRACE_SECONDS) -> list[Process]:
    """Send SIGTERM and wait for the processes to end. Return those that are alive after the timeout."""
    targets = list(processes)
    # A frozen process cannot act on the signal until it is resumed.
    _send(targets, signal.SIGTERM, signal.SIGCONT)
    return _wait(targets, timeout)


def kill(processes: Iterable[Process], timeout: float = GRACE_SECONDS) -> list[Process]:
    """Send SIGKILL and wait for the processes to end. Return those that are alive after the timeout."""
    targets = list(processes)
    _send(targets, signal.SIGKILL)
    return _wait(targets, timeout)


def _send(processes: Iterable[Process], *signals: signal.Signals) -> None:
    import psutil

    for found in filter(None, map(Process._find, processes)):
        with suppress(psutil.NoSuchProcess):
            for number in signals:
                found.send_signal(number)


def _wait(processes: list[Process], timeout: float) -> list[Process]:
    deadline = time.monotonic() + timeout
    for process in processes:
        while process.alive and time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)
    return [process for process in processes if process.alive]


def _start_time(process: psutil.Process) -> float:
    """Return when it started: on Linux since boot, as the time of day moves whenever the clock is set."""
    import psutil

    return process.create_time() - (psutil.boot_time() if sys.platform == "linux" else 0)
