"""Reads the programs' named constants, so that tools can show a number by its name."""

import functools
import re

from distcache.p4_16 import DIRECTORY

_CONSTANT = re.compile(r"^const \S+ (\w+) = (\d+|0x[0-9A-Fa-f]+);", re.MULTILINE)


@functools.cache
def names(prefix: str) -> dict[int, str]:
    """Return the constants of one family, such as "TASK", by their values and without the prefix."""
    found = (
        pair for path in sorted(DIRECTORY.glob("*/*.p4")) for pair in _CONSTANT.findall(path.read_text())
    )
    start = f"{prefix}_"
    return {int(value, 0): name.removeprefix(start) for name, value in found if name.startswith(start)}


def name_of(prefix: str, value: int) -> str:
    """Return the name that a value has in a family of constants, or else its digits."""
    return names(prefix).get(value, str(value))
