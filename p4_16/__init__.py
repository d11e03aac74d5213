"""The P4 programs: the only description of what a switch does to a packet."""

from pathlib import Path

# The programs of a fabric's switches.
PROGRAMS = ("spine", "storage_leaf", "client_leaf", "leaf")
# That of a spine which stands beside a routed network.
APPLIANCE = "appliance"
# Resolved, as an editable install links each file, and records belong in the checkout.
DIRECTORY = Path(__file__).resolve().parent


def source(program: str) -> Path:
    """Return the path of a program's top file."""
    return DIRECTORY / f"{program}.p4"
