"""The process that holds one fault on its victim's machine, and heals it however the operator goes away.

It reads a task as one line of JSON, prepares it, and says READY. An empty line is a heartbeat. At the next
other line it injects the fault, and says INJECTED. It heals the fault at END or the end of its input, after
LEASE_SECONDS without a heartbeat, or at a signal. Then it says HEALED and the reason.
"""

from __future__ import annotations

import json
import pkgutil
import queue
import signal
import sys
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path

from distcache.core.errors import DistCacheError
from distcache.drills.faults import registry
from distcache.drills.faults.action import Action

READY, INJECTED, HEALED = "ready", "injected", "healed"
END = b"end\n"
# The reasons for a healing.
AS_ASKED, BY_SIGNAL, BY_SILENCE = "as asked", "by another command", "as the operator was not heard from"
LEASE_SECONDS = 15.0
_RENEWAL_SECONDS = 0.01
_CHECK_SECONDS = 0.5


def _serve() -> None:
    # Each line of the input, and then the reason to end.
    news: queue.SimpleQueue[str | bytes] = queue.SimpleQueue()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: news.put(BY_SIGNAL))
    threading.Thread(target=_listen, args=(news.put,), daemon=True).start()
    if isinstance(line := _next(news, LEASE_SECONDS), str):
        return
    task = json.loads(line)
    actions: list[Action] = [pkgutil.resolve_name(name)(**fields) for name, fields in task["actions"]]
    for action in actions:
        action.prepare()
    _say(READY)
    while (line := _next(news, task["lease"])) == b"\n":
        pass
    if isinstance(line, str):
        return
    with registry.listed(Path(task["registry"]), task["fault"], task["resources"]), ExitStack() as undoing:
        for action in actions:
            undoing.callback(action.end)
            action.start()
        _say(INJECTED)
        reason = _hold(actions, news, task["lease"])
    _say(f"{HEALED} {reason}")


def _hold(actions: list[Action], news: queue.SimpleQueue[str | bytes], lease: float) -> str:
    """Keep the fault in force until there is a reason to end it, and return that."""
    heard_at = checked_at = time.monotonic()
    while True:
        try:
            if isinstance(item := news.get(timeout=_RENEWAL_SECONDS), str):
                return item
            heard_at = time.monotonic()
        except queue.Empty:
            if time.monotonic() > heard_at + lease:
                return BY_SILENCE
            for action in actions:
                with suppress(DistCacheError):
                    action.renew()
        if time.monotonic() > checked_at + _CHECK_SECONDS:
            checked_at = time.monotonic()
            with suppress(DistCacheError):
                if any(action.is_undone() for action in actions):
                    return BY_SIGNAL


def _listen(put: Callable[[str | bytes], None]) -> None:
    # Not sys.stdin, whose lock a thread that still reads would hold at the exit.
    with suppress(OSError), open(0, "rb", closefd=False) as lines:
        for line in iter(lines.readline, END):
            if not line:
                break
            put(line)
    put(AS_ASKED)


def _next(news: queue.SimpleQueue[str | bytes], seconds: float) -> str | bytes:
    try:
        return news.get(timeout=seconds)
    except queue.Empty:
        return BY_SILENCE


def _say(line: str) -> None:
    with suppress(OSError):
        print(line, flush=True)


if __name__ == "__main__":
    try:
        _serve()
    except (DistCacheError, OSError) as error:
        sys.exit(f"problem: {error}")
