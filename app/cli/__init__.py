"""The `distcache` command. A command imports what it needs when it runs, so that all start quickly."""

from __future__ import annotations

import os
import sys
from typing import TYPE_CHECKING

from distcache.core.errors import DistCacheError
from distcache.core.runtime import startup


def main() -> None:
    startup.collect_rarely()
    from distcache.cli import commands, output

    try:
        commands.application(sys.argv[1:])(prog_name="distcache")
    except (DistCacheError, OSError) as error:
        if os.environ.get("DISTCACHE_DEBUG"):
            raise
        output.progress(f"error: {error}")
        sys.exit(1)


if not TYPE_CHECKING:

    def __getattr__(name):
        """Build `app`, the application with all its commands, only when it is asked for."""
        if name != "app":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from distcache.cli import commands

        return commands.application()
