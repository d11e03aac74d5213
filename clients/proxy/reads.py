"""The GETs of all connections, with a bound on the values that they hold.

Reads of one key that are asked for together share a datagram: it is sent after all of them began and
answered before any ends, so each is linearizable.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable

from distcache.clients.jobs import Job
from distcache.clients.proxy import resp
from distcache.clients.proxy.budget import Budget
from distcache.clients.proxy.inbox import is_unanswered
from distcache.clients.relay import Relay
from distcache.core.protocol import slots
from distcache.core.protocol.wire import Op

# The keys that one connection may have under way, and the same once so many are under way in all.
MAX_SLICE = 256
CROWDED_SLICE = 4
CROWD = 8192
# The long values that wait for the rest of their slice: of one slice, and of all.
MAX_SLICE_BYTES = 4 << 20
MAX_HELD_BYTES = 16 << 20
_GET = int(Op.GET)

# Is given replies in RESP2, and whether any read went unanswered.
Reader = Callable[[list[bytes], bool], None]


class Reads:
    def __init__(self, relay: Relay, budget: Budget, tally: Counter[int | str]) -> None:
        # The keys under way, and the bytes of their long values.
        self.keys = 0
        self.held = 0
        self._relay = relay
        self._budget = budget
        self._tally = tally
        self._gathered: dict[bytes, _SharedRead] = {}
        self._asked = 0

    @property
    def slice_size(self) -> int:
        return MAX_SLICE if self.keys < CROWD else CROWDED_SLICE

    def read(self, keys: list[bytes], reader: Reader, arrival: float, deadline: float) -> None:
        """Read the keys side by side. If the values are too long, `reader` gets only the first few."""
        gathered, part = self._gathered, _Slice(self, keys, reader)
        if not gathered:
            self._relay.before_launch(self._submit)
        self.keys += len(keys)
        self._asked += len(keys)
        for key in part.replies:
            if (job := gathered.get(key)) is None:
                job = gathered[key] = _SharedRead(_GET, key, b"", arrival, deadline)
                job.slices = [part]
            else:
                job.slices.append(part)
                if deadline > job.deadline:
                    job.arrival, job.deadline = arrival, deadline

    def room(self) -> int:
        """Return the bytes of long values that a slice may hold now."""
        return 0 if self._budget.tight or self.held > MAX_HELD_BYTES else MAX_SLICE_BYTES

    def later(self, deliver: Callable[[], None]) -> None:
        self._relay.before_launch(deliver)

    def _submit(self) -> None:
        gathered, self._gathered = self._gathered, {}
        self._tally["reads"] += self._asked
        self._tally["shared_reads"] += self._asked - len(gathered)
        self._asked = 0
        self._relay.dispatcher.submit(gathered.values(), self._relay.loop.time())


class _Slice:
    """The keys that one connection has under way."""

    __slots__ = ("held", "keys", "missing", "reader", "reads", "replies", "unanswered")

    def __init__(self, reads: Reads, keys: list[bytes], reader: Reader) -> None:
        self.reads = reads
        self.keys = keys
        self.reader = reader
        # Empty until the key's reply has come.
        self.replies = dict.fromkeys(keys, b"")
        self.missing = len(self.replies)
        self.held = 0
        self.unanswered = False

    def make_room(self, key: bytes, length: int) -> bool:
        """Drop the keys from where the value no longer fits, and return whether this one is left."""
        if key not in self.replies:
            return False
        places = [place for place, each in enumerate(self.keys) if each == key]
        fitting = max(0, self.reads.room() - self.held) // length
        if fitting < len(places):
            # The first key always stays, so that the connection gets on.
            self._shorten(max(1, places[fitting]))
        if key not in self.replies:
            if not self.missing:
                self.reads.later(self.deliver)
            return False
        size = length * self.keys.count(key)
        self.held += size
        self.reads.held += size
        return True

    def deliver(self) -> None:
        self.reads.keys -= len(self.keys)
        self.reads.held -= self.held
        replies, self.replies = self.replies, {}
        keys = self.keys
        self.reader(
            [*replies.values()] if len(replies) == len(keys) else [replies[key] for key in keys],
            self.unanswered,
        )

    def _shorten(self, count: int) -> None:
        self.reads.keys -= len(self.keys) - count
        self.keys = self.keys[:count]
        self.replies = {key: self.replies[key] for key in self.keys}
        self.missing = sum(not reply for reply in self.replies.values())


class _SharedRead(Job):
    __slots__ = ("slices",)
    slices: list[_Slice]
    # The length for which the slices have made room.
    reserved = 0

    def accepts(self, length: int) -> bool:
        if length > self.reserved:
            self.slices = [part for part in self.slices if part.make_room(self.key, length)]
            self.reserved = length
        return bool(self.slices)

    def end(self) -> None:
        key, result = self.key, self.result
        if isinstance(result, bytes):
            if len(result) > slots.MAX_CACHED:
                self.accepts(len(result))
            reply = b"$%d\r\n%b\r\n" % (len(result), result)
        elif result is None:
            reply = resp.NULL
        else:
            reply = resp.error_reply(result)
            for part in self.slices:
                part.unanswered |= is_unanswered(result)
        for part in self.slices:
            if key in part.replies:
                part.replies[key] = reply
                part.missing -= 1
                if not part.missing:
                    part.deliver()
