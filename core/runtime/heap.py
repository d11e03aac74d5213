"""Sets when garbage is collected, and returns a daemon's unused memory to the system.

Python collects old garbage only after many allocations, which a steady daemon may not make for hours. glibc
gives each thread a heap of its own and returns little of any. Either would make a daemon grow with each
reconnection.
"""

from __future__ import annotations

import asyncio
import ctypes
import gc
import time
from collections.abc import Iterator
from contextlib import contextmanager

from distcache.core.runtime import startup

TRIM_SECONDS = 5.0
# A large heap is trimmed less often, so that this takes at most a thousandth of the time.
_PAUSE_FACTOR = 1000
# A daemon that has used less CPU time than this since it was trimmed has made little garbage.
_LEAST_CPU_SECONDS = 0.05
_M_ARENA_MAX = -8
# In allocations between two collections of young garbage.
_BUSY_THRESHOLD = 20_000


def expect_many_calls() -> None:
    """Collect less often in a daemon that has thousands of calls under way, whose objects are no garbage."""
    gc.set_threshold(_BUSY_THRESHOLD)


@contextmanager
def periodic_trimming() -> Iterator[None]:
    """Collect garbage and trim the heap during the block. Enter it on the loop, before any thread starts."""
    libc, loop = ctypes.CDLL(None), asyncio.get_running_loop()
    if is_glibc := hasattr(libc, "malloc_trim"):
        libc.mallopt(_M_ARENA_MAX, 1)
    # The modules stay for ever, and need not be searched for garbage again and again.
    gc.freeze()
    gc.set_threshold(startup.USUAL_THRESHOLD)
    timer: asyncio.TimerHandle
    trimmed_at = 0.0

    def trim() -> None:
        nonlocal timer, trimmed_at
        start = time.thread_time()
        if time.process_time() - trimmed_at >= _LEAST_CPU_SECONDS:
            if any(gc.get_count()[1:]):
                gc.collect()
            if is_glibc:
                libc.malloc_trim(0)
            trimmed_at = time.process_time()
        timer = loop.call_later(max(TRIM_SECONDS, _PAUSE_FACTOR * (time.thread_time() - start)), trim)

    timer = loop.call_later(TRIM_SECONDS, trim)
    try:
        yield
    finally:
        timer.cancel()
