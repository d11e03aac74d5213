"""Serves a daemon's /metrics for Prometheus, and its /health."""

from __future__ import annotations

import asyncio
import json
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

from distcache.core.address import Address, cannot_listen
from distcache.core.runtime import tls

if TYPE_CHECKING:
    from prometheus_client.core import Metric

TARGETS = "prometheus-targets.json"
MAX_CONNECTIONS = 32
MAX_REQUEST_BYTES = 8 << 10
TIMEOUT = 5.0
# These are exported as gauges, and a daemon's other numbers as counters.
_GAUGES = frozenset(
    ("keys", "held", "shelf_bytes", "connections", "epoch", "leader", "concerns", "handovers")
) | {"tunnel_up", "key_reload_failed"}
# Counters that start like this are one metric, with the rest of the name as the label `reason`.
_LABELLED_PREFIXES = {"dropped_": "dropped", "evicted_": "evicted", "shed_": "shed", "rpc_": "rpc_closed"}


class Gauge(NamedTuple):
    """One sample of a gauge that has labels."""

    name: str
    labels: dict[str, str]
    value: float


@dataclass(frozen=True)
class Reading:
    """A snapshot of a daemon's health and metrics, taken for each request."""

    # Why the daemon does not serve, if it does not.
    problem: str
    numbers: Mapping[str, int]
    gauges: Sequence[Gauge] = ()


def targets(daemons: Iterable[tuple[str, str, Address | None]]) -> str:
    """Return a file for Prometheus's file_sd_configs, given each daemon's role, node and address."""
    found = [
        {"targets": [str(at)], "labels": {"role": role, "node": node}} for role, node, at in daemons if at
    ]
    return json.dumps(found, indent=1)


def reload_gauges(credentials: tls.Credentials | None) -> list[Gauge]:
    """Return the gauge that is 1 while the TLS files on disk are refused, or nothing without TLS."""
    return [Gauge("tls_reload_failed", {}, bool(credentials.problem))] if credentials else []


@asynccontextmanager
async def serving(
    address: Address | None,
    credentials: tls.Credentials | None,
    role: str,
    read: Callable[[], Awaitable[Reading]],
) -> AsyncIterator[None]:
    """Serve HTTP during the block, if there is an address.

    It runs on the daemon's own event loop, so a daemon that hangs fails its health check.
    """
    writers: set[asyncio.StreamWriter] = set()

    async def answer(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        words = (await reader.readuntil(b"\r\n\r\n")).split(maxsplit=2)
        path = words[1].partition(b"?")[0] if len(words) > 2 and words[0] == b"GET" else b""
        if path == b"/metrics":
            reading = await read()
            gauges = [*reading.gauges, *reload_gauges(credentials)]
            status, body = "200 OK", _exposition(role, replace(reading, gauges=gauges))
        elif path == b"/health":
            problem = (await read()).problem
            status, body = "503 Service Unavailable" if problem else "200 OK", f"{problem or 'ok'}\n".encode()
        else:
            status, body = "404 Not Found", b"GET /metrics or /health\n"
        head = f"HTTP/1.0 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n"
        writer.write(f"{head}Content-Length: {len(body)}\r\n\r\n".encode() + body)
        writer.close()
        await writer.wait_closed()

    async def serve_connection(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        writers.add(writer)
        try:
            with suppress(OSError, EOFError, asyncio.TimeoutError, asyncio.LimitOverrunError):
                if len(writers) <= MAX_CONNECTIONS:
                    await asyncio.wait_for(answer(reader, writer), TIMEOUT)
        finally:
            writers.discard(writer)
            if not writer.is_closing():
                writer.transport.abort()

    if address is None:
        yield
        return
    try:
        server = await asyncio.start_server(
            serve_connection,
            *address,
            limit=MAX_REQUEST_BYTES,
            ssl=credentials.server if credentials else None,
            ssl_handshake_timeout=TIMEOUT if credentials else None,
        )
    except OSError as error:
        raise cannot_listen(address, error) from None
    try:
        yield
    finally:
        server.close()


def _exposition(role: str, reading: Reading) -> bytes:
    # Imported late, as a lab starts dozens of daemons that nobody may ever scrape.
    from prometheus_client import REGISTRY, generate_latest
    from prometheus_client.core import Metric
    from prometheus_client.registry import Collector

    families: dict[str, Metric] = {}

    def add(name: str, kind: str, labels: dict[str, str], value: float) -> None:
        full = f"distcache_{name}"
        family = families.setdefault(full, Metric(full, "See docs/monitoring.md of DistCache.", kind))
        family.add_sample(full + "_total" * (kind == "counter"), labels, value)

    add("healthy", "gauge", {}, not reading.problem)
    for name, value in reading.numbers.items():
        if prefix := next((prefix for prefix in _LABELLED_PREFIXES if name.startswith(prefix)), None):
            add(
                f"{role}_{_LABELLED_PREFIXES[prefix]}",
                "counter",
                {"reason": name.removeprefix(prefix)},
                value,
            )
        else:
            add(f"{role}_{name}", "gauge" if name in _GAUGES else "counter", {}, value)
    for gauge in reading.gauges:
        add(f"{role}_{gauge.name}", "gauge", gauge.labels, gauge.value)

    class DaemonCollector(Collector):
        def collect(self) -> Iterator[Metric]:
            yield from families.values()
            yield from REGISTRY.collect()

    return generate_latest(DaemonCollector())
