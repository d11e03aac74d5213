"""Builds C into shared libraries, and caches the builds on disk."""

from __future__ import annotations

import fcntl
import functools
import hashlib
import importlib.util
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

from distcache.core import files
from distcache.core.errors import SetupError

PACKAGE = Path(__file__).parent
RUNTIME = PACKAGE / "runtime"

_FLAGS = ["-std=gnu11", "-O2", "-fPIC", "-shared", "-fvisibility=hidden", "-fno-strict-aliasing"]
# Fused multiply-adds would make meters and filters differ between processors.
_FLAGS += ["-ffp-contract=off", "-pthread"]


def cache_folder() -> Path:
    return files.cache_folder() / "soft"


def cached(name: str, content: str, fill: Callable[[Path], None]) -> Path:
    """Return the cache folder for this content, and have `fill` build it if it is missing.

    The folder appears atomically, so a half-built one is never seen.
    """
    settings = [sys.platform, platform.machine(), os.environ.get("CC", ""), os.environ.get("CFLAGS", "")]
    digest = hashlib.sha256("\0".join([_own_digest(), *settings, content]).encode()).hexdigest()
    folder = cache_folder() / f"{name}-{digest[:24]}"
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


def code_has_changed() -> bool:
    """Return whether the code that builds has changed on disk since this process first used it."""
    return _own_digest() != _own_digest.__wrapped__()


@functools.cache
def _own_digest() -> str:
    """Hash all the code that decides what a build holds, so that a change to it invalidates the cache."""
    patterns = ["build.py", "chips.py", "layout.py", "program.py", "compiler/*.*", "runtime/*.[ch]"]
    digest = hashlib.sha256()
    for path in sorted(path for pattern in patterns for path in PACKAGE.glob(pattern)):
        digest.update(path.name.encode() + path.read_bytes())
    return digest.hexdigest()


def link_library(sources: Sequence[Path], output: Path) -> None:
    flags = [*_FLAGS, *shlex.split(os.environ.get("CFLAGS", "")), f"-I{RUNTIME}"]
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
    raise SetupError(f"cannot build the software switch: {reason}")


def _compilers() -> list[list[str]]:
    """List the C compilers to try: $CC alone if set, or cc and then ziglang, which has its own headers."""
    if chosen := shlex.split(os.environ.get("CC", "")):
        return [chosen]
    found = [["cc"]] if shutil.which("cc") else []
    if importlib.util.find_spec("ziglang"):
        found.append([sys.executable, "-m", "ziglang", "cc"])
    return found
