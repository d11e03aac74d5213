"""Sets up the tunnel ports of a software switch, and reads what they have dropped. No chip has them."""

from __future__ import annotations

import logging
import socket

from distcache.agents import tables
from distcache.core.address import Address
from distcache.core.protocol.messages import AgentConfig, TunnelPeer
from distcache.core.protocol.wire import SERVICE_PORT
from distcache.tofino.driver import NO_PORT, Driver, Entry, Op, Update

log = logging.getLogger(__name__)

_ENDPOINT = "soft.tunnel.endpoint"
_PEERS = "soft.tunnel.peer"
_SETTINGS = ("id", "open_port")


def is_present(driver: Driver) -> bool:
    return _ENDPOINT in driver.tables()


def install(driver: Driver, config: AgentConfig, ports: dict[str, int]) -> None:
    """Write the switch's identity and its peers. The tunnel to a peer that is unchanged stays open."""
    entries = [_entry(peer, ports[peer.port], config.service_address) for peer in config.tunnels]
    driver.write(tables.install(driver, _PEERS, entries))
    own = Entry(data={"id": tables.mac(config.mac), "open_port": ports.get(config.open_port, NO_PORT)})
    if not tables.agrees(driver.read_default(_ENDPOINT), own):
        driver.write([Update(Op.SET_DEFAULT, _ENDPOINT, own)])


def drops(driver: Driver) -> dict[str, int]:
    """Return how many datagrams the tunnels have refused, by reason."""
    data = driver.read_default(_ENDPOINT).data
    return {reason: tables.number(count) for reason, count in data.items() if reason not in _SETTINGS}


def _entry(peer: TunnelPeer, port: int, service: str) -> Entry:
    address, udp_port = resolve(peer.endpoint)
    data = {
        "dev_port": port,
        "address": address,
        "udp_port": udp_port,
        "unprotected": peer.unprotected,
        "host_address": tables.ipv4(peer.host_address) if peer.host_address else 0,
        "gateway": tables.ipv4(service) if peer.host_address else 0,
        "service_port": SERVICE_PORT if peer.host_address else 0,
    }
    return Entry({"id": tables.mac(peer.mac)}, data)


def resolve(endpoint: str) -> tuple[int, int]:
    """Return an endpoint's address and port, or zeros. A name that is gone must not hold up the others."""
    if endpoint:
        host, port = Address.parse(endpoint)
        try:
            return tables.ipv4(socket.gethostbyname(host)), port
        except OSError as error:
            log.warning("cannot resolve %s, and will try again at the next epoch: %s", host, error.strerror)
    return 0, 0
