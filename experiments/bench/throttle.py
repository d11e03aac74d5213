"""A proxy that slows Redis servers: each serves one command at a time, in the order of their arrival.

Every command takes the same time, as a seek of a disk does. The proxy answers one command itself:
`THROTTLE [RATE]` sets the commands a second, and returns how many the server has been given so far.
"""

from __future__ import annotations

import asyncio
import math
import sys
from contextlib import suppress

import hiredis

from distcache.core.address import Address
from distcache.core.runtime import daemon


class _Throttle:
    def __init__(self, store: Address) -> None:
        self._store = store
        self._service_time = 0.0
        self._free_at = -math.inf
        self._commands = 0

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        replies, commands = await asyncio.open_connection(*self._store)
        # A command gets its turn as it arrives, so a late timer on a busy machine costs the server no time.
        waiting = asyncio.Queue[tuple[float, bytes]]()

        async def relay_commands() -> None:
            while True:
                done_at, command = await waiting.get()
                if (left := done_at - daemon.now()) > 0:
                    await asyncio.sleep(left)
                commands.write(command)

        async def relay_replies() -> None:
            while data := await replies.read(1 << 16):
                writer.write(data)

        parser = hiredis.Reader()
        with suppress(OSError):
            async with daemon.Tasks() as tasks:
                tasks.spawn("commands", relay_commands())
                tasks.spawn("replies", relay_replies())
                while data := await reader.read(1 << 16):
                    parser.feed(data)
                    while words := parser.gets():
                        if words[0] == b"THROTTLE":
                            writer.write(self._control(*words[1:]))
                        else:
                            waiting.put_nowait((self._take_turn(), hiredis.pack_command(tuple(words))))
        commands.close()
        writer.close()

    def _take_turn(self) -> float:
        """Queue a command, and return when the server will have done it."""
        self._commands += 1
        self._free_at = max(self._free_at, daemon.now()) + self._service_time
        return self._free_at

    def _control(self, rate: bytes | None = None) -> bytes:
        if rate is not None:
            self._service_time = 1 / float(rate)
        return b":%d\r\n" % self._commands


async def _serve(*pairs: str) -> None:
    """Stand before each store, at first with no limit. A pair is LISTEN=STORE."""
    for pair in pairs:
        listen, store = map(Address.parse, pair.split("="))
        await asyncio.start_server(_Throttle(store).serve, *listen)
    await asyncio.Event().wait()


if __name__ == "__main__":
    daemon.run(lambda: _serve(*sys.argv[1:]))
