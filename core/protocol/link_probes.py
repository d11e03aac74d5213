"""Encodes the link probes, which a shim sends through the fabric to find out whether packets flow.

A probe of the shim's own rack is an invalidation of no key, which the spine turns round. It names each switch
by its probe number, under which the switch counts no load. A probe of a client leaf is a reply that the leaf
sends back. A switch drops a probe that names another switch, so a swapped cable loses them too.
"""

from __future__ import annotations

import socket

from distcache.core.protocol import wire
from distcache.core.protocol.keys import DIGEST_BYTES
from distcache.core.protocol.messages import ProbePath
from distcache.core.protocol.wire import InvalidationPath, Op, Packet

# Node numbers from here on serve as probe numbers, so a layer with more switches cannot be probed.
MAX_PROBED_NODES = 128
# One call sends each probe up to this often, and waits this long after each time.
TRIES = 5
TRY_SECONDS = 0.05
# A burst is so many datagrams with so much padding, which is enough to stand out in a port's counter.
BURST_DATAGRAMS = 64
_BURST_PADDING = bytes(1200)
BURST_BYTES = BURST_DATAGRAMS * (wire.HEADER_BYTES + len(_BURST_PADDING))

# Other coherence packets have zero as their client.
_CLIENT = 1
_COPY_ECHO = 3
_NO_DIGEST = bytes(DIGEST_BYTES)


def probe_number(node: int) -> int:
    """Return the number by which a probe names the spine or the leaf that has this node number."""
    return 2 * MAX_PROBED_NODES - 1 - node


def encode(path: ProbePath, leaf: int, sequence: int) -> bytes:
    """Encode the probe of a shim on that leaf. It comes back with the same sequence."""
    if path.client:
        return _reply(path, leaf, sequence, b"")
    switches = InvalidationPath(probe_number(leaf), 0, probe_number(path.spine), 1)
    probe = wire.decode(wire.coherence(_NO_DIGEST, 0, switches))
    return wire.encode(probe._replace(client=_CLIENT, sequence=sequence))


def burst(path: ProbePath, leaf: int) -> list[bytes]:
    """Return datagrams that take the path's way out. Without a client they end at the spine."""
    return [_reply(path, leaf, 0, _BURST_PADDING)] * BURST_DATAGRAMS


def is_probe(packet: Packet) -> bool:
    return packet.op >= Op.REPLY and packet.client == _CLIENT and packet.digest == _NO_DIGEST


def _reply(path: ProbePath, leaf: int, sequence: int, padding: bytes) -> bytes:
    fabric = wire.reply_route(socket.inet_aton(path.client or "0.0.0.0"), leaf, path.spine)
    return wire.encode(Packet(Op.REPLY, 0, _COPY_ECHO, _CLIENT, sequence, _NO_DIGEST, fabric, b"", padding))
