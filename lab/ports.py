"""Allocates loopback ports, such that labs which start at the same moment get different ones."""

from __future__ import annotations

import random
import socket
from contextlib import ExitStack

from distcache.core.address import Address, cannot_listen
from distcache.core.errors import SetupError

HOST = "127.0.0.1"
# Below the ephemeral range, so that a dead node's port stays free for it.
_BLOCKS = range(20000, 32000, 100)


class PortReservations(ExitStack):
    """Reserves ports against other labs during its block, which lasts until the lab's sockets are open.

    Ports come in blocks of 100. A bound TCP socket on a block's first port is the lock on that block.
    """

    def take(self, count: int) -> list[int]:
        """Reserve and return that many ports, each free for both TCP and UDP."""
        ports: list[int] = []
        for first in random.sample(_BLOCKS, len(_BLOCKS)):
            block = range(first + 1, first + _BLOCKS.step)
            if self._hold(first) and all(map(_is_free, block)):
                ports += block
                if len(ports) >= count:
                    return ports[:count]
        raise SetupError(
            f"the lab needs {count} free ports between {_BLOCKS.start} and {_BLOCKS.stop}; "
            "take other labs down, or use a smaller topology"
        )

    def take_udp(self, port: int) -> bool:
        """Try to reserve one particular UDP port."""
        return self._hold(port) and _is_free(port, socket.SOCK_DGRAM)

    def _hold(self, port: int) -> bool:
        token = self.enter_context(socket.socket())
        try:
            token.bind((HOST, port))
        except OSError:
            return False
        return True


def require_udp(port: int) -> None:
    """Raise unless this UDP port is free."""
    try:
        _try_bind(port, socket.SOCK_DGRAM)
    except OSError as error:
        raise cannot_listen(Address(HOST, port), error) from None


def _is_free(port: int, *kinds: int) -> bool:
    try:
        for kind in kinds or (socket.SOCK_STREAM, socket.SOCK_DGRAM):
            _try_bind(port, kind)
    except OSError:
        return False
    return True


def _try_bind(port: int, kind: int) -> None:
    with socket.socket(socket.AF_INET, kind) as probe:
        probe.bind((HOST, port))
