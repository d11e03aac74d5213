"""A proxy that slows Redis servers: each gets at most so many commands a second, over all connections."""

from __future__ import annotations

import asyncio
import sys
from contextlib import suppress

import hiredis

from distcache.core.address import Address
from distcache.core.runtime import daemon

# Timers are coarse, so a server may catch up on this much time.
_SLACK = 0.002


class _Throttle:
    def __init__(self, store: Address, rate: float) -> None:
        self._store = store
        self._service_time = 1 / rate
        self._free_at = 0.0

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        replies, commands = await asyncio.open_connection(*self._store)

        async def relay_replies() -> None:
            while data := await replies.read(1 << 16):
                writer.write(data)

        parser = hiredis.Reader()
        with suppress(OSError):
            async with daemon.Tasks() as tasks:
                tasks.spawn("replies", relay_replies())
                while data := await reader.read(1 << 16):
                    parser.feed(data)
                    while words := parser.gets():
                        self._free_at = max(self._free_at, daemon.now() - _SLACK) + self._service_time
                        await asyncio.sleep(self._free_at - daemon.now())
                        commands.write(hiredis.pack_command(tuple(words)))
        commands.close()
        writer.close()


async def _serve(rate: str, *pairs: str) -> None:
    """Throttle each store to `rate`. A pair is LISTEN=STORE."""
    for pair in pairs:
        listen, store = map(Address.parse, pair.split("="))
        await asyncio.start_server(_Throttle(store, float(rate)).serve, *listen)
    await asyncio.Event().wait()


if __name__ == "__main__":
    daemon.run(lambda: _serve(*sys.argv[1:]))
