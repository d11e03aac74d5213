"""What the shim asks of a store. A store carries out its commands in the order that they were given."""

from __future__ import annotations

from typing import NamedTuple

from distcache.core.wire import Packet, Status


class Fill(NamedTuple):
    """A read on behalf of the switches. Only the newest one of a key counts."""

    digest: bytes
    key: bytes


# A client's request, which the store applies at most once if it is a write, or a fill.
Command = Packet | Fill


class Outcome(NamedTuple):
    status: Status
    value: bytes = b""
