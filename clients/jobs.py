"""A request as the dispatcher and its windows track it."""

from __future__ import annotations

from typing import TYPE_CHECKING

from distcache.clients.fast_path import Read
from distcache.core.errors import DistCacheError

if TYPE_CHECKING:
    from distcache.clients.exchange import Exchange, Identity
    from distcache.clients.windows import Window

# A read's value, b"" for a write, None for an absent key, a command's reply, or why it has failed.
Result = bytes | None | DistCacheError


class Job(Read):
    """One request on its way through a dispatcher. A subclass says what becomes of the result.

    Any job has the fields of a `Read`, though only a GET takes the fast path.
    """

    # The fields that every job sets. The rest have defaults in the class, which cost a switch's hit nothing.
    __slots__ = ("__dict__", "arrival", "deadline", "done", "due", "key", "op", "sent_at", "value")
    result: Result
    # When the dispatcher has to look at it next.
    due: float
    # The credits that it needs, the window where it holds them, and until when it may without an answer.
    weight = 1
    window: Window | None = None
    lease_end = 0.0
    # Since when it has waited for credits, if it does.
    queued_at: float | None = None
    # Whether its latest transmission was refused.
    refused = False
    # A read that the fast path settles needs no exchange, and only a write needs an identity.
    exchange: Exchange | None = None
    identity: Identity | None = None

    def __init__(self, op: int, key: bytes, value: bytes, arrival: float, deadline: float) -> None:
        self.op = op
        self.key = key
        self.value = value
        self.arrival = arrival
        self.deadline = deadline
        # Whether it has ended or was cancelled.
        self.done = False
        self.sent_at: float | None = None

    def end(self) -> None:
        """Deliver `result` to whoever made the request."""
        raise NotImplementedError

    def accepts(self, length: int) -> bool:
        """Return whether a value this long should be fetched. If not, the job is dropped."""
        return True
