"""Builds and loads the C of the fast path."""

from __future__ import annotations

import functools
import runpy
import sys
from pathlib import Path
from typing import Any

import cffi

from distcache.core import files
from distcache.core.errors import SetupError
from distcache.core.native import build
from distcache.core.protocol import wire

# As in api.h.
MAX_THREADS = 64

_SOURCES = Path(__file__).parent
_WIRE = Path(wire.__file__).with_suffix(".h")


def built() -> Path:
    """Return the folder of the build, which the first call makes. Raises SetupError."""
    if sys.platform != "linux":
        raise SetupError("the fast path needs Linux")

    def fill(folder: Path) -> None:
        build.link_library("the fast path", sorted(_SOURCES.glob("*.c")), [_WIRE.parent], folder / "shim.so")
        # The declarations are kept as a module, which spares each shim the start of cffi's parser.
        ffi = cffi.FFI()
        ffi.cdef((_SOURCES / "api.h").read_text())
        ffi.set_source("api", None)
        ffi.compile(str(folder))

    digest = build.digest_of([*_SOURCES.glob("*.[ch]"), _WIRE, Path(__file__)])
    return build.cached(files.cache_folder() / "shim", "fast-path", digest + cffi.__version__, fill)


@functools.cache
def load() -> tuple[cffi.FFI, Any]:
    folder = built()
    ffi = runpy.run_path(str(folder / "api.py"))["ffi"]
    return ffi, build.load_library(ffi, folder / "shim.so")
