"""The C of the fast path."""

from __future__ import annotations

import sys
from pathlib import Path

from distcache.core.errors import SetupError
from distcache.core.native.library import Library
from distcache.core.protocol import wire

# As in api.h.
MAX_THREADS = 64

_LIBRARY = Library(
    "the fast path",
    "shim/fast-path",
    Path(__file__).with_name("api.h"),
    [Path(wire.__file__).with_suffix(".h")],
)
load = _LIBRARY.load


def built() -> Path:
    """Return the folder of the build, which the first call makes. Raises SetupError."""
    if sys.platform != "linux":
        raise SetupError("the fast path needs Linux")
    return _LIBRARY.build()
