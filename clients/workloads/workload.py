"""A workload as a fixed list of requests, and the ways to make one that need no numpy."""

from __future__ import annotations

import itertools
import random
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import NamedTuple

from distcache.clients.workloads import key_names, traces
from distcache.clients.workloads.traces import Request
from distcache.core.protocol import wire
from distcache.core.protocol.wire import Op

# In seconds. No run lasts so long, and a store may refuse a longer time to live.
_LONGEST_TTL = 7 * 86400


class Write(NamedTuple):
    """What a request writes. The runner chooses the value itself."""

    deletes: bool = False
    value_bytes: int = 0
    """Zero for the size of the key's first value."""
    ttl: float = 0


@dataclass(frozen=True)
class Workload:
    """Requests in the order in which they are sent."""

    name: str
    keys: Sequence[bytes]
    """The key of each request."""
    writes: Sequence[Write | None] = ()
    """For each request, None if it is a read. Empty if all are."""
    sizes: Mapping[bytes, int] = field(default_factory=dict)
    """The size of each key's first value, where it differs from the runner's default."""

    def part(self, start: int, end: int | None = None) -> Workload:
        return replace(self, keys=self.keys[start:end], writes=self.writes[start:end])


def spread_writes(requests: int, ratio: float | Fraction) -> list[Write | None]:
    """Make that share of the requests writes, so evenly that any stretch is off by less than one write."""
    share, write = Fraction(ratio).limit_denominator(10**9), Write()
    writes, period = share.numerator, share.denominator
    return [write if n * writes % period < writes else None for n in range(requests)]


def zipf(keys: int, requests: int, exponent: float, write_every: int, seed: int = 0) -> Workload:
    """Draw requests from a Zipf distribution. One in `write_every` is a write, or none if that is zero.

    This samples from a table with a weight for each key, so that a plain install can run the demo and the
    benchmarks. `loads.Zipf` draws from the same distribution without a table, but needs numpy.
    """
    weights = list(itertools.accumulate(rank**-exponent for rank in range(1, keys + 1)))
    names = [b"item:%d" % rank for rank in range(1, keys + 1)]
    drawn = random.Random(seed).choices(names, cum_weights=weights, k=requests)
    writes = spread_writes(requests, Fraction(1, write_every)) if write_every else ()
    return Workload(f"Zipf {exponent} over {keys:,} keys, 1 write in {write_every}", drawn, writes)


def recorded(name: str, requests: Sequence[Request], with_sizes: bool) -> Workload:
    """Return a trace's requests as a workload. A key starts with the first size that is stated for it."""

    def size(request: Request) -> int:
        return min(request.value_bytes, wire.MAX_VALUE) if with_sizes else 0

    writes = [
        None if one.op is Op.GET else Write(one.op is Op.DELETE, size(one), min(one.ttl, _LONGEST_TTL))
        for one in requests
    ]
    sizes = {one.key: size(one) for one in reversed(requests) if size(one)}
    return Workload(name, [one.key for one in requests], writes, sizes)


def replayed(
    source: traces.Source, count: int, seed: int | None, with_sizes: bool
) -> tuple[Workload, traces.Summary]:
    """Return `count` requests of a trace, on new keys. A shorter trace starts again.

    With a seed, up to `count` requests are skipped first.
    """
    skipped = 0 if seed is None else random.Random(seed).randrange(count)
    requests, summary = traces.first_requests(source, skipped + count)
    taken = list(itertools.islice(itertools.cycle(requests), skipped, skipped + count))
    return recorded(source.path.name, key_names.renamed(taken), with_sizes), summary
