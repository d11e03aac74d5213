"""The shim's UDP socket. All that it sends goes to the service address, or through a tunnel to its node."""

from __future__ import annotations

import asyncio
import socket
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from distcache.core.address import Address, cannot_listen
from distcache.core.runtime import daemon, netns, socket_drops
from distcache.core.runtime.datagrams import Datagrams
from distcache.core.runtime.tunnel_keys import KeyFile
from distcache.core.tunnel.endpoint import TICK_SECONDS
from distcache.core.tunnel.host import HostTunnel

RECEIVE_BUFFER = 4 << 20


# After this many ticks without a tunnel, the log says so.
_TICKS_BEFORE_WARNING = 20


def open_socket(address: Address, namespace: str | None) -> socket.socket:
    with netns.entered(namespace):
        udp = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    try:
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, RECEIVE_BUFFER)
        udp.bind(address)
    except OSError as error:
        udp.close()
        raise cannot_listen(address, error) from None
    return udp


class Port:
    """Owns the socket, on which `transport` receives, and sends to one address."""

    def __init__(self, udp: socket.socket, to: Address, transport: Datagrams | HostTunnel) -> None:
        self.to = to
        self.fileno = udp.fileno
        self._socket = udp
        self._receive = transport.receive
        self.send = transport.send

    def counters(self) -> dict[str, int]:
        return {}

    def dropped(self) -> int:
        return socket_drops.overflows(self._socket)

    @asynccontextmanager
    async def feeding(self, receive: Callable[[list[bytes]], None]) -> AsyncIterator[None]:
        """Hand the datagrams that arrive to `receive` during the block, and then close the socket."""
        loop = asyncio.get_running_loop()
        loop.add_reader(self._socket, lambda: receive(self._receive()))
        try:
            yield
        finally:
            self.stop_feeding()
            self._socket.close()

    def stop_feeding(self) -> None:
        """Leave the socket's datagrams to another reader."""
        asyncio.get_running_loop().remove_reader(self._socket)

    async def run(self) -> None:
        """Do the port's own work, if it has any, until cancelled."""


class TunnelPort(Port):
    """A port whose datagrams cross a tunnel to the shim's cache node. It takes no others."""

    def __init__(self, udp: socket.socket, identity: int, node: Address, keys: KeyFile) -> None:
        self.tunnel = HostTunnel(udp, identity, node, keys.keys)
        super().__init__(udp, node, self.tunnel)
        self._keys = keys

    def counters(self) -> dict[str, int]:
        drops = {f"dropped_{reason}": count for reason, count in self.tunnel.drops().items()}
        return {
            **drops,
            "tunnel_up": int(self.tunnel.is_up),
            "key_reload_failed": int(bool(self._keys.problem)),
        }

    async def run(self) -> None:
        await daemon.together(self._tick(), self._keys.follow(self.tunnel.set_keys))

    async def _tick(self) -> None:
        log, silence = daemon.DeduplicatedLog(f"the tunnel to {self.to}"), 0
        problem = "no answer; the node must run, list this server, have the same key and be reachable by UDP"
        while True:
            self.tunnel.tick()
            await asyncio.sleep(TICK_SECONDS)
            silence = 0 if self.tunnel.is_up else silence + 1
            log.note(problem if silence >= _TICKS_BEFORE_WARNING else "")
