"""Holds faults for an operator, outside any drill."""

from __future__ import annotations

import math
import signal
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack

from distcache.core.errors import ConfigError
from distcache.drills.faults.injection import Injector
from distcache.drills.faults.model import Fault

_POLL_SECONDS = 0.05


def check(injector: Injector, faults: Sequence[Fault]) -> None:
    for fault in faults:
        if reason := injector.refusal(fault):
            raise ConfigError(f"it cannot be so here that {fault}: {reason}")


def hold(
    injector: Injector, faults: Sequence[Fault], seconds: float | None, on_start: Callable[[], None]
) -> float:
    """Inject the faults, and heal them after that time, at a signal, or once one is healed from elsewhere.

    Return the seconds for which they were in force.
    """
    told_to_end = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: told_to_end.set())
    with ExitStack() as healing:
        injections = []
        for fault in faults:
            injections.append(injector.prepare(fault))
            healing.callback(injections[-1].heal)
        for injection in injections:
            injection.start()
        start = time.monotonic()
        on_start()
        while not (told_to_end.is_set() or any(injection.has_ended for injection in injections)):
            if (left := start + (math.inf if seconds is None else seconds) - time.monotonic()) <= 0:
                break
            time.sleep(min(left, _POLL_SECONDS))
        return time.monotonic() - start
