"""One run of requests, written in every trace format."""

import random
import struct

from distcache.clients.workloads import traces
from distcache.core.protocol.wire import Op

# The number of each request's key, and whether it writes: 50 keys, 500 requests and 50 writes.
RUN = [
    (key, n % 10 == 9)
    for n, key in enumerate([*range(50), *random.Random(1).choices(range(50), range(50, 0, -1), k=450)])
]


def text(line, header=None):
    """`line` makes a line from a request's position, its key's number and its operation."""
    lines = [line(n, key, "set" if writes else "get") for n, (key, writes) in enumerate(RUN)]
    return "\n".join([header, *lines, ""] if header else [*lines, ""]).encode()


def _ttl(op):
    return 600 if op == "set" else 0


def _monitor(n, key, op):
    rest = f' "{"v" * (100 + key)}" "EX" "600"' if op == "set" else ""
    return f'{1700000000 + n / 1000:.6f} [0 127.0.0.1:50000] "{op.upper()}" "k{key}"{rest}'


FILES = {
    "lines": text(lambda n, key, op: f"k{key}"),
    "delimited": text(lambda n, key, op: f"{n} {key} {100 + key}"),
    "twitter": text(lambda n, key, op: f"{n // 100},k{key},30,{100 + key},{n % 7},{op},{_ttl(op)}"),
    "cachelib": text(
        lambda n, key, op: f"{n // 100},{key},30,{op.upper()},1,{100 + key},0,{_ttl(op)}",
        "op_time,key,key_size,op,op_count,size,cache_hits,ttl",
    ),
    "monitor": text(_monitor, "OK"),
    "oracleGeneral": b"".join(
        struct.pack("<IQIq", n // 100, 2**40 + key, 100 + key, -1) for n, (key, _) in enumerate(RUN)
    ),
    "uint32": b"".join(struct.pack(">I", key) for key, _ in RUN),
    "uint64": b"".join(struct.pack(">Q", random.Random(key).getrandbits(64)) for key, _ in RUN),
}
WITH_WRITES = ("twitter", "cachelib", "monitor")


def read(folder, data, name="trace", format_=None, columns=None):
    """Return the requests and the summary of a file with this content."""
    (folder / name).write_bytes(data.encode() if isinstance(data, str) else data)
    return traces.first_requests(traces.Source(folder / name, format_ and traces.Format(format_), columns))


def as_run(requests):
    """Number the keys in the order of their first requests, as `RUN` does."""
    numbers = {}
    return [(numbers.setdefault(one.key, len(numbers)), one.op is not Op.GET) for one in requests]
