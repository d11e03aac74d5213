"""The state file of a replica: a copy of what etcd holds, in the format of a single controller."""

from __future__ import annotations

import fcntl
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from distcache.control import lease
from distcache.control.state import FORMAT_VERSION, State
from distcache.core import files
from distcache.core.errors import DistCacheError
from distcache.core.runtime import daemon


class Mirror:
    """Writes each new state to the file, unless that has a later one. Replicas may share one file."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._unwritten: State | None = None
        self._log = daemon.DeduplicatedLog("the copy of the state")

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Take the file's lock in shared mode, which keeps out a controller that runs without etcd."""
        with lease.locked(
            self.path, "lock", fcntl.LOCK_SH, "a controller without --etcd uses it; stop that first"
        ):
            yield

    def write(self, state: State) -> None:
        self._unwritten = state
        self.catch_up()

    def catch_up(self) -> None:
        """Write the latest state if that is still to be done.

        It never waits or raises, since neither a frozen replica nor a full disk may stop the leader.
        """
        if (state := self._unwritten) is None:
            return
        try:
            with lease.locked(self.path, "writing", fcntl.LOCK_EX, "another replica is writing it"):
                there = files.load_state(self.path, FORMAT_VERSION) or {}
                if there.get("epoch", 0) < state.epoch:
                    lease.save(self.path, state)
        except DistCacheError as error:
            self._log.note(error)
        else:
            self._log.note("")
            self._unwritten = None
