"""Keeps the garbage collector out of a process's start, and other short work. It must be quick to import."""

import atexit
import gc
from collections.abc import Iterator
from contextlib import contextmanager

# In allocations between two collections of young garbage.
USUAL_THRESHOLD = gc.get_threshold()[0]
_RARE_THRESHOLD = 100_000


def collect_rarely() -> None:
    """Spare a short command the collections during its imports and at its exit, a seventh of its time."""
    gc.set_threshold(_RARE_THRESHOLD)
    atexit.register(gc.freeze)


@contextmanager
def paused_collection() -> Iterator[None]:
    """Collect no garbage during the block."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@contextmanager
def importing() -> Iterator[None]:
    """Collect no garbage during a program's imports, and never search what they have made."""
    with paused_collection():
        yield
        gc.freeze()
