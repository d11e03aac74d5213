"""Runs commands as root on a deployment's machines, side by side."""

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

T = TypeVar("T")

TIMEOUT = 60.0
_THREADS = 32


class Remote:
    """A command that is running. What it says on its standard error is kept for its failure."""

    def __init__(self, machine: str, channel: paramiko.Channel) -> None:
        self._machine = machine
        self._channel = channel
        self._output = channel.makefile("rb")

    def send(self, data: bytes) -> None:
        with self._reporting():
            self._channel.sendall(data)

    def line(self) -> bytes:
        """Empty at the end."""
        with self._reporting():
            return bytes(self._output.readline())

    def finish(self) -> str:
        """Ends its input, and returns the rest of its output. Raises if it fails."""
        with self._reporting():
            self._channel.shutdown_write()
            said, complaint = self._output.read(), self._channel.makefile_stderr("rb").read()
            status = self._channel.recv_exit_status()
            self._channel.close()
        if status:
            reason = " ".join(complaint.decode(errors="replace").split())[-1000:]
            if status in (1, 127) and f"{SOFTWARE}/" in reason and "not found" in reason:
                reason = "DistCache is not deployed there"
            raise UnavailableError(
                f"{self._machine}: {reason.removeprefix('problem: ') or 'the connection broke'}"
            )
        return said.decode(errors="replace")

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except (OSError, EOFError, paramiko.SSHException) as error:
            raise UnavailableError(f"{self._machine}: {str(error) or 'it does not answer'}") from None


class Fleet:
    """Threads may share it."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self._connections: dict[str, Any] = {}
        self._locks = {name: threading.Lock() for name in layout.machines}
        # Its threads would print a traceback for each machine that is down.
        logging.getLogger("paramiko").addHandler(logging.NullHandler())

    def __enter__(self) -> Fleet:
        return self

    def __exit__(self, *_: object) -> None:
        for connection in self._connections.values():
            connection.close()

    def start(self, machine: str, command: Sequence[object], patience: float | None = TIMEOUT) -> Remote:
        line = shlex.join(map(str, command))
        try:
            with self._locks[machine]:
                if machine not in self._connections:
                    self._connections[machine] = ssh.connect(
                        self.layout.machines[machine].login, self.layout.ssh_config
                    )
                connection = self._connections[machine]
                channel = connection.create_session()
            channel.settimeout(patience)
            channel.exec_command(line if connection.user == "root" else f"sudo -n {line}")
        except (UnavailableError, OSError, paramiko.SSHException) as error:
            raise UnavailableError(f"{machine}: {error}") from None
        return Remote(machine, channel)

    def run(self, machine: str, command: Sequence[object], patience: float | None = TIMEOUT) -> str:
        return self.start(machine, command, patience).finish()

    def on_a_controller(self, command: Sequence[object], patience: float = TIMEOUT) -> str:
        """On the first whose machine can be reached."""
        *others, last = (service.machine for service in self.layout.services if service.role == "controller")
        for machine in others:
            try:
                remote = self.start(machine, command, patience)
            except UnavailableError:
                continue
            return remote.finish()
        return self.run(last, command, patience)

    def each(
        self, work: Callable[[str], T], machines: Iterable[str] | None = None
    ) -> dict[str, T | DistCacheError]:
        """One machine's failure is its result, and hides no other's."""

        def attempt(machine: str) -> T | DistCacheError:
            try:
                return work(machine)
            except DistCacheError as error:
                return error

        names = list(self.layout.machines if machines is None else machines)
        with ThreadPoolExecutor(_THREADS) as pool:
            return dict(zip(names, pool.map(attempt, names), strict=True))
