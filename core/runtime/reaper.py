"""Runs processes that end with their parent, even if the parent dies by SIGKILL.

The reaper is a helper process that starts commands on the parent's behalf, taking one JSON request a line
from a pipe. The pipe closes however the parent ends, and the reaper then ends everything that it started.
It leads a session of its own, so the terminal's signals reach only the command that the user typed.
"""

from __future__ import annotations

import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from distcache.core.errors import SetupError
from distcache.core.runtime import processes

_GRACE_SECONDS = 5.0


class Reaper:
    """The parent's handle on a reaper. Leaving the block ends all that it started, unless after `detach`."""

    def __init__(self) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            cwd="/",
            start_new_session=True,
            text=True,
        )

    def start(self, command: Sequence[str], folder: Path, log: Path) -> int:
        """Start a command in a folder, with its output appended to a log, and return its pid."""
        return int(self._request({"start": command, "folder": str(folder), "log": str(log)}))

    def add_cleanup(self, command: Sequence[str]) -> None:
        """Register a cleanup command. They run after the processes have ended, the last registered first."""
        self._request({"undo": command})

    def temporary_folder(self, prefix: str, parent: Path | None = None) -> Path:
        """Create a folder that is deleted after the processes have ended."""
        folder = Path(tempfile.mkdtemp(prefix=prefix, dir=parent))
        self.add_cleanup([shutil.which("rm") or "/bin/rm", "-rf", "--", str(folder)])
        return folder

    def detach(self) -> None:
        """Have the reaper exit, leaving its processes running and its cleanup commands unrun."""
        self._request({})

    def _request(self, request: dict[str, Any]) -> Any:
        assert self._process.stdin and self._process.stdout
        try:
            print(json.dumps(request), file=self._process.stdin, flush=True)
            answer = json.loads(self._process.stdout.readline())
        except (OSError, ValueError):
            raise SetupError("the process that starts the lab's nodes has died; try again") from None
        if isinstance(answer, str):
            raise SetupError(answer)
        return answer

    def __enter__(self) -> Reaper:
        return self

    def __exit__(self, *_: object) -> None:
        self._process.communicate()


def _start(command: list[str], folder: str, log: str) -> int | str:
    """Return the pid, or an error message."""
    try:
        return processes.spawn(command, Path(folder), Path(log)).pid
    except OSError as error:
        return f"cannot start {command[0]}: {error}"


def _clean_up(undo: list[list[str]]) -> None:
    """End the session's other processes, run the cleanup commands, and exit."""
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    own_pid = os.getpid()
    try:
        # The cleanup commands must run even if a process cannot be signalled.
        with suppress(Exception):
            others = [process for process in processes.in_session(own_pid) if process.pid != own_pid]
            processes.stop(others, _GRACE_SECONDS)
        with suppress(ChildProcessError):
            while os.waitpid(-1, os.WNOHANG)[0]:
                pass
        for command in reversed(undo):
            subprocess.run(command, check=False)
    finally:
        # This also ends whatever was forked in the meantime.
        os.killpg(own_pid, signal.SIGKILL)


def _serve() -> None:
    undo: list[list[str]] = []
    with suppress(OSError, ValueError):
        for line in sys.stdin:
            request = json.loads(line)
            answer = None
            if "start" in request:
                answer = _start(request["start"], request["folder"], request["log"])
            elif "undo" in request:
                undo.append(request["undo"])
            print(json.dumps(answer), flush=True)
            if not request:
                return
    _clean_up(undo)


if __name__ == "__main__":
    _serve()
