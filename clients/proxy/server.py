"""The proxy's process."""

from __future__ import annotations

import asyncio
import itertools
from collections.abc import Callable
from contextlib import closing

from distcache.clients.lanes import check_timeout
from distcache.clients.proxy.connection import Connection
from distcache.clients.proxy.relay import Relay
from distcache.clients.proxy.session import Session
from distcache.core import metrics
from distcache.core.address import Address, cannot_listen
from distcache.core.errors import ConfigError
from distcache.core.wire import Copy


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
    check_timeout(timeout)
    if not (listen.is_loopback or password or open_to_all):
        raise ConfigError(
            f"whoever reaches {listen} could read and change every key; "
            "listen on loopback, give a password with --password-file, or pass --no-password"
        )
    numbers, connections = itertools.count(1), set[Connection]()
    with closing(Relay(service, timeout)) as relay:

        def stats() -> dict[str, int]:
            tally = relay.tally()
            sources = {"spine_hits": Copy.SPINE, "leaf_hits": Copy.LEAF, "server_reads": Copy.SERVER}
            return {
                **{name: tally[copy] for name, copy in sources.items()},
                **relay.counters,
                "resends": tally["resends"],
                "connections": len(connections),
            }

        async def read() -> metrics.Reading:
            return metrics.Reading(relay.problem, stats())

        try:
            server = await asyncio.get_running_loop().create_server(
                lambda: Connection(relay, Session(next(numbers), password, stats), connections),
                *listen,
                backlog=1024,
            )
        except OSError as error:
            raise cannot_listen(listen, error) from None
        try:
            async with metrics.serving(watch, None, "proxy", read):
                ready()
                await asyncio.Event().wait()
        finally:
            server.close()
            for connection in list(connections):
                connection.abort()
