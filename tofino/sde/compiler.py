"""Finds the user's Tofino compiler and runs it."""

from __future__ import annotations

import os
import re
import shutil
import subprocess
from collections.abc import Sequence
from pathlib import Path

from distcache.core.errors import SetupError
from distcache.tofino.sde.checks import COMPILERS

_ERROR = re.compile(r"(?<!\d )\berror\b|compiler bug", re.IGNORECASE)
_REASON_LINES = 20


def find_compiler(chosen: str | None = None, sde_install: Path | None = None) -> Path:
    """Return the `chosen` path or command, or else the compiler in the SDE's bin/, or else on PATH.

    `sde_install` is by default $SDE_INSTALL.
    """
    if chosen is not None:
        if found := shutil.which(chosen):
            return Path(found).absolute()
        raise SetupError(f"the compiler {chosen} is not an executable file, or a command on PATH")
    install = sde_install or os.environ.get("SDE_INSTALL")
    in_sde = [str(Path(install, "bin", name).absolute()) for name in COMPILERS] if install else []
    for candidate in (*in_sde, *COMPILERS):
        if found := shutil.which(candidate):
            return Path(found).absolute()
    where = Path(install, "bin") if install else "$SDE_INSTALL/bin (SDE_INSTALL is not set)"
    raise SetupError(
        f"no Tofino compiler: looked for {' and '.join(COMPILERS)} in {where} and on PATH. "
        "Set SDE_INSTALL, or give --compiler. The local lab needs neither."
    )


def run_compiler(compiler: Path, arguments: Sequence[str], folder: Path, log: Path) -> str | None:
    """Run the compiler in `folder`, with its output in `log`. Return its reason if it fails."""
    with log.open("wb") as file:
        try:
            status = subprocess.call(
                [compiler, *arguments], cwd=folder, stdin=subprocess.DEVNULL, stdout=file, stderr=file
            )
        except OSError as error:
            raise SetupError(f"the compiler {compiler} cannot be run: {error.strerror}") from None
    if status == 0:
        return None
    ending = f"it was ended by signal {-status}" if status < 0 else f"it exited with status {status}"
    return _reason(log.read_text(encoding="utf-8", errors="replace")) or f"{ending} and printed nothing"


def _reason(printed: str) -> str:
    """Return the lines from the first error on, as warnings come before it, or else the last lines."""
    lines = [line.rstrip() for line in printed.splitlines() if line.strip()]
    first = next((number for number, line in enumerate(lines) if _ERROR.search(line)), None)
    return "\n".join(lines[-_REASON_LINES:] if first is None else lines[first : first + _REASON_LINES])
