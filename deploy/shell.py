"""Runs commands as root on machines with OpenSSH, so that it can log in wherever Ansible can."""

from __future__ import annotations

import shlex
import shutil
import subprocess
import tempfile
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path, PurePosixPath
from typing import TypeVar

from distcache.core.errors import DistCacheError, SetupError, UnavailableError
from distcache.core.topology.machines import Login
from distcache.deploy.remote_commands import (
    CONNECT_SECONDS,
    MACHINES_AT_ONCE,
    SUDO_WANTS_A_PASSWORD,
    after_prefix,
    attempt_each,
    login_options,
)

T = TypeVar("T")

# Longer than the steps' own timeouts, so that a step can say why it failed.
COMMAND_SECONDS = 1500.0
_SSH_HAS_FAILED = 255
_AS_ROOT = '[ "$(id -u)" = 0 ] && exec "$@"; exec sudo -n "$@"'
# The length shows whether the connection broke on the way.
_WRITE = """set -e; umask 077; cat >"$1.new"; [ "$(wc -c <"$1.new")" = "$3" ]
chmod "$2" "$1.new"; sync "$1.new"; mv "$1.new" "$1"
"""


class UnreachableError(UnavailableError):
    """SSH does not get through to a machine."""


class CommandFailedError(UnavailableError):
    """A command has failed on a machine. Each line of the message is one problem, and names the machine."""


class Shell:
    """The SSH connections to some machines, opened as needed. Threads may share it."""

    def __init__(self, config: Path | None, logins: Mapping[str, str]) -> None:
        if shutil.which("ssh") is None:
            raise SetupError("the program ssh is not on PATH; install OpenSSH's client")
        # The `ssh` of each machine. More may be added.
        self.logins = dict(logins)
        self._folder = tempfile.TemporaryDirectory(prefix="distcache-")
        options = ["BatchMode=yes", f"ConnectTimeout={CONNECT_SECONDS}", "ServerAliveInterval=5"]
        options += ["ControlMaster=auto", "ControlPersist=120", f"ControlPath={self._folder.name}/%C"]
        self._ssh = [
            "ssh",
            "-T",
            *(("-F", str(config)) if config else ()),
            *(f"-o{each}" for each in options),
        ]
        self._processes: set[subprocess.Popen[bytes]] = set()

    def __enter__(self) -> Shell:
        return self

    def __exit__(self, *_: object) -> None:
        for path in Path(self._folder.name).iterdir():
            subprocess.run(["ssh", "-S", path, "-O", "exit", "none"], capture_output=True, check=False)
        self._folder.cleanup()

    def run(
        self,
        machine: str,
        command: Sequence[object],
        given: bytes | None = b"",
        *,
        on_line: Callable[[str], None] = lambda _: None,
        seconds: float | None = COMMAND_SECONDS,
    ) -> str:
        """Run a command with this input, and return its output. With None, its input stays open."""
        login = Login.parse(self.logins[machine])
        line = shlex.join(["sh", "-c", _AS_ROOT, "sh", *map(str, command)])
        lines = []
        # Files, since a jump host's ssh outlives the command and would keep a pipe open.
        with tempfile.TemporaryFile() as errors, tempfile.TemporaryFile() as source:
            source.write(given or b"")
            source.seek(0)
            with subprocess.Popen(
                [*self._ssh, *login_options(login), "--", login.host, line],
                stdin=subprocess.PIPE if given is None else source,
                stdout=subprocess.PIPE,
                stderr=errors,
            ) as process:
                assert process.stdout is not None
                self._processes.add(process)
                timer = threading.Timer(seconds or threading.TIMEOUT_MAX, process.kill)
                timer.start()
                try:
                    for data in process.stdout:
                        lines.append(data.decode(errors="replace").rstrip("\n"))
                        on_line(lines[-1])
                    process.wait()
                finally:
                    timer.cancel()
                    process.kill()
                    self._processes.discard(process)
            errors.seek(0)
            if process.returncode:
                raise _failure(machine, process.returncode, lines, errors.read().decode(errors="replace"))
        return "\n".join(lines)

    def write(self, machine: str, path: PurePosixPath | str, text: str, mode: str) -> None:
        """Replace a file atomically."""
        data = text.encode()
        self.run(machine, ["sh", "-c", _WRITE, "sh", path, mode, len(data)], data)

    def attempt(self, work: Callable[[str], T], machines: Iterable[str]) -> dict[str, T | DistCacheError]:
        """Call `work` for each machine in parallel. A machine that fails has its error as its result."""
        pool = ThreadPoolExecutor(MACHINES_AT_ONCE)
        try:
            return attempt_each(pool, work, machines)
        finally:
            # After an interruption, some are still at work.
            pool.shutdown(wait=False, cancel_futures=True)
            for process in list(self._processes):
                process.kill()

    def each(self, work: Callable[[str], T], machines: Iterable[str]) -> dict[str, T]:
        """Do as `attempt`, but then raise the errors of all machines that have failed."""
        results = self.attempt(work, machines)
        if errors := [str(result) for result in results.values() if isinstance(result, DistCacheError)]:
            raise CommandFailedError("\n".join(errors))
        return {name: result for name, result in results.items() if not isinstance(result, DistCacheError)}


def _failure(machine: str, status: int, output: list[str], errors: str) -> UnavailableError:
    """Return why a command failed, in our own scripts' words if they gave any."""
    if ours := after_prefix("problem: ", (*output, *errors.splitlines())):
        return CommandFailedError("\n".join(f"{machine}: {problem}" for problem in ours))
    text = " ".join(errors.split())[-1500:]
    if status == _SSH_HAS_FAILED or status < 0:
        return UnreachableError(f"{machine}: SSH fails: {text or 'it does not answer'}")
    if "sudo" in text and "password" in text:
        text = SUDO_WANTS_A_PASSWORD
    return CommandFailedError(f"{machine}: {text or f'a command has ended with status {status}'}")
