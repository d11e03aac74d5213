"""The tunnel ports of a software switch: its endpoint, and the peers that it lists."""

from __future__ import annotations

import os
import socket
from collections.abc import Callable
from dataclasses import asdict, dataclass

from distcache.core.runtime import socket_drops
from distcache.core.tunnel import endpoint
from distcache.tofino.driver import NO_PORT
from distcache.tofino.soft import native, sockets
from distcache.tofino.soft.errors import BadArgumentError, EntryNotFoundError, TableFullError
from distcache.tofino.soft.sockets import Address

MAX_PEERS = 4096
MAX_THREADS = 1024
DROP_REASONS = (*endpoint.DROP_REASONS, "overflow")
_ID_BITS = 48


@dataclass(frozen=True)
class Peer:
    """The far end of a tunnel. Addresses are IPv4, as numbers."""

    dev_port: int
    address: int = 0
    """With `udp_port`, the peer's endpoint. Both are zero if the peer calls us."""
    udp_port: int = 0
    unprotected: bool = False
    host_address: int = 0
    """Not zero for a host. Its payloads enter as datagrams from here to `gateway`, on `service_port`."""
    gateway: int = 0
    service_port: int = 0

    def check(self) -> None:
        for name in ("address", "host_address", "gateway", "udp_port", "service_port"):
            native.unsigned(name, getattr(self, name), 16 if name.endswith("port") else 32)
        if bool(self.address) != bool(self.udp_port):
            raise BadArgumentError("a peer has both an address and a udp_port, or neither")
        if self.unprotected and (not self.address or self.host_address):
            raise BadArgumentError("an unprotected peer needs an address, and cannot be a host")
        if self.host_address and not (self.gateway and self.service_port):
            raise BadArgumentError("a peer with a host_address needs a gateway and a service_port")


class Tunnels:
    """The endpoint that `Switch.open_tunnels` opens. A restart keeps only its socket and keys."""

    def __init__(
        self,
        device: native.Device,
        check_port: Callable[[int], None],
        bind: Address,
        keys: bytes,
        threads: int,
    ) -> None:
        self._device, self._check_port = device, check_port
        self.identity = 0
        self.open_port = NO_PORT
        self._peers: dict[int, Peer] = {}
        self._is_closed = False
        self._overflows = 0  # those before the last restart
        self._count(keys)
        if not 1 <= threads <= MAX_THREADS:
            raise BadArgumentError(f"tunnels take 1 to {MAX_THREADS} threads, not {threads}")
        sodium = endpoint.sodium(native.ffi)
        self._socket = sockets.open_udp(bind)
        self.address: Address = self._socket.getsockname()
        try:
            device.check(device.call_even_if_failed("tunnels_open", self._socket.fileno(), sodium, threads))
        except BaseException:
            self._socket.close()
            raise
        self.set_keys(keys)

    def set_keys(self, keys: bytes) -> None:
        """Replace the keys. The sessions that were made with a key that has gone end at once."""
        with self._device.lock:
            handle = self._device.call_even_if_failed("tunnels_endpoint")
            native.runtime().endpoint_set_keys(handle, keys, self._count(keys))

    def configure(self, identity: int, open_port: int = NO_PORT) -> None:
        """Set the switch's id, or 0 for silence, and the port of the callers that are not listed."""
        with self._device.lock:
            if self._is_closed:
                raise BadArgumentError(f"switch {self._device.name}: its tunnels are closed")
            if open_port != NO_PORT:
                self._check_port(open_port)
            self._device.call("tunnels_configure", native.unsigned("id", identity, _ID_BITS), open_port)
            self.identity, self.open_port = identity, open_port

    def set_peer(self, identity: int, peer: Peer) -> None:
        """List a peer, or change one. It keeps its session unless it becomes another kind of peer."""
        if not native.unsigned("id", identity, _ID_BITS):
            raise BadArgumentError("a peer's id cannot be 0")
        peer.check()
        with self._device.lock:
            self._check_port(peer.dev_port)
            if identity not in self._peers and len(self._peers) == MAX_PEERS:
                raise TableFullError(f"a switch lists at most {MAX_PEERS} peers")
            fields = asdict(peer)
            fields |= {"id": identity, "port": fields.pop("dev_port")}
            settings = native.ffi.new("struct peer_settings *", fields)
            self._device.check(self._device.call("tunnels_set_peer", settings))
            self._peers[identity] = peer

    def remove_peer(self, identity: int) -> None:
        with self._device.lock:
            self.peer(identity)
            self._device.call("tunnels_remove_peer", identity)
            del self._peers[identity]

    def peer(self, identity: int) -> Peer:
        if (found := self._peers.get(identity)) is None:
            raise EntryNotFoundError(f"no peer has the id {identity:012x}")
        return found

    def listed(self) -> list[int]:
        with self._device.lock:
            return sorted(self._peers)

    def is_up(self, identity: int) -> bool:
        """Return whether a listed or learned peer is up."""
        with self._device.lock:
            return bool(native.runtime().endpoint_hears(self._device.call("tunnels_endpoint"), identity))

    def drops(self) -> dict[str, int]:
        """Return how many datagrams were dropped, by reason."""
        with self._device.lock:
            counted = endpoint.drops(native.ffi, native.runtime(), self._device.call("tunnels_endpoint"))
            return {**counted, "overflow": (socket_drops.overflows(self._socket) - self._overflows) % 2**32}

    def uses(self, port: int) -> bool:
        return port == self.open_port or any(peer.dev_port == port for peer in self._peers.values())

    def close(self) -> None:
        """End the threads and free the UDP port, for good."""
        with self._device.lock, socket.socket(type=socket.SOCK_DGRAM) as unbound:
            self._device.call_even_if_failed("tunnels_close")
            os.dup2(unbound.fileno(), self._socket.fileno(), inheritable=False)
            self._is_closed = True
            self.forget()

    def forget(self) -> None:
        """Drop the settings that the C has wiped, as it does when the switch fails."""
        self.identity, self.open_port = 0, NO_PORT
        self._peers.clear()
        self._overflows = socket_drops.overflows(self._socket)

    def release(self) -> None:
        """Close the socket. Only `Switch.release` calls this."""
        self._socket.close()

    @staticmethod
    def _count(keys: bytes) -> int:
        try:
            return endpoint.count_keys(keys)
        except ValueError as error:
            raise BadArgumentError(str(error)) from None
