"""A folder of C that a daemon builds when it first needs it, and calls through cffi."""

from __future__ import annotations

import runpy
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import cffi

from distcache.core import files
from distcache.core.native import build


class Library:
    """All the C beside `api`, which declares what Python sees of it, and may include further `headers`.

    An error says that `what` cannot be built. The build is cached as `name`, such as "tunnel/host".
    """

    def __init__(self, what: str, name: str, api: Path, headers: Sequence[Path] = ()) -> None:
        self._what, self._name, self._api, self._headers = what, name, api, headers
        self._loaded: tuple[cffi.FFI, Any] | None = None

    def build(self) -> Path:
        """Return the folder of the build, and make it unless it is cached. Raises SetupError."""
        digest = build.digest_of([*self._api.parent.glob("*.[ch]"), *self._headers, Path(__file__)])
        cache = files.cache_folder() / self._name
        return build.cached(cache.parent, cache.name, digest + cffi.__version__, self._fill)

    def load(self) -> tuple[cffi.FFI, Any]:
        """Return its types and its functions. Raises SetupError."""
        if self._loaded is None:
            folder = self.build()
            ffi = load_declarations(folder)
            self._loaded = ffi, build.load_library(ffi, folder / "library.so")
        return self._loaded

    def _fill(self, folder: Path) -> None:
        sources, includes = sorted(self._api.parent.glob("*.c")), [each.parent for each in self._headers]
        build.link_library(self._what, sources, includes, folder / "library.so")
        save_declarations(self._api.read_text(), folder)


def save_declarations(text: str, folder: Path) -> None:
    """Keep C declarations in a build's folder, which spares each process the start of cffi's parser."""
    ffi = cffi.FFI()
    ffi.cdef(text)
    ffi.set_source("api", None)
    ffi.compile(str(folder))


def load_declarations(folder: Path) -> cffi.FFI:
    """Return what `save_declarations` has kept. Only the same version of cffi is sure to read it."""
    ffi: cffi.FFI = runpy.run_path(str(folder / "api.py"))["ffi"]
    return ffi
