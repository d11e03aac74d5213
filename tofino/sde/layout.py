"""Where `distcache p4 build` leaves a program."""

from __future__ import annotations

from pathlib import Path

TARGETS = ("tofino", "tofino2")
DEFAULT_OUTPUT = Path("build/p4")


def program_folder(output: Path, target: str, program: str) -> Path:
    return output / target / program


def conf_file(output: Path, target: str, program: str) -> Path:
    """Return the file that bf_switchd and tofino-model take with `-c`. The paths inside it are absolute."""
    return program_folder(output, target, program) / f"{program}.conf"
