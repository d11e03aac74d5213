"""Builds C into shared libraries, and caches the builds on disk."""

from __future__ import annotations

import fcntl
import hashlib
import importlib.util
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import cffi

from distcache.core.errors import SetupError

HEADERS = Path(__file__).parent

_FLAGS = ["-std=gnu11", "-O2", "-fPIC", "-shared", "-fvisibility=hidden", "-fno-strict-aliasing"]
# Fused multiply-adds would make meters and filters differ between processors.
_FLAGS += ["-ffp-contract=off", "-pthread"]


def digest_of(paths: Iterable[Path]) -> str:
    """Hash these files and this package, so that a change to any of them invalidates a cached build."""
    digest = hashlib.sha256()
    for path in sorted({*paths, HEADERS / "build.py", *HEADERS.glob("*.h")}):
        digest.update(path.name.encode() + path.read_bytes())
    return digest.hexdigest()


def cached(parent: Path, name: str, content: str, fill: Callable[[Path], None]) -> Path:
    """Return the folder in `parent` for this content, and have `fill` build it if it is missing.

    The folder appears atomically, so a half-built one is never seen.
    """
    settings = [sys.platform, platform.machine(), os.environ.get("CC", ""), os.environ.get("CFLAGS", "")]
    digest = hashlib.sha256("\0".join([*settings, content]).encode()).hexdigest()
    folder = parent / f"{name}-{digest[:24]}"
    if folder.is_dir():
        return folder
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        lock_path = folder.with_name(f"{folder.name}.lock")
        with lock_path.open("w") as lock:
            # The lock only saves work; the rename is what keeps a half-built folder from being seen.
            fcntl.flock(lock, fcntl.LOCK_EX)
            try:
                if not folder.is_dir():
                    _publish(folder, fill)
            finally:
                lock_path.unlink(missing_ok=True)
    except OSError as error:
        raise SetupError(
            f"cannot build in {folder.parent}: {error.strerror}. Set XDG_CACHE_HOME to a writable folder."
        ) from error
    return folder


def _publish(folder: Path, fill: Callable[[Path], None]) -> None:
    draft = Path(tempfile.mkdtemp(prefix="building-", dir=folder.parent))
    try:
        fill(draft)
        draft.rename(folder)
    except OSError:
        if not folder.is_dir():
            raise
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def link_library(what: str, sources: Sequence[Path], includes: Sequence[Path], output: Path) -> None:
    """Compile and link the sources. An error says that `what` cannot be built."""
    flags = [*_FLAGS, *shlex.split(os.environ.get("CFLAGS", ""))]
    flags += [f"-I{folder}" for folder in (*includes, HEADERS)]
    failures = []
    for compiler in _compilers():
        command = [*compiler, *flags, *map(str, sources), "-o", str(output), "-lm"]
        try:
            result = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
        except OSError as error:
            failures.append(f"{shlex.join(compiler)}: {error.strerror}")
            continue
        if result.returncode == 0:
            return
        failures.append(f"{shlex.join(compiler)} failed: {result.stderr.strip()[:2000]}")
    reason = "\n".join(failures) or "there is no C compiler. Install cc, set CC, or `pip install ziglang`."
    raise SetupError(f"cannot build {what}: {reason}")


def load_library(ffi: cffi.FFI, path: Path) -> Any:
    try:
        return ffi.dlopen(str(path))
    except OSError as error:
        raise SetupError(f"cannot load {path}: {error}. Delete {path.parent} to build it again.") from error


def _compilers() -> list[list[str]]:
    """List the C compilers to try: $CC alone if set, or cc and then ziglang, which has its own headers."""
    if chosen := shlex.split(os.environ.get("CC", "")):
        return [chosen]
    found = [["cc"]] if shutil.which("cc") else []
    if importlib.util.find_spec("ziglang"):
        found.append([sys.executable, "-m", "ziglang", "cc"])
    return found
