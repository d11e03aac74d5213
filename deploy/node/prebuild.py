"""Builds the C that a node or a shim will need, so that its restart for a new release is short.

Its arguments are the service's data folder, which is its cache too, and then the service's own command.
"""

from __future__ import annotations

import os
import pwd
import sys
from pathlib import Path

from distcache.core.errors import DistCacheError
from distcache.core.tunnel import host
from distcache.deploy.node import switch
from distcache.tofino.soft import native


def prebuild(data: Path, command: list[str]) -> None:
    # The service can write to that folder, so root must not load what is in it.
    user = pwd.getpwuid(data.stat().st_uid)
    os.setgroups([])
    os.setgid(user.pw_gid)
    os.setuid(user.pw_uid)
    os.chdir(data)
    os.environ["XDG_CACHE_HOME"] = str(data)
    os.nice(10)
    if switch.__name__ in command:
        switch.program_of(switch.parse(command[command.index(switch.__name__) + 1 :]))
        native.runtime()
    else:
        host.library()


if __name__ == "__main__":
    try:
        prebuild(Path(sys.argv[1]), sys.argv[2:])
    except DistCacheError as error:
        sys.exit(f"problem: {error}")
