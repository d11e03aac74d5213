"""Decides when a connection is lent to a read thread. Each loan costs as much as a few GETs do."""

from __future__ import annotations

# A loan has paid for itself if the thread served this many GETs.
WORTHWHILE_GETS = 8
MAX_WAIT_TURNS = 256


class Backoff:
    """Lends a connection after its next GETs, and ever more rarely while its loans end early."""

    def __init__(self) -> None:
        # A connection for one request is never lent.
        self._interval = 2
        self._turns = 0

    @property
    def is_due(self) -> bool:
        return self._turns >= self._interval

    def count_turn(self) -> None:
        """Note that Python has answered some GETs."""
        self._turns += 1

    def restart(self, served: int) -> None:
        """Note the end of a loan, in which the thread served that many GETs."""
        self._interval = 1 if served >= WORTHWHILE_GETS else min(2 * self._interval, MAX_WAIT_TURNS)
        self._turns = 0
