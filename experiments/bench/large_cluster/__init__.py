"""A cluster of the paper's size on one machine, for measuring its controller.

The controller, the shims and the client leaf's agent are the product's. shims.py and agents.py say what
stands in for the rest. Each process takes the commands of `Command`, a line on a connection of its own.
"""

from __future__ import annotations

from enum import Enum

# The spine that is lost.
VICTIM = "spine1"


class Command(str, Enum):
    """What the benchmark asks of every process. The answer is an empty line, or what has gone wrong."""

    # Each shim gets a key that the victim holds.
    PREPARE = "prepare"
    # The victim dies, and each of those keys is written. The answer comes once all writes are acknowledged.
    FAIL = "fail"
    REPAIR = "repair"
