"""The leader lease, which lets one controller at a time change the state, and the state's file.

A single controller uses `FileLease`. Replicas use the `EtcdLease` of etcd.py.
"""

from __future__ import annotations

import asyncio
import fcntl
from collections.abc import AsyncIterator, Iterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager, contextmanager
from pathlib import Path
from typing import Protocol

from distcache.control.state import FORMAT_VERSION, State
from distcache.core import files
from distcache.core.errors import DistCacheError, SetupError
from distcache.core.runtime import daemon

# The prefix of a cluster's keys in etcd.
DEFAULT_PREFIX = "/distcache"


class DeposedError(DistCacheError):
    """This controller may no longer be the leader."""


class LeaderLease(Protocol):
    """The right to lead, and the store of the state that goes with it."""

    def taken(self) -> AbstractAsyncContextManager[State | None]:
        """Wait to be the leader, and give the saved state, if any. Leaving the block steps down."""

    async def save(self, state: State) -> None:
        """Save the state. Raise DeposedError if a later leader may have read it already."""

    async def keep(self) -> None:
        """Renew the lease for as long as it is held. This ends only by raising DeposedError."""

    def confirmed_at(self) -> float:
        """Return the latest time, by `daemon.now`, at which no later leader can have begun."""


class FileLease:
    """The `LeaderLease` of a single controller: a lock beside its state file."""

    def __init__(self, path: Path) -> None:
        self._path = path

    @asynccontextmanager
    async def taken(self) -> AsyncIterator[State | None]:
        with locked(self._path, "lock", fcntl.LOCK_EX, "another controller uses it; replicas need --etcd"):
            yield load(self._path)

    async def save(self, state: State) -> None:
        save(self._path, state)

    async def keep(self) -> None:
        await asyncio.Event().wait()

    def confirmed_at(self) -> float:
        return daemon.now()


@contextmanager
def locked(path: Path, suffix: str, how: int, if_taken: str) -> Iterator[None]:
    """Hold a lock on the file PATH.SUFFIX, in the `flock` mode `how`. Raise SetupError rather than wait."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        lock = path.with_name(f"{path.name}.{suffix}").open("a+")
    except OSError as error:
        raise SetupError(f"{path}: cannot be written: {error.strerror}") from None
    with lock:
        try:
            fcntl.flock(lock, how | fcntl.LOCK_NB)
        except BlockingIOError:
            raise SetupError(f"{path}: {if_taken}") from None
        yield


def load(path: Path) -> State | None:
    fields = files.load_state(path, FORMAT_VERSION)
    try:
        return None if fields is None else State.decode(fields)
    except ValueError:
        raise files.damaged(path) from None


def save(path: Path, state: State) -> None:
    files.save_state(path, FORMAT_VERSION, state.encode())
