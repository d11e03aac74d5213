"""Work that may take longer than the call that asks for it, such as a scan of the store."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable
from typing import Generic, TypeVar

from distcache.core.errors import DistCacheError
from distcache.core.protocol.messages import RefusedError
from distcache.core.runtime import daemon

T = TypeVar("T")

# This is below a caller's timeout.
WAIT_SECONDS = 2.0


class BackgroundJob(Generic[T]):
    """Runs the work in the background. A caller that is refused asks again, and finds it further on."""

    def __init__(self, name: str, tasks: daemon.Tasks) -> None:
        self._name = name
        self._tasks = tasks
        self._result_or_error: asyncio.Future[T | DistCacheError] | None = None

    async def result(self, work: Callable[[], Awaitable[T]]) -> T:
        """Start the work unless it is under way, and return its result or raise its error."""
        if (outcome := self._result_or_error) is None:
            outcome = self._result_or_error = asyncio.get_running_loop().create_future()
            self._tasks.spawn(self._name, _run(work, outcome))
        await asyncio.wait([outcome], timeout=WAIT_SECONDS)
        if not outcome.done():
            raise RefusedError(f"it is still {self._name}")
        if self._result_or_error is outcome:
            self._result_or_error = None
        if isinstance(result := outcome.result(), DistCacheError):
            raise result
        return result


async def _run(work: Callable[[], Awaitable[T]], outcome: asyncio.Future[T | DistCacheError]) -> None:
    try:
        outcome.set_result(await work())
    except DistCacheError as error:
        outcome.set_result(error)
