"""The stored record of a running tofino-model, by which later commands find and stop its processes."""

from __future__ import annotations

import contextlib
import fcntl
import os
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from pathlib import Path

from distcache.core import files
from distcache.core.errors import SetupError
from distcache.core.runtime import netns, processes
from distcache.core.runtime.processes import Process
from distcache.tofino.sde.model_plan import check_namespace

# Like the namespace, it is gone after a reboot, and outlasts a CI job that wipes its checkout.
_DIRECTORY = Path("/run/distcache-model")
_VERSION = 1
_GRACE_SECONDS = 10


@contextlib.contextmanager
def locked() -> Iterator[None]:
    """Hold the machine-wide lock that lets one model start or stop at a time."""
    _DIRECTORY.mkdir(exist_ok=True)
    descriptor = os.open(_DIRECTORY, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


@dataclass
class ModelRecord:
    """A model that was started. The names of the fields are the keys of the stored file."""

    namespace: str
    target: str
    program: str
    build_digest: str
    logs: str
    trace: bool
    pids: dict[str, int] = field(default_factory=dict)
    """The pid of each daemon's script, which leads a session."""

    @classmethod
    def load(cls, namespace: str) -> ModelRecord | None:
        state = files.load_state(_path(namespace), _VERSION)
        try:
            return None if state is None else cls(**state)
        except TypeError:
            raise files.damaged(_path(namespace)) from None

    def save(self) -> None:
        files.save_state(_path(self.namespace), _VERSION, asdict(self))

    def delete(self) -> None:
        _path(self.namespace).unlink(missing_ok=True)

    def has_namespace(self) -> bool:
        return (netns.DIRECTORY / self.namespace).exists()

    def processes(self, daemon: str) -> set[Process]:
        """Return a daemon's script and all that it started.

        The script's pid may have been reused, so only processes inside the model's namespace count.
        """
        session = set(filter(self._in_namespace, processes.in_session(self.pids[daemon])))
        descendants = (child for process in session for child in process.descendants())
        return session.union(filter(self._in_namespace, descendants))

    def end_processes(self) -> None:
        """Stop both daemons. bf_switchd goes first, as it talks to the model on its way out."""
        for daemon in reversed(self.pids):
            left = processes.terminate(self.processes(daemon), _GRACE_SECONDS)
            # A script may have started more processes while it was ending.
            left = processes.kill(self.processes(daemon).union(filter(self._in_namespace, left)))
            if survivors := self.processes(daemon).union(left):
                raise SetupError(f"{daemon} (pid {survivors.pop().pid}) outlives SIGKILL; try again later")

    def _in_namespace(self, process: Process) -> bool:
        """Return whether it is in the model's namespace. One that has ended, even a zombie, is not."""
        try:
            return Path(f"/proc/{process.pid}/ns/net").samefile(netns.DIRECTORY / self.namespace)
        except OSError:
            return False


def _path(namespace: str) -> Path:
    check_namespace(namespace)
    return _DIRECTORY / f"{namespace}.json"
