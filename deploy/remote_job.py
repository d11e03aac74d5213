"""Runs a job, such as a drill, on a client machine, and lets it call back to the operator's machine.

The work is split because only a client is on the data path, and only the operator can log in to the other
machines. The two ends exchange lines of JSON over one SSH session.
"""

from __future__ import annotations

import itertools
import json
import os
import queue
import signal
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from distcache.core.errors import ConfigError, DistCacheError, UnavailableError
from distcache.deploy import release
from distcache.deploy.layout import PYTHON

if TYPE_CHECKING:
    from distcache.deploy.fleet import Fleet

_INTERRUPT = b'"interrupt"\n'
_GONE = {"error": "the operator's machine has gone"}


def run(
    fleet: Fleet,
    module: str,
    task: dict[str, Any],
    handlers: dict[str, Callable[..., Any]],
    machine: str | None = None,
    silence: float | None = None,
) -> Any:
    """Run a module on a machine, serve its calls with `handlers`, and return its result.

    The machine is by default the first client's. The module has to call `serve`, and fails if it sends
    nothing for `silence` seconds. Ctrl-C is forwarded to it. Calls that wait for an answer may overlap.
    """
    machine = machine or next(each.name for each in fleet.layout.machines.values() if each.client)
    remote = fleet.start(machine, [PYTHON, "-I", "-m", module], silence)
    # If the job has ended already, `finish` says why.
    with suppress(UnavailableError):
        remote.send(_encoded({**task, "release": release.digest(release.sources())}))
    interrupts: queue.SimpleQueue[bool] = queue.SimpleQueue()

    sending = threading.Lock()

    def send(line: bytes) -> None:
        # If the job has ended, `finish` says why.
        with sending, suppress(DistCacheError):
            remote.send(line)

    def forward_interrupts() -> None:
        while interrupts.get():
            send(_INTERRUPT)

    def answer(number: int, name: str, arguments: list[Any]) -> None:
        outcome = {"error": f"the operator's machine has failed at `{name}`"}
        try:
            outcome = {"value": handlers[name](*arguments)}
        except (DistCacheError, OSError) as error:
            outcome = {"error": str(error)}
        finally:
            send(_encoded([number, outcome]))

    threading.Thread(target=forward_interrupts, daemon=True).start()
    before = signal.signal(signal.SIGINT, lambda *_: interrupts.put(True))
    try:
        for line in iter(remote.line, b""):
            kind, name, arguments = json.loads(line)
            if kind == "result":
                remote.finish()
                return arguments
            if kind == "ask":
                threading.Thread(target=answer, args=(arguments[0], name, arguments[1:]), daemon=True).start()
            else:
                handlers[name](*arguments)
        remote.finish()
        raise UnavailableError(f"{machine} has ended without a result")
    finally:
        signal.signal(signal.SIGINT, before)
        interrupts.put(False)


class Operator:
    """A remote job's connection to the operator's machine. Threads may share it."""

    def __init__(self) -> None:
        # Where the answer to each open call goes, by the call's number.
        self._waiting: dict[int, queue.SimpleQueue[dict[str, Any]]] = {}
        self._numbers = itertools.count()
        self._has_gone = False
        self._sending = threading.Lock()
        self.done = False

    def tell(self, name: str, *arguments: Any) -> None:
        """Call one of the operator's handlers, without waiting for it. An error there ends the job."""
        self.send("tell", name, arguments)

    def ask(self, name: str, *arguments: Any) -> Any:
        """Call one of the operator's handlers, and return its result."""
        number = next(self._numbers)
        answers = self._waiting[number] = queue.SimpleQueue()
        self.send("ask", name, [number, *arguments])
        answer = _GONE if self._has_gone else answers.get()
        del self._waiting[number]
        if "error" in answer:
            raise UnavailableError(answer["error"])
        return answer["value"]

    def send(self, kind: str, name: str, content: Any) -> None:
        with self._sending, suppress(OSError):
            sys.stdout.buffer.write(_encoded([kind, name, content]))
            sys.stdout.buffer.flush()

    def listen(self, lines: Any) -> None:
        """Receive the operator's answers. Interrupt the job if the operator asks for that, or goes away."""
        for line in lines:
            if line == _INTERRUPT:
                os.kill(os.getpid(), signal.SIGINT)
            else:
                number, answer = json.loads(line)
                if (answers := self._waiting.get(number)) is not None:
                    answers.put(answer)
        self._has_gone = True
        for answers in list(self._waiting.values()):
            answers.put(_GONE)
        if not self.done:
            os.kill(os.getpid(), signal.SIGINT)


def serve(work: Callable[[dict[str, Any], Operator], Any]) -> None:
    """Be the remote end of a job: read its task, call `work`, and send the result back."""
    # Not sys.stdin, whose lock a thread that still reads would hold at the exit.
    lines = os.fdopen(os.dup(0), "rb")
    task, operator = json.loads(lines.readline()), Operator()
    signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=operator.listen, args=(lines,), daemon=True).start()
    try:
        if task["release"] != release.digest(release.sources()):
            raise ConfigError("it runs another release than this machine; run `distcache deploy` first")
        result = work(task, operator)
    except DistCacheError as error:
        sys.exit(f"problem: {error}")
    except KeyboardInterrupt:
        sys.exit("problem: interrupted")
    operator.done = True
    operator.send("result", "", result)


def _encoded(message: Any) -> bytes:
    return json.dumps(message).encode() + b"\n"
