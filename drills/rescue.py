"""What a nanny runs when a drill is killed halfway."""

from __future__ import annotations

import sys
from pathlib import Path

from distcache.drills import stores
from distcache.lab import launcher
from distcache.lab.record import Record


def command(folder: Path, *server_and_limit: str) -> list[str]:
    """Mends the lab, or gives one server's store its memory limit back."""
    return [sys.executable, "-m", __name__, str(folder), *server_and_limit]


if __name__ == "__main__":
    match sys.argv[1:]:
        case [folder]:
            launcher.mend(Path(folder))
        case [folder, server, maxmemory, policy]:
            store = Record.running_in(Path(folder)).store_url(server)
            stores.restore(store, stores.Limit(maxmemory, policy))
