"""Flow control for the reads that a switch is expected to answer, without I/O.

Such reads need no server. They have a window of their own, so they never wait behind a slow one.
"""

from __future__ import annotations

import itertools
from collections import deque

from distcache.clients.fast_path import build_get
from distcache.clients.jobs import Job

MAX_CACHED_KEYS = 8192


class HitWindow:
    """The keys that switches have lately answered, and the reads of those keys, `size` of them at a time."""

    def __init__(self, size: int, resend_after: float) -> None:
        # Each key with its digest, oldest first.
        self.cached_keys: dict[bytes, bytes] = {}
        self.waiting: deque[Job] = deque()
        # The reads that are on the fast path, by client number.
        self.sent: dict[int, Job] = {}
        self._size = size
        self._resend_after = resend_after

    def remember(self, key: bytes, digest: bytes) -> None:
        """Note that a switch has answered a read of this key. Beyond the limit, the older half goes."""
        self.cached_keys[key] = digest
        if len(self.cached_keys) > MAX_CACHED_KEYS:
            self.cached_keys = dict(itertools.islice(self.cached_keys.items(), MAX_CACHED_KEYS // 2, None))

    def forget(self, key: bytes) -> None:
        self.cached_keys.pop(key, None)

    def launch(self, outgoing: list[bytes], now: float) -> None:
        """Append to `outgoing` a GET for each waiting read that fits the window."""
        waiting, sent, send, due = self.waiting, self.sent, outgoing.append, now + self._resend_after
        for _ in range(min(len(waiting), self._size - len(sent))):
            job = waiting.popleft()
            if not job.done:
                sent[job.client] = job
                job.sent_at = now
                if due < job.due:
                    job.due = due
                send(build_get(job.client, job.digest, job.key))
