"""Builds and loads the C of the read threads."""

from __future__ import annotations

import functools
from pathlib import Path
from typing import Any

import cffi

from distcache.core import files
from distcache.core.native import build
from distcache.core.protocol import wire

_SOURCES = Path(__file__).parent
_WIRE_HEADER = Path(wire.__file__).with_name("wire.h")


@functools.cache
def library() -> tuple[cffi.FFI, Any]:
    """Return the C. The first call builds it or finds it in the cache, or raises SetupError."""

    def fill(folder: Path) -> None:
        sources = sorted(_SOURCES.glob("*.c"))
        build.link_library("the read threads", sources, [_WIRE_HEADER.parent], folder / "reads.so")

    digest = build.digest_of([*_SOURCES.glob("*.[ch]"), _WIRE_HEADER])
    folder = build.cached(files.cache_folder() / "proxy", "reads", digest, fill)
    ffi = cffi.FFI()
    ffi.cdef((_SOURCES / "api.h").read_text())
    return ffi, build.load_library(ffi, folder / "reads.so")
