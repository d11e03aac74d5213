"""The P4 programs: the only description of what a switch does to a packet."""

from pathlib import Path

PROGRAMS = ("spine", "storage_leaf", "client_leaf", "leaf")
# Resolved, as an editable install links each file, and records belong in the checkout.
DIRECTORY = Path(__file__).resolve().parent


def source(program: str) -> Path:
    """Return the path of a program's top file."""
    return DIRECTORY / f"{program}.p4"
