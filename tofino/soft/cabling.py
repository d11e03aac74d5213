"""What is plugged into the ports of a software switch: links, UDP hosts, interfaces and tunnels."""

from __future__ import annotations

import socket

from distcache.core.address import ipv4_number
from distcache.tofino.soft import native, sockets
from distcache.tofino.soft.chips import Chip
from distcache.tofino.soft.errors import BadArgumentError
from distcache.tofino.soft.ports import Ports
from distcache.tofino.soft.sockets import Address
from distcache.tofino.soft.tunnels import Tunnels


class Cabling(Ports):
    """The part of a `Switch` that attaches its ports and owns their sockets. A restart changes none of it."""

    def __init__(self, device: native.Device, chip: Chip, virtual_time: bool) -> None:
        super().__init__(device, chip)
        self._virtual_time = virtual_time
        self._sockets: dict[int, socket.socket] = {}
        self._peers: dict[int, tuple[Cabling, int]] = {}
        self._recirculating = chip.recirculation_ports(device.pipes)
        self._attached = set(self._recirculating)
        self._tunnels: Tunnels | None = None
        for port in self._recirculating:
            device.call("port_recirculate", port)

    def connect(self, port: int, other: Cabling, other_port: int) -> None:
        """Link a port to a port of another switch. Only `Fabric.link` calls this."""
        if other is self and port == other_port:
            raise BadArgumentError(f"switch {self.name}: port {port} cannot be linked to itself")
        self._check_free(port)
        other._check_free(other_port)
        self._device.call_even_if_failed("port_link", port, other._device.handle, other_port)
        self._attached.add(port)
        other._attached.add(other_port)
        self._peers[port], other._peers[other_port] = (other, other_port), (self, port)

    def attach_udp(
        self, port: int, bind: Address, host_address: str, gateway: Address, peer: Address | None = None
    ) -> Address:
        """Let ordinary UDP sockets be the host on a port. Returns the address bound; port 0 picks one.

        A datagram from real port P enters as a frame from `host_address`:P to `gateway`. The payload of a
        UDP frame that leaves goes to `peer`, or else to whoever last sent from its destination port.
        Raises SetupError if `bind` is in use.
        """
        host = sockets.ipv4(host_address)
        target = (sockets.ipv4(gateway[0]), sockets.udp_port(gateway[1]))
        fixed = (ipv4_number(peer[0]), sockets.udp_port(peer[1])) if peer else (0, 0)
        with self._device.lock:
            self._check_attachable(port)
            sock = sockets.open_udp(bind)
            self._attach(port, sock, "port_attach_udp", host, *target, *fixed)
            address, number = sock.getsockname()
            return address, number

    def add_udp_alias(self, port: int, host_address: str, peer: Address) -> None:
        """Give the host on a port of `attach_udp` a further address, for the socket at `peer` alone."""
        alias = (sockets.ipv4(host_address), ipv4_number(peer[0]), sockets.udp_port(peer[1]))
        if self._device.call_even_if_failed("port_add_udp_alias", self._port(port), *alias):
            raise BadArgumentError(f"port {port} has no UDP host, or that has no room for another address")

    def admit_udp(self, port: int, sender: Address) -> None:
        """Have a port of `attach_udp` take datagrams only from this socket and others so admitted."""
        source = (ipv4_number(sender[0]), sockets.udp_port(sender[1]))
        if self._device.call_even_if_failed("port_admit_udp", self._port(port), *source):
            raise BadArgumentError(f"port {port} has no UDP host")

    def open_tunnels(self, bind: Address, key: bytes, threads: int = 1) -> Address:
        """Open the one UDP endpoint of all tunnel ports. Returns the address bound; port 0 picks one.

        `key` is what `tunnel_keys.load` returns. The endpoint's threads run once the fabric is started, and
        it is silent until `tunnels` has given it an id. Raises SetupError if `bind` is in use.
        """
        with self._device.lock:
            self._check_has_sockets()
            if self._tunnels is not None:
                raise BadArgumentError(f"switch {self.name}: its tunnels are open already")
            self._tunnels = Tunnels(self._device, self._check_unattached, bind, key, threads)
            return self._tunnels.address

    @property
    def has_tunnels(self) -> bool:
        return self._tunnels is not None

    @property
    def tunnels(self) -> Tunnels:
        if self._tunnels is None:
            raise BadArgumentError(f"switch {self.name} was started without a tunnel endpoint")
        return self._tunnels

    def attach_veth(self, port: int, ifname: str) -> None:
        """Exchange raw frames with a network interface. Needs Linux and CAP_NET_RAW."""
        with self._device.lock:
            self._check_attachable(port)
            self._attach(port, sockets.open_raw(ifname), "port_attach_raw")

    def move_veth(self, port: int, ifname: str) -> None:
        """Give a port of `attach_veth` another interface, while the switch runs."""
        with self._device.lock:
            if port not in self._sockets or self._sockets[port].type != socket.SOCK_RAW:
                raise BadArgumentError(f"port {port} is not attached to an interface")
            sockets.move_raw(self._sockets[port], ifname)

    def detach(self, port: int) -> None:
        """Free a port of its socket, its interface or its link. A link is removed at both ends."""
        with self._device.lock:
            if self._port(port) not in self._attached or port in self._recirculating:
                raise BadArgumentError(f"switch {self.name}: nothing is attached to port {port}")
            self._device.call_even_if_failed("port_detach", port)
            self._attached.remove(port)
            if (sock := self._sockets.pop(port, None)) is not None:
                sock.close()
        if (peer := self._peers.pop(port, None)) is not None:
            other, other_port = peer
            del other._peers[other_port]
            other.detach(other_port)

    def _attach(self, port: int, sock: socket.socket, function: str, *arguments: int) -> None:
        try:
            self._device.check(self._device.call_even_if_failed(function, port, sock.fileno(), *arguments))
        except BaseException:
            sock.close()
            raise
        self._sockets[port] = sock
        self._attached.add(port)

    def set_link(self, port: int, up: bool) -> None:
        """Plug or pull the cable. Both ends of an in-memory link see it."""
        self._device.call_even_if_failed("port_set_cable", self._port(port), up)

    def _close_sockets(self) -> None:
        for sock in self._sockets.values():
            sock.close()
        if self._tunnels is not None:
            self._tunnels.release()

    def _check_free(self, port: int) -> None:
        self._check_unattached(port)
        if self._tunnels is not None and self._tunnels.uses(port):
            raise BadArgumentError(f"switch {self.name}: port {port} is a tunnel port")

    def _check_unattached(self, port: int) -> None:
        if self._port(port) in self._attached:
            use = "recirculates" if port in self._recirculating else "is already attached"
            raise BadArgumentError(f"switch {self.name}: port {port} {use}")

    def _check_attachable(self, port: int) -> None:
        self._check_has_sockets()
        self._check_free(port)

    def _check_has_sockets(self) -> None:
        if self._virtual_time:
            raise BadArgumentError("a fabric in virtual time has no sockets: use inject and collect")
