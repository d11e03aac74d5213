"""The proxy's process."""

from __future__ import annotations

import asyncio
import itertools
from collections import Counter
from collections.abc import Callable
from contextlib import closing

from distcache.clients.dispatcher import Settings
from distcache.clients.failure_detector import FailureDetector
from distcache.clients.proxy.budget import Budget
from distcache.clients.proxy.connection import Connection, Shared
from distcache.clients.proxy.listener import Listener
from distcache.clients.proxy.reads import Reads
from distcache.clients.proxy.session import Session
from distcache.clients.relay import Relay
from distcache.clients.socket_pool import check_timing
from distcache.core.address import Address
from distcache.core.errors import ConfigError
from distcache.core.protocol.wire import Copy
from distcache.core.runtime import daemon, metrics

# It is what a Linux socket holds by default, should a shim or a lab get them all.
WINDOW = 256
BACKLOG = 16384
RESEND_AFTER = 0.1
_LOG_INTERVAL = 1.0


async def serve(
    listen: Address,
    service: Address,
    *,
    timeout: float,
    password: bytes | None,
    open_to_all: bool,
    watch: Address | None,
    ready: Callable[[], None],
) -> None:
    check_timing(timeout, RESEND_AFTER)
    if not (listen.is_loopback or password or open_to_all):
        raise ConfigError(
            f"whoever reaches {listen} could read and change every key; "
            "listen on loopback, give a password with --password-file, or pass --no-password"
        )
    tally: Counter[int | str] = Counter()
    settings = Settings(timeout, RESEND_AFTER, WINDOW, BACKLOG, fail_fast=True)
    with closing(Relay(service, settings, tally, batches=True)) as relay, Listener(listen, tally) as listener:
        numbers, budget, dispatcher = itertools.count(1), Budget(), relay.dispatcher
        shared = Shared(relay, Reads(relay, budget, tally), budget, tally, timeout)

        def counters() -> dict[str, int]:
            sources = {"spine_hits": Copy.SPINE, "leaf_hits": Copy.LEAF, "server_reads": Copy.SERVER}
            return {
                **{name: tally[copy] for name, copy in sources.items()},
                **{name: count for name, count in tally.items() if isinstance(name, str)},
                "resends": tally["resends"],
                "connections": len(shared.connections),
            }

        def gauges() -> dict[str, int]:
            return {"servers_down": len(dispatcher.detector.down), "buffered_bytes": budget.total}

        async def read() -> metrics.Reading:
            levels = [metrics.Gauge(name, {}, value) for name, value in gauges().items()]
            return metrics.Reading(dispatcher.problem, counters(), levels)

        def connection() -> Connection:
            return Connection(shared, Session(next(numbers), password, lambda: counters() | gauges()))

        try:
            async with metrics.serving(watch, None, "proxy", read):
                ready()
                serving = listener.serve(connection, shared.connections.__len__)
                await daemon.together(serving, _log_outages(dispatcher.detector))
        finally:
            for each in list(shared.connections):
                each.abort()


async def _log_outages(detector: FailureDetector) -> None:
    complaints = daemon.DeduplicatedLog("servers")
    while True:
        await asyncio.sleep(_LOG_INTERVAL)
        complaints.note("; ".join(sorted(server.reason for server in detector.down)))
