"""Where the state is kept, and who may change it. One controller sits at a time."""

from __future__ import annotations

import asyncio
import fcntl
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from pathlib import Path
from typing import Protocol

from distcache.control.state import FORMAT_VERSION, State
from distcache.core import files
from distcache.core.errors import DistCacheError, SetupError


class DeposedError(DistCacheError):
    """This controller may no longer be the leader."""


class LeaderLease(Protocol):
    def taken(self) -> AbstractAsyncContextManager[State | None]:
        """Waits to be the leader, and gives the saved state, if any. Leaving the block steps down."""

    async def save(self, state: State) -> None:
        """Succeeds only while no later leader has read the state. Raises DeposedError otherwise."""

    async def keep(self) -> None:
        """Runs while the seat is taken. Ends only by raising DeposedError."""


class FileLease:
    """For a single controller."""

    def __init__(self, path: Path) -> None:
        self._path = path

    @asynccontextmanager
    async def taken(self) -> AsyncIterator[State | None]:
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            lock = self._path.with_name(f"{self._path.name}.lock").open("a")
        except OSError as error:
            raise SetupError(f"{self._path}: cannot be written: {error.strerror}") from None
        with lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise SetupError(f"{self._path}: another controller uses it; replicas need --etcd") from None
            yield load(self._path)

    async def save(self, state: State) -> None:
        save(self._path, state)

    async def keep(self) -> None:
        await asyncio.Event().wait()


def load(path: Path) -> State | None:
    fields = files.load_state(path, FORMAT_VERSION)
    try:
        return None if fields is None else State.decode(fields)
    except ValueError:
        raise files.damaged(path) from None


def save(path: Path, state: State) -> None:
    files.save_state(path, FORMAT_VERSION, state.encode())
