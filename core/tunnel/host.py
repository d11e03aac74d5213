"""A host's end of a tunnel to a software switch."""

from __future__ import annotations

import socket
from collections.abc import Sequence
from typing import Any

from distcache.core.address import ipv4_number
from distcache.core.errors import SetupError
from distcache.core.native.library import Library
from distcache.core.tunnel import endpoint

# MAX_ARRIVALS and MAX_PACKET of tunnel.h.
_BATCH = 64
_MAX_PACKET = 10_240

# Returns the C of a host's end.
library = Library("the tunnel", "tunnel/host", endpoint.API).load


class HostTunnel:
    """Exchanges UDP payloads with the switch at `to`, which must list `identity` as a host.

    It makes the socket non-blocking, and the caller closes that. The caller also calls `tick` at once and
    then every `TICK_SECONDS`, and `receive` when the socket is readable. One thread at a time may use it.
    """

    def __init__(self, udp: socket.socket, identity: int, to: tuple[str, int], keys: bytes) -> None:
        address = ipv4_number(to[0])
        udp.setblocking(False)
        self._ffi, self._c = ffi, c = library()
        host = c.host_new(udp.fileno(), endpoint.sodium(ffi), identity, address, to[1])
        if not host:
            raise SetupError("cannot open a tunnel: out of memory")
        self._host = ffi.gc(host, c.host_free)
        self._endpoint = c.host_endpoint(host)
        self._out = ffi.new("char[]", _BATCH * _MAX_PACKET)
        self._payloads = ffi.buffer(self._out)
        self._ends: Any = ffi.new("uint32_t[]", _BATCH)
        self.set_keys(keys)

    def set_keys(self, keys: bytes) -> None:
        self._c.endpoint_set_keys(self._endpoint, keys, endpoint.count_keys(keys))

    def tick(self) -> None:
        self._c.host_tick(self._host)

    def receive(self) -> list[bytes]:
        """Return a batch of the payloads that have come, which may be empty."""
        ends = list(self._ends[0 : self._c.host_receive(self._host, self._out, self._ends)])
        payloads = self._payloads
        return [payloads[start:end] for start, end in zip([0, *ends], ends, strict=False)]

    def send(self, payloads: Sequence[bytes]) -> int:
        """Send the payloads, and return how many failed, as all do while there is no session."""
        return int(self._c.host_send(self._host, b"".join(payloads), list(map(len, payloads)), len(payloads)))

    def for_threads(self, count: int) -> tuple[Any, Any, list[Any]]:
        """Return the C's `host_receive` and `host_send`, and a host for each of so many threads.

        They share this tunnel, which must outlive them.
        """
        hosts = [self._c.host_share(self._host) for _ in range(count)]
        if not all(hosts):
            raise SetupError("cannot share a tunnel: out of memory")
        return self._c.host_receive, self._c.host_send, [self._ffi.gc(h, self._c.host_free) for h in hosts]

    @property
    def is_up(self) -> bool:
        return bool(self._c.endpoint_hears(self._endpoint, 0))

    def drops(self) -> dict[str, int]:
        return endpoint.drops(self._ffi, self._c, self._endpoint)
