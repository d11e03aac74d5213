"""The name and the version of the running release."""

from __future__ import annotations

import functools

DISTRIBUTION = "distcache-tofino"
# Its daemons do not report their version.
FIRST = "0.1.0"


@functools.cache
def version() -> str:
    from importlib import metadata

    return metadata.version(DISTRIBUTION)
