"""Keeps a daemon's memory to what it uses.

Python looks for old garbage only after many allocations, which a steady daemon may not make for hours.
glibc gives each thread a heap of its own and returns little of any. Either way each reconnection adds a step.
"""

from __future__ import annotations

import asyncio
import ctypes
import gc
import time
from collections.abc import Iterator
from contextlib import contextmanager

TIDY_SECONDS = 5.0
# A large heap is tidied less often, so that this takes at most a thousandth of the time.
_REST = 1000
_M_ARENA_MAX = -8


@contextmanager
def kept_small() -> Iterator[None]:
    """On the event loop, before any thread starts."""
    libc, loop = ctypes.CDLL(None), asyncio.get_running_loop()
    if is_glibc := hasattr(libc, "malloc_trim"):
        libc.mallopt(_M_ARENA_MAX, 1)
    # The modules stay for ever, and need not be searched for garbage again and again.
    gc.freeze()
    timer: asyncio.TimerHandle

    def tidy() -> None:
        nonlocal timer
        start = time.thread_time()
        if any(gc.get_count()[1:]):
            gc.collect()
        if is_glibc:
            libc.malloc_trim(0)
        timer = loop.call_later(max(TIDY_SECONDS, _REST * (time.thread_time() - start)), tidy)

    timer = loop.call_later(TIDY_SECONDS, tidy)
    try:
        yield
    finally:
        timer.cancel()
