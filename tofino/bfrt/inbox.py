"""Digests that wait for their reader, and the news that no more will come."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Iterable

from distcache.tofino.driver import Digest, DisconnectedError

CAPACITY = 8192


class Inbox:
    """When it is full the oldest records go: the chip loses digests too, and new ones matter more."""

    def __init__(self) -> None:
        self._records: deque[Digest] = deque(maxlen=CAPACITY)
        self._changed = threading.Condition()
        self._ended: str | None = None

    @property
    def ended(self) -> bool:
        return self._ended is not None

    def put(self, records: Iterable[Digest]) -> None:
        with self._changed:
            self._records.extend(records)
            self._changed.notify_all()

    def take(self, timeout: float) -> list[Digest]:
        with self._changed:
            self._changed.wait_for(lambda: self._records or self._ended, timeout)
            self.check()
            records = list(self._records)
            self._records.clear()
            return records

    def end(self, reason: str) -> DisconnectedError:
        """Note that the connection is over, and give the error to raise. The first reason is the one kept."""
        with self._changed:
            self._ended = self._ended or reason
            self._changed.notify_all()
            return DisconnectedError(self._ended)

    def check(self) -> None:
        if self._ended:
            raise DisconnectedError(self._ended)
