"""Runs the proxy: it joins the listener, the relay to DistCache and the metrics."""

from __future__ import annotations

import asyncio
import itertools
import logging
import socket
import ssl
import sys
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, closing
from typing import Protocol

from distcache.clients.dispatcher import Dispatcher, Settings
from distcache.clients.failure_detector import FailureDetector
from distcache.clients.proxy.connection import Connection, ProxyContext
from distcache.clients.proxy.interpreter import Options
from distcache.clients.proxy.listener import Listener
from distcache.clients.proxy.memory_budget import MemoryBudget
from distcache.clients.proxy.read_threads import ReadThreads
from distcache.clients.proxy.readers import Readers
from distcache.clients.proxy.reads import ReadCoalescer
from distcache.clients.proxy.session import Session
from distcache.clients.proxy.tls import TlsConnection, follow_files
from distcache.clients.proxy.write_runs import Order
from distcache.clients.proxy.writes import WriteCoalescer
from distcache.clients.relay import Relay
from distcache.clients.socket_pool import check_timing
from distcache.core.address import Address
from distcache.core.errors import ConfigError, SetupError
from distcache.core.protocol.wire import Copy
from distcache.core.runtime import daemon, metrics
from distcache.core.runtime.tls import ServerContext

log = logging.getLogger(__name__)

# The datagrams that a Linux socket holds by default, in case one shim or a lab gets them all.
WINDOW = 256
BACKLOG = 16384
RESEND_AFTER = 0.1
_LOG_INTERVAL = 1.0


class OwnLeaf(Protocol):
    """A client leaf that runs inside the proxy."""

    @property
    def has_lease(self) -> bool: ...

    def admit(self, sender: Address) -> None: ...

    async def counters(self) -> dict[str, int]: ...


def check_settings(
    listen: Address, timeout: float, password: bytes | None, open_to_all: bool, tls: ssl.SSLContext | None
) -> None:
    """Raise ConfigError for a bad timeout, or if anyone beyond loopback would be let in unasked."""
    check_timing(timeout, RESEND_AFTER)
    checks_clients = tls is not None and tls.verify_mode == ssl.CERT_REQUIRED
    if not (listen.is_loopback or password or checks_clients or open_to_all):
        raise ConfigError(
            f"whoever reaches {listen} could read and change every key; "
            "listen on loopback, give a password with --password-file, or pass --no-password"
        )


async def serve(
    listen: Address,
    service: Address,
    *,
    timeout: float,
    password: bytes | None,
    metrics_address: Address | None,
    ready: Callable[[], None],
    order: Order = Order.PIPELINE,
    options: Options | None = None,
    tls: ssl.SSLContext | None = None,
    leaf: OwnLeaf | None = None,
    threads: int | None = None,
) -> None:
    """Serve Redis clients at `listen` from the DistCache at `service`, until cancelled.

    The settings must have passed `check_settings`. `ready` is called once it listens. `leaf` is the client
    leaf at `service`, if that runs in this process. Unless a number of read `threads` is asked for, there
    is one where that is possible.
    """
    tally: Counter[int | str] = Counter()
    settings = Settings(timeout, RESEND_AFTER, WINDOW, BACKLOG, fail_fast=True)
    with (
        closing(
            Relay(service, settings, tally, batches=True, name="the cache nodes" if leaf else "")
        ) as relay,
        closing(Readers(budget := MemoryBudget())) as readers,
        Listener(listen, tally) as listener,
        ExitStack() as stack,
    ):
        admit = leaf.admit if leaf else lambda _: None
        # The first admission shuts all others out, so it comes before the threads' C is built.
        admit(relay.address)
        if read_threads := _start_threads(0 if tls else threads, service, timeout, relay.dispatcher):
            stack.callback(read_threads.close)
            for address in read_threads.addresses:
                admit(address)
        numbers, dispatcher = itertools.count(1), relay.dispatcher
        reads, writes = ReadCoalescer(relay, budget, tally), WriteCoalescer(relay, timeout, tally)
        shared = ProxyContext(
            relay, readers, reads, writes, order, budget, tally, timeout, options or Options(), read_threads
        )

        def counters() -> dict[str, int]:
            sources = {"spine_hits": Copy.SPINE, "leaf_hits": Copy.LEAF, "server_reads": Copy.SERVER}
            total = tally.copy()
            total.update(read_threads.tally() if read_threads else {})
            return {
                **{name: total[copy] for name, copy in sources.items()},
                **{name: count for name, count in total.items() if isinstance(name, str)},
                "resends": total["resends"],
                "connections": len(shared.connections),
            }

        def gauges() -> dict[str, int]:
            lease = {"lease": int(leaf.has_lease)} if leaf else {}
            return {"servers_down": len(dispatcher.detector.down), "buffered_bytes": budget.total, **lease}

        async def read() -> metrics.Reading:
            levels = [metrics.Gauge(name, {}, value) for name, value in gauges().items()]
            levels += metrics.reload_gauges(tls.credentials if isinstance(tls, ServerContext) else None)
            has_recovered = read_threads is not None and read_threads.last_answer > dispatcher.failed_at
            return metrics.Reading(
                "" if has_recovered else dispatcher.problem,
                counters() | (await leaf.counters() if leaf else {}),
                levels,
            )

        def connection(stream: socket.socket) -> Connection:
            session = Session(next(numbers), password, lambda: counters() | gauges())
            return TlsConnection(shared, stream, session, tls) if tls else Connection(shared, stream, session)

        try:
            async with metrics.serving(metrics_address, None, "proxy", read):
                ready()
                serving = listener.serve(connection, shared.connections.__len__)
                await daemon.together(
                    serving, _log_outages(dispatcher.detector), follow_files(tls, shared.connections)
                )
        finally:
            for each in list(shared.connections):
                each.abort()
            await daemon.end([*shared.tasks])


def _start_threads(
    wanted: int | None, service: Address, timeout: float, dispatcher: Dispatcher
) -> ReadThreads | None:
    if wanted == 0 or (wanted is None and sys.platform != "linux"):
        return None
    try:
        return ReadThreads(wanted or 1, service, min(RESEND_AFTER, timeout / 2), dispatcher)
    except SetupError as error:
        if wanted:
            raise
        log.warning("GETs will cost more CPU time, without a read thread: %s", error)
        return None


async def _log_outages(detector: FailureDetector) -> None:
    outages = daemon.DeduplicatedLog("servers")
    while True:
        await asyncio.sleep(_LOG_INTERVAL)
        outages.note("; ".join(sorted(server.reason for server in detector.down)))
