"""The buffer between the thread that receives digests and the caller of `Driver.digests`."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Iterable

from distcache.tofino.driver import Digest, DisconnectedError

CAPACITY = 8192


class Inbox:
    """A bounded queue of digests, which also records whether the connection has ended, and why.

    When it is full the oldest records are dropped: the chip loses digests too, and new ones matter more.
    """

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
        """Mark the connection as ended, and return the error to raise. Only the first reason is kept."""
        with self._changed:
            self._ended = self._ended or reason
            self._changed.notify_all()
            return DisconnectedError(self._ended)

    def check(self) -> None:
        """Raise DisconnectedError if the connection has ended."""
        if self._ended:
            raise DisconnectedError(self._ended)
