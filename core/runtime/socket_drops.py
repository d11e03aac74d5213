"""Asks the kernel how many datagrams a socket has lost."""

import socket
import struct
import sys
from contextlib import suppress

# Linux's SO_MEMINFO, which the socket module lacks, and the count of drops in it.
_MEMINFO = (socket.SOL_SOCKET, 55)
_DROPS = struct.Struct("32xI")


def overflows(udp: socket.socket) -> int:
    """Return how many datagrams found the receive buffer full, or zero where the kernel does not say."""
    if sys.platform == "linux":
        with suppress(OSError, struct.error):
            return int(_DROPS.unpack(udp.getsockopt(*_MEMINFO, _DROPS.size))[0])
    return 0
