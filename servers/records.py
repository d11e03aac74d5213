"""What a shim keeps in its store beside the users' keys. The number in the prefix is the format's version."""

from __future__ import annotations

from distcache.core import wire
from distcache.core.wire import Op, Status
from distcache.servers.store import Outcome

OURS = wire.RESERVED_PREFIX + b"1:"
# Its value is the sequence of the client's last write, a space, and the reply in RESP2.
CLIENT = OURS + b"client:"
# Of a handover: the keys written since it began, those on their way, the parcel counter, and at an heir
# the number of each source's last parcel.
CHANGED, SENDING, PARCELS, LAST_PARCEL = (
    OURS + name for name in (b"changed", b"sending", b"parcels", b"from:")
)


def of_client(client: int) -> bytes:
    return CLIENT + b"%016x" % client


def moves(key: bytes) -> bool:
    """Whether a handover may have to send it."""
    return key.startswith(CLIENT) or not key.startswith(wire.RESERVED_PREFIX)


def outcome_of(op: int, reply: bytes, store: bytes) -> Outcome:
    """Of a write, given its reply in RESP2."""
    if op == Op.COMMAND:
        return Outcome(Status.OK, reply)
    if reply.startswith(b"-"):
        return Outcome(Status.STORE_ERROR, b"%b refused: %b" % (store, reply[1:-2]))
    return Outcome(Status.ABSENT if reply == b":0\r\n" else Status.OK)
