"""Builds the software switch's C, and caches each build under a hash of all the code that decides it."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from pathlib import Path

from distcache.core import files
from distcache.core.native import build
from distcache.core.tunnel import endpoint

PACKAGE = Path(__file__).parent
RUNTIME = PACKAGE / "runtime"


def cache_folder() -> Path:
    return files.cache_folder() / "soft"


def cached(name: str, content: str, fill: Callable[[Path], None]) -> Path:
    """Return the cache folder for this content, and have `fill` build it if it is missing."""
    return build.cached(cache_folder(), name, f"{_own_digest()}\0{content}", fill)


def code_has_changed() -> bool:
    """Return whether the code that builds has changed on disk since this process first used it."""
    return _own_digest() != _own_digest.__wrapped__()


@functools.cache
def _own_digest() -> str:
    patterns = ["build.py", "chips.py", "layout.py", "program.py", "compiler/*.*", "runtime/*.[ch]"]
    own = [path for pattern in patterns for path in PACKAGE.glob(pattern)]
    return build.digest_of([*own, *endpoint.SOURCES.glob("*.[ch]")])


def link_library(sources: Sequence[Path], output: Path) -> None:
    build.link_library("the software switch", sources, [RUNTIME, endpoint.SOURCES], output)
