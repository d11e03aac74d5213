"""Sets when garbage is collected, and returns a daemon's unused memory to the system.

Python collects old garbage only after many allocations, which a steady daemon may not make for hours. glibc
gives each thread a heap of its own and returns little of any. Either would make a daemon grow with each
reconnection.
"""

from __future__ import annotations

import asyncio
import atexit
import ctypes
import gc
import time
from collections.abc import Iterator
from contextlib import contextmanager

TRIM_SECONDS = 5.0
# A large heap is trimmed less often, so that this takes at most a thousandth of the time.
_PAUSE_FACTOR = 1000
_M_ARENA_MAX = -8
# In allocations between two collections of young garbage.
_USUAL_THRESHOLD = gc.get_threshold()[0]
_RARE_THRESHOLD = 100_000


def collect_rarely() -> None:
    """Spare a short command the collections during its imports and at its exit, a seventh of its time."""
    gc.set_threshold(_RARE_THRESHOLD)
    atexit.register(gc.freeze)


@contextmanager
def periodic_trimming() -> Iterator[None]:
    """Collect garbage and trim the heap during the block. Enter it on the loop, before any thread starts."""
    libc, loop = ctypes.CDLL(None), asyncio.get_running_loop()
    if is_glibc := hasattr(libc, "malloc_trim"):
        libc.mallopt(_M_ARENA_MAX, 1)
    # The modules stay for ever, and need not be searched for garbage again and again.
    gc.freeze()
    gc.set_threshold(_USUAL_THRESHOLD)
    timer: asyncio.TimerHandle

    def trim() -> None:
        nonlocal timer
        start = time.thread_time()
        if any(gc.get_count()[1:]):
            gc.collect()
        if is_glibc:
            libc.malloc_trim(0)
        timer = loop.call_later(max(TRIM_SECONDS, _PAUSE_FACTOR * (time.thread_time() - start)), trim)

    timer = loop.call_later(TRIM_SECONDS, trim)
    try:
        yield
    finally:
        timer.cancel()
