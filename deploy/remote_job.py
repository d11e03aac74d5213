"""Work that the operator's machine gives to a client machine, and their talk meanwhile, in lines of JSON.

Only a client is on the data path, and only the operator can log in to the other machines.
"""

from __future__ import annotations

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


def give(fleet: Fleet, module: str, task: dict[str, Any], handlers: dict[str, Callable[..., Any]]) -> Any:
    """Runs a module that calls `take`, and answers it until it has a result. Ctrl-C is passed on."""
    machine = next(machine.name for machine in fleet.layout.machines.values() if machine.client)
    remote = fleet.start(machine, [PYTHON, "-I", "-m", module], None)
    remote.send(_encoded({**task, "release": release.digest(release.sources())}))
    interrupts: queue.SimpleQueue[bool] = queue.SimpleQueue()

    def pass_on() -> None:
        with suppress(DistCacheError):
            while interrupts.get():
                remote.send(_INTERRUPT)

    threading.Thread(target=pass_on, daemon=True).start()
    before = signal.signal(signal.SIGINT, lambda *_: interrupts.put(True))
    try:
        for line in iter(remote.line, b""):
            kind, name, arguments = json.loads(line)
            if kind == "result":
                remote.finish()
                return arguments
            try:
                answer = {"value": handlers[name](*arguments)}
            except DistCacheError as error:
                answer = {"error": str(error)}
            if kind == "ask":
                remote.send(_encoded(answer))
        remote.finish()
        raise UnavailableError(f"{machine} has ended without a result")
    finally:
        signal.signal(signal.SIGINT, before)
        interrupts.put(False)


class Operator:
    """The other end, for any thread."""

    def __init__(self) -> None:
        self._answers: queue.SimpleQueue[dict[str, Any]] = queue.SimpleQueue()
        self._asking = threading.Lock()
        self._saying = threading.Lock()
        self.done = False

    def tell(self, name: str, *arguments: Any) -> None:
        self.say("tell", name, arguments)

    def ask(self, name: str, *arguments: Any) -> Any:
        with self._asking:
            self.say("ask", name, arguments)
            answer = self._answers.get()
        if "error" in answer:
            if answer.get("for good"):
                self._answers.put(answer)
            raise UnavailableError(answer["error"])
        return answer["value"]

    def say(self, kind: str, name: str, content: Any) -> None:
        with self._saying, suppress(OSError):
            sys.stdout.buffer.write(_encoded([kind, name, content]))
            sys.stdout.buffer.flush()

    def listen(self, lines: Any) -> None:
        for line in lines:
            if line == _INTERRUPT:
                os.kill(os.getpid(), signal.SIGINT)
            else:
                self._answers.put(json.loads(line))
        self._answers.put({"error": "the operator's machine has gone", "for good": True})
        if not self.done:
            os.kill(os.getpid(), signal.SIGINT)


def take(work: Callable[[dict[str, Any], Operator], Any]) -> None:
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
    operator.say("result", "", result)


def _encoded(message: Any) -> bytes:
    return json.dumps(message).encode() + b"\n"
