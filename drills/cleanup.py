"""The program that the reaper runs to repair a lab, if a drill is killed halfway."""

from __future__ import annotations

import sys
from pathlib import Path

from distcache.drills import stores
from distcache.lab import launcher
from distcache.lab.record import LabRecord


def command(folder: Path, *server_and_limit: str) -> list[str]:
    """Return a command that repairs the lab, or that restores the memory limit of one server's store."""
    return [sys.executable, "-m", __name__, str(folder), *server_and_limit]


if __name__ == "__main__":
    match sys.argv[1:]:
        case [folder]:
            launcher.repair(Path(folder))
        case [folder, server, maxmemory, policy]:
            store = LabRecord.running_in(Path(folder)).store_url(server)
            stores.restore(store, stores.MemoryLimit(maxmemory, policy))
