"""The P4 programs: the only description of what a switch does to a packet."""

from pathlib import Path

PROGRAMS = ("spine", "storage_leaf", "client_leaf", "leaf")
DIRECTORY = Path(__file__).parent


def source(program: str) -> Path:
    return DIRECTORY / f"{program}.p4"
