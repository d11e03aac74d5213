"""Passes over a trace once, in batches, and sums up what it has read."""

from __future__ import annotations

import dataclasses
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from typing import Any

from distcache.clients.workloads.traces import detection, streams
from distcache.clients.workloads.traces.model import Column, OpenTrace, Request, Source
from distcache.core.errors import ConfigError
from distcache.core.protocol.wire import Op

# A command that replays a trace from memory takes at most this many of its requests.
MOST_HELD = 10_000_000
_BATCH = 1 << 15


@dataclass(frozen=True)
class Summary:
    """How a trace was read, and what the part that was read holds. A mean is None if none is stated."""

    format: str
    compression: str | None
    columns: dict[str, Column]
    complete: bool
    """Whether the file was read to its end."""
    requests: int
    writes: int
    """Deletes are among them."""
    deletes: int
    writes_with_ttl: int
    mean_key_bytes: int
    mean_value_bytes: int | None
    mean_ttl_seconds: float | None
    notes: tuple[str, ...]

    def as_json(self) -> dict[str, Any]:
        columns = {role: column._asdict() for role, column in self.columns.items()}
        return {**dataclasses.asdict(self), "columns": columns}

    def __str__(self) -> str:
        packed = f", packed with {self.compression}" if self.compression else ""
        lines = [f"Trace: {self.format}{packed}"]
        if self.columns:
            named = (
                f"{role}={number}" + (f" ({name})" if name and name != role else "")
                for role, (number, name) in self.columns.items()
            )
            lines[0] += f", columns: {', '.join(named)}"
        ttl = f" (mean {self.mean_ttl_seconds or 0:,.10g} s)"
        figures = (
            f"Requests: {'' if self.complete else 'the first '}{self.requests:,}, writes: {self.writes:,}",
            self.deletes and f"of which deletes: {self.deletes:,}",
            self.writes_with_ttl and f"with a time to live: {self.writes_with_ttl:,}{ttl}",
            self.mean_value_bytes and f"mean value bytes: {self.mean_value_bytes:,}",
        )
        return "\n".join([*lines, ", ".join(figure for figure in figures if figure), *self.notes])


class Reader:
    """Yields a trace's requests and sums them up. It holds one batch at a time, however long the trace."""

    def __init__(self, stream: streams.Stream, reading: OpenTrace) -> None:
        self._stream = stream
        self._reading = reading
        self._complete = False
        self._ops: Counter[Op] = Counter()
        self._key_bytes = self._value_bytes = self._sized = self._expiring = 0
        self._ttl_seconds = 0.0

    def requests(self, most: int) -> Iterator[Request]:
        """Yield the first requests in order."""
        for batch, _ in self._batches(islice(self._reading.requests, most)):
            yield from batch
        self._complete = next(self._reading.requests, None) is None

    def batch_counts(self) -> Iterator[Counter[Request]]:
        """Yield for each batch of the whole trace how often each request comes in it."""
        for _, counts in self._batches(self._reading.requests):
            yield counts
        self._complete = True

    def summary(self) -> Summary:
        requests = self._ops.total()
        return Summary(
            format=self._reading.format.value,
            compression=self._stream.compression,
            columns=self._reading.columns,
            complete=self._complete,
            requests=requests,
            writes=requests - self._ops[Op.GET],
            deletes=self._ops[Op.DELETE],
            writes_with_ttl=self._expiring,
            mean_key_bytes=round(self._key_bytes / requests),
            mean_value_bytes=round(self._value_bytes / self._sized) if self._sized else None,
            mean_ttl_seconds=round(self._ttl_seconds / self._expiring, 3) if self._expiring else None,
            notes=tuple(self._reading.notes()),
        )

    def _batches(self, requests: Iterator[Request]) -> Iterator[tuple[list[Request], Counter[Request]]]:
        while batch := list(islice(requests, _BATCH)):
            counts = Counter(batch)
            for (key, op, value_bytes, ttl, key_bytes), times in counts.items():
                self._ops[op] += times
                self._key_bytes += times * (key_bytes or len(key))
                if value_bytes:
                    self._sized += times
                    self._value_bytes += times * value_bytes
                if ttl:
                    self._expiring += times
                    self._ttl_seconds += times * ttl
            yield batch, counts
        if not self._ops:
            raise ConfigError(
                f"{self._stream.path}: has no keys, read as {self._reading.format.value}; "
                "write a request on each line, or pass the right --trace-format"
            )


@contextmanager
def opened(source: Source) -> Iterator[Reader]:
    with streams.opened(source.path) as stream:
        yield Reader(stream, detection.start(source, stream))


def first_requests(source: Source, most: int = MOST_HELD) -> tuple[list[Request], Summary]:
    with opened(source) as reader:
        # Equal requests share one object.
        known: dict[Request, Request] = {}
        requests = [known.setdefault(request, request) for request in reader.requests(most)]
        return requests, reader.summary()
