"""The identities by which the ends of a tunnel know each other. Each is a MAC address."""

from __future__ import annotations

import hashlib
import ipaddress


def default_mac(name: str) -> str:
    """Return the MAC address that a node of this name has by default. It is also its identity in tunnels."""
    return (b"\x02" + hashlib.blake2b(name.encode(), digest_size=5).digest()).hex(":")


def node_id(name: str) -> int:
    """Return the identity of the node of this name, as a number."""
    return int(default_mac(name).replace(":", ""), 16)


def client_leaf_mac(address: str) -> str:
    """Return the identity of the client leaf whose client has this address.

    features/routing.p4 derives the same from a reply's destination, so a node needs no route for each client.
    """
    return (b"\x02\x00" + ipaddress.IPv4Address(address).packed).hex(":")
