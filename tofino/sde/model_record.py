"""The record of a model that was started, and the processes that belong to it."""

from __future__ import annotations

import contextlib
import fcntl
import os
import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from pathlib import Path

import psutil

from distcache.core import files
from distcache.core.errors import SetupError
from distcache.core.runtime import netns
from distcache.tofino.sde.model_plan import check_namespace

# Like the namespace, it is gone after a reboot, and outlasts a CI job that wipes its checkout.
_DIRECTORY = Path("/run/distcache-model")
_VERSION = 1
_GRACE_SECONDS = 10


@contextlib.contextmanager
def locked() -> Iterator[None]:
    """One start or stop at a time."""
    _DIRECTORY.mkdir(exist_ok=True)
    descriptor = os.open(_DIRECTORY, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


@dataclass
class Record:
    namespace: str
    target: str
    program: str
    build_digest: str
    logs: str
    trace: bool
    pids: dict[str, int] = field(default_factory=dict)
    """Of each daemon's script, which leads a session."""

    @classmethod
    def load(cls, namespace: str) -> Record | None:
        state = files.load_state(_path(namespace), _VERSION)
        try:
            return None if state is None else cls(**state)
        except TypeError:
            raise files.damaged(_path(namespace)) from None

    def save(self) -> None:
        files.save_state(_path(self.namespace), _VERSION, asdict(self))

    def forget(self) -> None:
        _path(self.namespace).unlink(missing_ok=True)

    def has_namespace(self) -> bool:
        return (netns.DIRECTORY / self.namespace).exists()

    def processes(self, daemon: str) -> set[psutil.Process]:
        """A script and all that it started. A pid alone may have been reused, so the namespace must agree."""
        found: set[psutil.Process] = set()
        for process in psutil.process_iter():
            with contextlib.suppress(OSError, psutil.Error):
                if os.getsid(process.pid) == self.pids[daemon] and self._holds(process):
                    found |= {process, *filter(self._holds, process.children(recursive=True))}
        return found

    def end_processes(self) -> None:
        """bf_switchd goes first, as it talks to the model on its way out."""
        for daemon in reversed(self.pids):
            left = self.processes(daemon)
            for end in (psutil.Process.terminate, psutil.Process.kill):
                for process in left:
                    with contextlib.suppress(psutil.NoSuchProcess):
                        end(process)
                deadline = time.monotonic() + _GRACE_SECONDS
                while (left := set(filter(self._holds, left))) and time.monotonic() < deadline:
                    time.sleep(0.02)
                left |= self.processes(daemon)
            if left:
                raise SetupError(f"{daemon} (pid {left.pop().pid}) outlives SIGKILL; try again later")

    def _holds(self, process: psutil.Process) -> bool:
        """False too for a process that has ended, even if nobody has waited for it."""
        try:
            return Path(f"/proc/{process.pid}/ns/net").samefile(netns.DIRECTORY / self.namespace)
        except OSError:
            return False


def _path(namespace: str) -> Path:
    check_namespace(namespace)
    return _DIRECTORY / f"{namespace}.json"
