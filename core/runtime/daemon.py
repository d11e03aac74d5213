"""What the daemons share: logging, signals, and tasks that have an owner."""

from __future__ import annotations

import asyncio
import faulthandler
import logging
import resource
import signal
import sys
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress
from selectors import BaseSelector
from typing import Any, NoReturn

from distcache.core.errors import DistCacheError
from distcache.core.runtime import heap


def run(main: Callable[[], Coroutine[Any, Any, None]], selector: BaseSelector | None = None) -> NoReturn:
    """Run a daemon until SIGINT or SIGTERM, on a loop with that selector. Our errors end it with one line."""
    # A crash in C would otherwise leave nothing in the log.
    faulthandler.enable()
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")

    async def until_signalled() -> None:
        task = asyncio.create_task(main(), name="main")
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, task.cancel)
        with heap.periodic_trimming(), suppress(asyncio.CancelledError):
            await task

    try:
        if selector is None:
            asyncio.run(until_signalled())
        else:
            # Before Python 3.12, asyncio.run makes its own loop.
            asyncio.SelectorEventLoop(selector).run_until_complete(until_signalled())
    except DistCacheError as error:
        sys.exit(f"error: {error}")
    sys.exit(0)


def raise_descriptor_limit(wanted: int) -> None:
    """Raise this process's soft limit to that many, or as far as the hard limit allows."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= soft < wanted:
        # macOS has a lower limit than the hard one that it reports.
        with suppress(OSError, ValueError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted if hard < 0 else min(wanted, hard), hard))


def now() -> float:
    """Return the time of the event loop's clock, which is the only one that a daemon reads."""
    return asyncio.get_running_loop().time()


async def wait(event: asyncio.Event, seconds: float | None) -> None:
    """Wait until the event is set or the time is up, and leave the event clear."""
    timer = None if seconds is None else asyncio.get_running_loop().call_later(seconds, event.set)
    try:
        await event.wait()
    finally:
        event.clear()
        if timer is not None:
            timer.cancel()


async def end(tasks: list[asyncio.Task[None]]) -> None:
    """Cancel the tasks and wait until all have ended.

    It cancels repeatedly, because before Python 3.12 wait_for can swallow a cancellation.
    """
    while tasks := [task for task in tasks if task.cancel()]:
        await asyncio.wait(tasks, timeout=0.1)


async def together(*works: Awaitable[None]) -> None:
    """Run the awaitables concurrently. The first to fail cancels the others, and its error is raised."""
    tasks = [asyncio.ensure_future(work) for work in works]
    try:
        await asyncio.gather(*tasks)
    finally:
        await end(tasks)


class Tasks:
    """A group of named tasks. `watch` raises the first failure, and leaving the block cancels them all."""

    def __init__(self) -> None:
        # In the order of their starts, which lets a simulation repeat.
        self._tasks: dict[asyncio.Task[None], None] = {}
        self._failure: BaseException | None = None
        self._stop = asyncio.Event()

    def spawn(self, name: str, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(work, name=name)
        self._tasks[task] = None
        task.add_done_callback(self._finished)
        return task

    def _finished(self, task: asyncio.Task[None]) -> None:
        del self._tasks[task]
        if not task.cancelled() and (error := task.exception()) is not None:
            self.fail(error)

    def fail(self, error: BaseException) -> None:
        """Have `watch` raise this error, unless there was an earlier one."""
        self._failure = self._failure or error
        self._stop.set()

    async def watch(self, until: asyncio.Event | None = None) -> None:
        """Wait for a failure and raise it, or return once `until` is set."""

        async def relay(event: asyncio.Event) -> None:
            await event.wait()
            self._stop.set()

        if until is not None:
            self.spawn("until", relay(until))
        await self._stop.wait()
        if self._failure is not None:
            raise self._failure

    async def __aenter__(self) -> Tasks:
        return self

    async def __aexit__(self, *_: object) -> None:
        while self._tasks:
            await end(list(self._tasks))
            await asyncio.sleep(0)


class DeduplicatedLog:
    """Logs a problem when it appears, changes or goes, and not on every retry."""

    def __init__(self, subject: str) -> None:
        self._subject = subject
        self.problem = ""

    def note(self, problem: object) -> None:
        """Record the present problem. An empty string means that there is none."""
        if str(problem) != self.problem:
            self.problem = str(problem)
            logging.log(
                logging.WARNING if self.problem else logging.INFO,
                "%s: %s",
                self._subject,
                self.problem or "ok",
            )
