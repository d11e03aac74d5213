"""Flow control for requests that share a socket, without I/O: a queue and a window for each server.

The windows share a pool of credits by a dynamic threshold, as the ports of a switch share its buffer: a
server may take a credit only while it holds fewer than are free. However many servers are slow, some credits
are left for the rest.
"""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Iterator
from dataclasses import dataclass, field

from distcache.clients.jobs import Job


@dataclass(eq=False)
class Window:
    """One server's share of the credits, and the jobs that wait for it."""

    queue: deque[Job] = field(default_factory=deque)
    # The credits that its jobs hold.
    load: int = 0
    # A moving average of the seconds that an answer takes.
    latency: float = 0.0


class Windows:
    """The windows of all servers, by name, which together have `size` credits."""

    def __init__(self, size: int) -> None:
        self.by_server: defaultdict[str, Window] = defaultdict(Window)
        # The windows that have a queue, in the order of their turns.
        self.waiting: dict[Window, None] = {}
        self._free = size

    def enqueue(self, job: Job, server: str, first: bool = False) -> None:
        window = self.by_server[server]
        window.queue.appendleft(job) if first else window.queue.append(job)
        self.waiting[window] = None

    def release(self, job: Job) -> None:
        if job.window is not None:
            job.window.load -= job.weight
            self._free += job.weight
            job.window = None

    def grant(self) -> Iterator[Job]:
        """Yield the jobs that get their credits now. The servers take turns."""
        turns = deque(self.waiting)
        while turns:
            window = turns.popleft()
            queue = window.queue
            while queue and queue[0].done:
                queue.popleft()
            if not queue:
                del self.waiting[window]
            elif window.load < self._free:
                job = queue.popleft()
                job.window = window
                window.load += job.weight
                self._free -= job.weight
                self.waiting[window] = self.waiting.pop(window)
                turns.append(window)
                yield job
