"""Drives features/values.p4: the cached values. Only update packets write them."""

import re

from distcache.tofino.driver import Driver

_REGISTER = re.compile(r"pipe\.Ingress\.values\.block\d+(?:\.(word|pair)\d)?\.cells")
# A software build has one register for each block.
_BYTES = {"word": 4, "pair": 8, None: 16}


def width(driver: Driver) -> int:
    """Return the longest value that the running program can hold, in bytes."""
    return sum(_BYTES[found[1]] for table in driver.tables() if (found := _REGISTER.fullmatch(table)))
