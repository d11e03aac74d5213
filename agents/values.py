"""Drives features/values.p4: the cached values. Only update packets write them."""

import re

from distcache.tofino.driver import Driver

_WORD = re.compile(r"pipe\.Ingress\.values\.block\d+\.word\d\.cells")


def width(driver: Driver) -> int:
    """Return the longest value that the running program can hold, in bytes."""
    return 4 * sum(1 for table in driver.tables() if _WORD.fullmatch(table))
