"""An asyncio event loop in virtual time, whose processes can be frozen and killed."""

from __future__ import annotations

import asyncio
import heapq
import itertools
import random
from collections import deque
from collections.abc import Callable, Coroutine
from contextvars import Context, ContextVar, copy_context
from typing import Any, TypeVar

T = TypeVar("T")

_OWNER: ContextVar[Process | None] = ContextVar("owner", default=None)


class _Call:
    """Serves as asyncio's Handle and TimerHandle."""

    __slots__ = ("arguments", "context", "function")

    def __init__(self, function: Callable[..., object], arguments: tuple[Any, ...], context: Context) -> None:
        self.function: Callable[..., object] | None = function
        self.arguments = arguments
        self.context = context

    def cancel(self) -> None:
        self.function = None


class Loop:
    """The part of an event loop that tasks, futures and the daemons use. It does no I/O."""

    def __init__(self, rng: random.Random) -> None:
        self.now = 0.0
        # Set by work that would block its thread: the future gets its result when this one is done.
        self.blocked_on: asyncio.Future[None] | None = None
        self._rng = rng
        self._ready: deque[_Call] = deque()
        self._timers: list[tuple[float, int, _Call]] = []
        self._order = itertools.count()
        self._no_process = Context()

    def run(self, main: Coroutine[Any, Any, T]) -> T:
        asyncio._set_running_loop(self)  # type: ignore[arg-type]
        try:
            task = self.create_task(main)
            ready, timers = self._ready, self._timers
            while ready or not task.done():
                if ready:
                    call = ready.popleft()
                else:
                    when, _, call = heapq.heappop(timers)
                    self.now = max(self.now, when)
                if call.function is not None:
                    owner = call.context.get(_OWNER)
                    if owner is not None and owner.parked is not None:
                        owner.parked.append(call)
                    else:
                        call.context.run(call.function, *call.arguments)
            return task.result()
        finally:
            asyncio._set_running_loop(None)

    def time(self) -> float:
        return self.now

    def call_soon(
        self, function: Callable[..., object], *arguments: Any, context: Context | None = None
    ) -> _Call:
        self._ready.append(call := _Call(function, arguments, copy_context() if context is None else context))
        return call

    def call_at(
        self, when: float, function: Callable[..., object], *arguments: Any, context: Context | None = None
    ) -> _Call:
        call = _Call(function, arguments, copy_context() if context is None else context)
        heapq.heappush(self._timers, (when, next(self._order), call))
        return call

    def call_later(
        self, delay: float, function: Callable[..., object], *arguments: Any, context: Context | None = None
    ) -> _Call:
        return self.call_at(self.now + delay, function, *arguments, context=context)

    def outside(self, delay: float, function: Callable[..., object], *arguments: Any) -> None:
        """Schedule something on a cable or another machine, which goes on while the caller is frozen."""
        call = _Call(function, arguments, self._no_process)
        heapq.heappush(self._timers, (self.now + delay, next(self._order), call))

    def create_future(self) -> asyncio.Future[Any]:
        return asyncio.Future(loop=self)  # type: ignore[arg-type]

    def create_task(self, work: Coroutine[Any, Any, T], **options: Any) -> asyncio.Task[T]:
        task = asyncio.Task(work, loop=self, **options)  # type: ignore[arg-type]
        if (owner := _OWNER.get()) is not None:
            owner.tasks[task] = None
            task.add_done_callback(owner.tasks.pop)
        return task

    def run_in_executor(self, _: object, work: Callable[..., T], *arguments: Any) -> asyncio.Future[T]:
        """Do the work at once, and give its result a little later."""
        future = self.create_future()
        try:
            result = work(*arguments)
        except Exception as error:
            future.set_exception(error)
            return future
        blocker, self.blocked_on = self.blocked_on, None
        if blocker is None:
            self.outside(self._rng.uniform(0.0001, 0.002), resolve, future, result)
        else:
            blocker.add_done_callback(lambda _: resolve(future, result))
        return future

    def get_debug(self) -> bool:
        return False

    def call_exception_handler(self, _: object) -> None:
        """Ignore it: only the garbage collector calls this, and a process reports its own failures."""


def resolve(future: asyncio.Future[T], result: T) -> None:
    if not future.done():
        future.set_result(result)


class Process:
    """One run of a daemon. Whatever does I/O for it checks `alive`."""

    def __init__(self, loop: Loop, name: str, on_crash: Callable[[str], None]) -> None:
        self.name = name
        self.alive = True
        self.tasks: dict[asyncio.Task[Any], None] = {}
        self.parked: list[_Call] | None = None
        self._loop = loop
        self._on_crash = on_crash
        self._context = Context()
        self._context.run(_OWNER.set, self)

    def call(self, function: Callable[..., object], *arguments: Any) -> None:
        """Call the function soon, in this process, unless that has died by then."""

        def if_alive() -> None:
            try:
                if self.alive:
                    function(*arguments)
            except Exception as error:
                self._crash(error)

        self._loop.call_soon(if_alive, context=self._context)

    def spawn(self, work: Callable[[], Coroutine[Any, Any, None]]) -> None:
        def check(task: asyncio.Task[None]) -> None:
            if not task.cancelled() and (error := task.exception()) is not None:
                self._crash(error)

        self.call(lambda: self._loop.create_task(work()).add_done_callback(check))

    def freeze(self) -> None:
        if self.alive and self.parked is None:
            self.parked = []

    def thaw(self) -> None:
        parked, self.parked = self.parked or [], None
        self._loop._ready.extend(parked)

    def kill(self) -> None:
        self.alive = False
        for task in list(self.tasks):
            task.cancel()
        self.thaw()

    def _crash(self, error: BaseException) -> None:
        if self.alive:
            self._on_crash(f"{self.name} crashed: {error!r}")
            self.kill()
