"""Runs commands as root on a deployment's machines, over SSH and in parallel."""

from __future__ import annotations

import logging
import shlex
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import paramiko

from distcache.core.errors import DistCacheError, UnavailableError
from distcache.deploy import ssh
from distcache.deploy.layout import SOFTWARE, Layout
from distcache.deploy.remote_commands import MACHINES_AT_ONCE, attempt_each

T = TypeVar("T")

TIMEOUT = 60.0


class RemoteCommand:
    """A command that is running on a machine. Its standard error becomes the message if it fails."""

    def __init__(self, machine: str, channel: paramiko.Channel) -> None:
        self._machine = machine
        self._channel = channel
        self._output = channel.makefile("rb")

    def send(self, data: bytes) -> None:
        with self._translating_errors():
            self._channel.sendall(data)

    def line(self) -> bytes:
        """Return the next line of its output, or nothing at the end."""
        with self._translating_errors():
            return bytes(self._output.readline())

    def finish(self) -> str:
        """Close its input and return the rest of its output. Raise UnavailableError if it fails."""
        with self._translating_errors():
            self._channel.shutdown_write()
            stdout, stderr = self._output.read(), self._channel.makefile_stderr("rb").read()
            status = self._channel.recv_exit_status()
            self._channel.close()
        if status:
            reason = " ".join(stderr.decode(errors="replace").split())[-1000:]
            if status in (1, 127) and f"{SOFTWARE}/" in reason and "not found" in reason:
                reason = "DistCache is not deployed there"
            raise UnavailableError(
                f"{self._machine}: {reason.removeprefix('problem: ') or 'the connection broke'}"
            )
        return stdout.decode(errors="replace")

    @contextmanager
    def _translating_errors(self) -> Iterator[None]:
        try:
            yield
        except (OSError, EOFError, paramiko.SSHException) as error:
            raise UnavailableError(f"{self._machine}: {str(error) or 'it does not answer'}") from None


class Fleet:
    """The SSH connections to a deployment's machines, opened as needed. Threads may share it."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self._connections: dict[str, Any] = {}
        self._locks = {name: threading.Lock() for name in layout.machines}
        # Paramiko's threads would print a traceback for each machine that is down.
        logging.getLogger("paramiko").addHandler(logging.NullHandler())

    def __enter__(self) -> Fleet:
        return self

    def __exit__(self, *_: object) -> None:
        for connection in self._connections.values():
            connection.close()

    def start(
        self, machine: str, command: Sequence[object], timeout: float | None = TIMEOUT
    ) -> RemoteCommand:
        line = shlex.join(map(str, command))
        try:
            with self._locks[machine]:
                if machine not in self._connections:
                    self._connections[machine] = ssh.connect(
                        self.layout.machines[machine].login, self.layout.ssh_config
                    )
                connection = self._connections[machine]
                channel = connection.create_session()
            channel.settimeout(timeout)
            channel.exec_command(line if connection.user == "root" else f"sudo -n {line}")
        except (UnavailableError, OSError, paramiko.SSHException) as error:
            raise UnavailableError(f"{machine}: {error}") from None
        return RemoteCommand(machine, channel)

    def run(self, machine: str, command: Sequence[object], timeout: float | None = TIMEOUT) -> str:
        return self.start(machine, command, timeout).finish()

    def on_a_controller(self, command: Sequence[object], timeout: float = TIMEOUT) -> str:
        """Run the command on the first controller's machine that can be reached."""
        *others, last = (service.machine for service in self.layout.services if service.role == "controller")
        for machine in others:
            try:
                remote = self.start(machine, command, timeout)
            except UnavailableError:
                continue
            return remote.finish()
        return self.run(last, command, timeout)

    def each(
        self, work: Callable[[str], T], machines: Iterable[str] | None = None
    ) -> dict[str, T | DistCacheError]:
        """Call `work` for each machine in parallel. A machine that fails has its error as its result."""
        with ThreadPoolExecutor(MACHINES_AT_ONCE) as pool:
            return attempt_each(pool, work, self.layout.machines if machines is None else machines)
