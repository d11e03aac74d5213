"""Keeps a daemon's memory to what it uses.

glibc gives each thread a heap of its own and returns little of any, so every reconnection would add a step.
"""

from __future__ import annotations

import asyncio
import ctypes
import gc
from collections.abc import Iterator
from contextlib import contextmanager

TRIM_SECONDS = 5.0
_M_ARENA_MAX = -8


@contextmanager
def kept_small() -> Iterator[None]:
    """On the event loop, before any thread starts."""
    libc, loop = ctypes.CDLL(None), asyncio.get_running_loop()
    # The modules stay for ever, and need not be searched for garbage again and again.
    gc.freeze()
    timer: asyncio.TimerHandle
    if not hasattr(libc, "malloc_trim"):
        yield
        return

    def trim() -> None:
        nonlocal timer
        libc.malloc_trim(0)
        timer = loop.call_later(TRIM_SECONDS, trim)

    libc.mallopt(_M_ARENA_MAX, 1)
    timer = loop.call_later(TRIM_SECONDS, trim)
    try:
        yield
    finally:
        timer.cancel()
