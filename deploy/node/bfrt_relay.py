"""Relays BF Runtime from one address of a switch to bf_switchd on its loopback.

One option of bf_switchd moves all its servers off the loopback, its root shell among them. With this relay
a testbed's experiments reach BF Runtime alone.
"""

from __future__ import annotations

import asyncio
import socket
import sys
from contextlib import closing, suppress

from distcache.core.address import Address, cannot_listen
from distcache.core.runtime import daemon
from distcache.deploy.layout import LOOPBACK

_CHUNK_BYTES = 1 << 16


async def _serve(listen: Address) -> None:
    async def relay(from_client: asyncio.StreamReader, to_client: asyncio.StreamWriter) -> None:
        with closing(to_client), suppress(OSError):
            # A client that vanishes would otherwise keep its binding until bf_switchd restarts.
            to_client.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            from_switch, to_switch = await asyncio.open_connection(LOOPBACK, listen.port)
            await asyncio.gather(_copy(from_client, to_switch), _copy(from_switch, to_client))

    try:
        server = await asyncio.start_server(relay, *listen, family=socket.AF_INET)
    except OSError as error:
        raise cannot_listen(listen, error) from None
    with closing(server):
        await asyncio.Event().wait()


async def _copy(source: asyncio.StreamReader, sink: asyncio.StreamWriter) -> None:
    """Copy until either end closes, and close the sink, which ends the other direction too."""
    with closing(sink), suppress(OSError):
        while chunk := await source.read(_CHUNK_BYTES):
            sink.write(chunk)
            await sink.drain()


if __name__ == "__main__":
    daemon.run(lambda: _serve(Address.parse(sys.argv[1])))
