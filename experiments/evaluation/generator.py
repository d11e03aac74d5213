"""The evaluation's traffic generator, which builds the frames of requests and records their replies.

It is an open loop: each request is sent at its own time, whether or not earlier ones have been answered.
"""

from __future__ import annotations

import itertools
import socket
from collections import deque
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from distcache.clients.workloads import values
from distcache.clients.workloads.checkers.versioned import NEVER, Reads, Writes, WrongValueError
from distcache.clients.workloads.keyspace import Keyspace
from distcache.core.protocol import framing, wire
from distcache.core.protocol.keys import DIGEST_BYTES, digest_of
from distcache.core.protocol.wire import Copy, Op, Status
from distcache.core.topology import Topology
from distcache.experiments.evaluation.wires import CLIENT, Outgoing

# A client may have one write in flight, so the generator acts as this many, and as more if all are waiting.
_CLIENTS = 4096
_UNANSWERED = 0xFF
_REFUSALS = (Status.INVALID, Status.STORE_ERROR, Status.RETRY)
_STATUS, _COPY, _LENGTH, _RUN, _CLIENT, _SEQUENCE, _DIGEST, _VALUE = (
    framing.HEADER_BYTES + offset for offset in (2, 3, 6, 8, 12, 16, 20, wire.HEADER_BYTES)
)


def macs(layout: Topology, sender: str) -> bytes:
    """Return the destination and source MAC of a frame from the MAC `sender` to the leaf."""
    return bytes.fromhex((layout.leaves[0].mac + sender).replace(":", ""))


class RequestStream:
    """One stream of requests, and their replies.

    `number` distinguishes its replies from an earlier run's. Its writes store the versions from
    `first_version` up. `times`, `numbers` and `writes` give each request's send time, key and kind.
    """

    def __init__(
        self,
        layout: Topology,
        keys: Keyspace,
        number: int,
        first_version: int,
        times: NDArray[np.int64],
        numbers: NDArray[np.int64],
        writes: NDArray[np.bool_],
    ) -> None:
        self.times = times
        self._keys = keys
        self._numbers = numbers
        self.is_write = writes
        self._number = number
        self._sent = 0
        self._versions = itertools.count(first_version)
        self._idle_clients = deque(range(_CLIENTS))
        self._more_clients = itertools.count(_CLIENTS)
        self._digests = bytearray()
        self._statuses = bytearray([_UNANSWERED]) * len(times)
        self._copies = bytearray(len(times))
        self._answered_at = np.zeros(len(times), np.int64)
        self._versions_read = np.zeros(len(times), np.int64)
        client = layout.clients[0]
        ends = socket.inet_aton(client.address), socket.inet_aton(layout.service)
        size = wire.HEADER_BYTES + len(keys.pattern % 0)
        self._read_headers, self._write_headers = (
            framing.headers(*ends, size + more, macs(layout, client.mac)) for more in (0, keys.value_bytes)
        )

    def next_due(self) -> int | None:
        """Return the time of the next request, or None if all have been sent."""
        return int(self.times[self._sent]) if self._sent < len(self.times) else None

    def due(self, until: int) -> list[Outgoing]:
        """Return the frames of the requests that are due before `until`, and count them as sent."""
        first, self._sent = self._sent, int(self.times.searchsorted(until))
        columns = (
            column[first : self._sent].tolist() for column in (self.times, self._numbers, self.is_write)
        )
        pattern, clients, frames = self._keys.pattern, self._number << 32, []
        for sequence, (when, number, writes) in enumerate(zip(*columns, strict=True), first + 1):
            digest = digest_of(key := pattern % number)
            self._digests += digest
            if writes:
                value, idle = self._keys.value(digest, next(self._versions)), self._idle_clients
                client = clients + (idle.popleft() if idle else next(self._more_clients))
                frame = self._write_headers + wire.request(Op.SET, client, sequence, digest, key, value)
            else:
                frame = self._read_headers + wire.request(Op.GET, clients, sequence, digest, key)
            frames.append((when, CLIENT, frame))
        return frames

    def receive(self, frames: Iterable[tuple[int, bytes]]) -> None:
        """Record the replies. Raise WrongValueError for a value that is no version of the requested key."""
        ours, size = self._number.to_bytes(4, "big"), self._keys.value_bytes
        length, indexes, times, versions = size.to_bytes(2, "big"), [], [], []
        for when, frame in frames:
            if frame[_RUN:_CLIENT] != ours:
                continue
            index, version = int.from_bytes(frame[_SEQUENCE:_DIGEST], "big") - 1, 0
            self._statuses[index], self._copies[index] = frame[_STATUS], frame[_COPY]
            if self.is_write[index]:
                self._idle_clients.append(int.from_bytes(frame[_CLIENT:_SEQUENCE], "big"))
            elif not frame[_STATUS]:
                digest = self._digests[DIGEST_BYTES * index : DIGEST_BYTES * (index + 1)]
                found = values.version_of(bytes(digest), frame[_VALUE : _VALUE + size])
                if found is None or frame[_LENGTH:_RUN] != length:
                    raise WrongValueError(f"a read of key {self._numbers[index]} returned a wrong value")
                version = found
            indexes.append(index)
            times.append(when)
            versions.append(version)
        self._answered_at[indexes] = times
        self._versions_read[indexes] = versions

    def writes(self) -> Writes:
        """Return the writes that were sent."""
        sent = np.flatnonzero(self.is_write[: self._sent])
        statuses = np.frombuffer(self._statuses, np.uint8)[sent]
        end = np.where(statuses <= Status.ABSENT, self._answered_at[sent], NEVER)
        return Writes(self._numbers[sent], self.times[sent], end, np.isin(statuses, _REFUSALS))

    def reads(self) -> Reads:
        """Return the reads that were answered.

        Raise WrongValueError if one found a stored key absent, or found a value that was never stored.
        """
        statuses = np.frombuffer(self._statuses, np.uint8)
        answered = np.flatnonzero(~self.is_write & (statuses <= Status.ABSENT))
        columns = (self._numbers, self.times, self._answered_at, self._versions_read)
        reads = Reads(*(column[answered] for column in columns))
        absent, stored = statuses[answered] == Status.ABSENT, reads.keys < self._keys.stored
        if (lost := absent & stored).any():
            raise WrongValueError(f"the stored key {reads.keys[lost.argmax()]} was reported absent")
        if (invented := ~absent & ~stored & (reads.versions == 0)).any():
            raise WrongValueError(f"key {reads.keys[invented.argmax()]} had a value that was never stored")
        return reads

    def served(self, timeout: int, count: int | None = None) -> NDArray[np.bool_]:
        """Return whether each of the first `count` requests succeeded within the timeout."""
        statuses = np.frombuffer(self._statuses, np.uint8)[:count]
        served: NDArray[np.bool_] = (statuses <= Status.ABSENT) & (self.latencies(count) <= timeout)
        return served

    def latencies(self, count: int | None = None) -> NDArray[np.int64]:
        return self._answered_at[:count] - self.times[:count]

    def hit_ratio(self) -> float:
        """Return the share of the reads that switches answered."""
        hits = np.count_nonzero(np.frombuffer(self._copies, np.uint8) != Copy.SERVER)
        return int(hits) / max(1, int(np.count_nonzero(~self.is_write)))
