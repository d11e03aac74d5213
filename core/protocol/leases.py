"""What the controller and the client leaves agree on about leases, in a cluster whose links are tunnels."""

import ipaddress

# How long a client leaf may read from the upper layer after it has asked for a lease. It is also the longest
# that a dead one can hold up the fencing of a node.
LEASE_SECONDS = 2.0
# How long the controller keeps a renewal waiting for a new epoch. It sets the pace of the renewals.
RENEWAL_SECONDS = 0.4
# A client leaf counts its lease as this much shorter, in case its clock is slower than the controller's.
CLOCK_MARGIN = 0.01

# A client leaf that is in no topology is a software switch of this chip, with its client on this port.
UNLISTED_CHIP = "tofino"
UNLISTED_CLIENT_PORT = "1/0"
# Its client takes one of these addresses, which no topology can have. They never leave the tunnels.
UNLISTED_ADDRESSES = ipaddress.IPv4Network("240.0.0.0/4")


def is_unlisted_address(text: str) -> bool:
    try:
        return ipaddress.IPv4Address(text) in UNLISTED_ADDRESSES
    except ValueError:
        return False
