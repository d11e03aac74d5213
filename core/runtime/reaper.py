"""A process that starts the lab's processes, and ends them if whoever asked dies first, even by SIGKILL.

It leads a session of its own, so the terminal's signals reach only the command that the user typed.
"""

from __future__ import annotations

import json
import os
import signal
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from distcache.core.errors import SetupError

_GRACE_SECONDS = 5.0


class Reaper:
    """Leaving the block ends all that was started in it, unless `let_go` was called."""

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
        """Returns the process id."""
        return int(self._ask({"start": command, "folder": str(folder), "log": str(log)}))

    def undo_with(self, command: Sequence[str]) -> None:
        """A command to run after the processes have been ended."""
        self._ask({"undo": command})

    def let_go(self) -> None:
        self._ask({})

    def _ask(self, request: dict[str, Any]) -> Any:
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
    try:
        with Path(log).open("ab") as output:
            child = subprocess.Popen(
                command, cwd=folder, stdin=subprocess.DEVNULL, stdout=output, stderr=output
            )
    except OSError as error:
        return f"cannot start {command[0]}: {error}"
    return child.pid


def _end_children(undo: list[list[str]]) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    os.killpg(0, signal.SIGTERM)
    os.killpg(0, signal.SIGCONT)
    deadline = time.monotonic() + _GRACE_SECONDS
    with suppress(ChildProcessError):
        while time.monotonic() < deadline:
            if os.waitpid(-1, os.WNOHANG)[0] == 0:
                time.sleep(0.01)
    try:
        for command in reversed(undo):
            subprocess.run(command, check=False)
    finally:
        os.killpg(0, signal.SIGKILL)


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
    _end_children(undo)


if __name__ == "__main__":
    _serve()
