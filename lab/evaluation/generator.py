"""An open-loop client: each request goes out at its own moment, whatever became of the others."""

from __future__ import annotations

import socket
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from distcache.core import wire
from distcache.core.errors import DistCacheError
from distcache.core.keys import digest_of
from distcache.core.topology import Topology
from distcache.core.wire import Copy, Op, Status
from distcache.lab import framing
from distcache.lab.evaluation.keyspace import Keyspace
from distcache.lab.evaluation.wires import CLIENT, Outgoing

# A client has one write under way, so the generator plays many.
_CLIENTS = 4096
_UNANSWERED = 0xFF
_STATUS, _COPY, _RUN, _SEQUENCE, _DIGEST, _VALUE = (
    framing.HEADER_BYTES + offset for offset in (2, 3, 8, 16, 20, wire.HEADER_BYTES)
)


class WrongValueError(DistCacheError):
    """A read returned what was never written."""


def macs(layout: Topology, sender: str) -> bytes:
    """For a frame from the host with this MAC to the leaf."""
    return bytes.fromhex((layout.leaves[0].mac + sender).replace(":", ""))


class Run:
    """One stream of requests, and what came back. `number` tells its replies from an earlier run's."""

    def __init__(
        self,
        layout: Topology,
        keys: Keyspace,
        number: int,
        times: NDArray[np.int64],
        numbers: NDArray[np.int64],
        writes: NDArray[np.bool_],
    ) -> None:
        self.times = times
        self._keys = keys
        self._numbers = numbers
        self._writes = writes
        self._number = number
        self._sent = 0
        self._statuses = bytearray([_UNANSWERED]) * len(times)
        self._copies = bytearray(len(times))
        self._answered_at = np.zeros(len(times), np.int64)
        client = layout.clients[0]
        ends = socket.inet_aton(client.address), socket.inet_aton(layout.service)
        size = wire.HEADER_BYTES + len(keys.pattern % 0)
        self._read_headers, self._write_headers = (
            framing.headers(*ends, size + more, macs(layout, client.mac)) for more in (0, keys.value_bytes)
        )

    def next_due(self) -> int | None:
        return int(self.times[self._sent]) if self._sent < len(self.times) else None

    def due(self, until: int) -> list[Outgoing]:
        first, self._sent = self._sent, int(self.times.searchsorted(until))
        columns = (
            column[first : self._sent].tolist() for column in (self.times, self._numbers, self._writes)
        )
        pattern, clients, frames = self._keys.pattern, self._number << 32, []
        for sequence, (when, number, writes) in enumerate(zip(*columns, strict=True), first + 1):
            digest = digest_of(key := pattern % number)
            if writes:
                value, client = self._keys.value(digest), clients + sequence % _CLIENTS
                frame = self._write_headers + wire.request(Op.SET, client, sequence, digest, key, value)
            else:
                frame = self._read_headers + wire.request(Op.GET, clients, sequence, digest, key)
            frames.append((when, CLIENT, frame))
        return frames

    def receive(self, frames: Iterable[tuple[int, bytes]]) -> None:
        ours, size, indexes, times = self._number.to_bytes(4, "big"), self._keys.value_bytes, [], []
        for when, frame in frames:
            if frame[_RUN : _RUN + 4] != ours:
                continue
            index = int.from_bytes(frame[_SEQUENCE:_DIGEST], "big") - 1
            self._statuses[index], self._copies[index] = frame[_STATUS], frame[_COPY]
            indexes.append(index)
            times.append(when)
            if (
                not frame[_STATUS]
                and frame[_VALUE : _VALUE + size] != self._keys.value(frame[_DIGEST : _DIGEST + 16])
                and not self._writes[index]
            ):
                raise WrongValueError(f"a read of key {self._numbers[index]} returned a wrong value")
        self._answered_at[indexes] = times

    def served(self, patience: int, count: int | None = None) -> NDArray[np.bool_]:
        """Whether each of the first requests was carried out and answered in time."""
        statuses = np.frombuffer(self._statuses, np.uint8)[:count]
        if (lost := (statuses == Status.ABSENT) & (self._numbers[:count] < self._keys.stored)).any():
            raise WrongValueError(f"the stored key {self._numbers[lost.argmax()]} was reported absent")
        served: NDArray[np.bool_] = (statuses <= Status.ABSENT) & (self.latencies(count) <= patience)
        return served

    def latencies(self, count: int | None = None) -> NDArray[np.int64]:
        return self._answered_at[:count] - self.times[:count]

    def hit_ratio(self) -> float:
        """Of the reads."""
        hits = np.count_nonzero(np.frombuffer(self._copies, np.uint8) != Copy.SERVER)
        return int(hits) / max(1, int(np.count_nonzero(~self._writes)))
