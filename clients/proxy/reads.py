"""Coalesces the GETs of all the proxy's connections, and bounds the memory that their values take.

Reads of one key that are asked for together share a datagram: it is sent after all of them began and
answered before any ends, so each is linearizable. The keys that one connection has under way are its slice.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable

from distcache.clients.failures import is_unanswered
from distcache.clients.jobs import Job
from distcache.clients.proxy import resp
from distcache.clients.proxy.memory_budget import MemoryBudget
from distcache.clients.relay import Relay
from distcache.core.protocol import slots
from distcache.core.protocol.wire import Op

# The keys in one slice. Once BUSY_KEYS are under way in all, the smaller limit holds.
MAX_SLICE = 256
BUSY_SLICE = 4
BUSY_KEYS = 8192
# The bytes of long values that may wait for the rest of their slice: in one slice, and in all.
MAX_SLICE_BYTES = 4 << 20
MAX_HELD_BYTES = 16 << 20
_GET = int(Op.GET)

# A callback that is given the replies in RESP2, and whether any read went unanswered.
Reader = Callable[[list[bytes], bool], None]


class ReadCoalescer:
    """Gathers the reads of one turn of the event loop, and submits one job for each distinct key."""

    def __init__(self, relay: Relay, budget: MemoryBudget, tally: Counter[int | str]) -> None:
        # The keys under way, and the bytes of their long values.
        self.keys = 0
        self.held = 0
        self._relay = relay
        self._budget = budget
        self._tally = tally
        self._gathered: dict[bytes, _CoalescedRead] = {}
        self._asked = 0

    @property
    def slice_size(self) -> int:
        return MAX_SLICE if self.keys < BUSY_KEYS else BUSY_SLICE

    def read(self, keys: list[bytes], reader: Reader, arrival: float, deadline: float) -> None:
        """Read the keys concurrently. If the values are too long, `reader` gets only the first few."""
        gathered, part = self._gathered, _Slice(self, keys, reader)
        if not gathered:
            self._relay.before_launch(self._submit)
        self.keys += len(keys)
        self._asked += len(keys)
        for key in part.replies:
            if (job := gathered.get(key)) is None:
                job = gathered[key] = _CoalescedRead(_GET, key, b"", arrival, deadline)
                job.slices = [part]
            else:
                job.slices.append(part)
                if deadline > job.deadline:
                    job.arrival, job.deadline = arrival, deadline

    def room(self) -> int:
        """Return the bytes of long values that a slice may hold now."""
        return 0 if self._budget.tight or self.held > MAX_HELD_BYTES else MAX_SLICE_BYTES

    def later(self, deliver: Callable[[], None]) -> None:
        """Call `deliver` once the dispatcher has finished its current work."""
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

    def __init__(self, reads: ReadCoalescer, keys: list[bytes], reader: Reader) -> None:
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
            # The first key always stays, so that the connection makes progress.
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
        """Give the connection its replies, in the order of its keys."""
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


class _CoalescedRead(Job):
    """One GET on the wire, whose result goes to every slice that asked for the key."""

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
            if len(result) > slots.MAX_IN_PARTS:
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
