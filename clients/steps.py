"""The further round trips of a request whose value is fragmented or in an envelope, without I/O.

Each function is a generator. It yields the subrequests to send together, is sent their replies in the same
order, and finally returns the request's result. An `Exchange` drives it.
"""

from __future__ import annotations

from collections.abc import Callable, Generator
from typing import NamedTuple, TypeVar

from distcache.core.protocol import fragments, slots, wire
from distcache.core.protocol.fragments import Label
from distcache.core.protocol.wire import Op, Packet, Status

T = TypeVar("T")


class Subrequest(NamedTuple):
    """One datagram of a request. The exchange adds the key, the client number and the sequence."""

    op: int
    digest: bytes
    value: bytes = b""


Steps = Generator[list[Subrequest], list[Packet], T]


def perform(
    subrequest: Subrequest, room: int, reply: Packet | None, wall: Callable[[], float]
) -> Steps[bytes | None]:
    """Carry a request through to its result, starting again whenever the value has changed midway.

    `room` is the longest value that fits one datagram. `reply` is the first reply, if one has come already.
    """
    while True:
        if reply is None:
            reply = yield from _send(subrequest, room)
        if reply.status == Status.OK:
            return reply.value
        if (reply.status == Status.ABSENT and not reply.value) or subrequest.op == Op.DOWNLOAD:
            return None
        value = None
        try:
            if reply.status == Status.LONG:
                value = yield from _download(subrequest.digest, fragments.unpack(reply.value)[0])
            elif reply.status == Status.ABSENT and subrequest.op == Op.GET:
                subrequest = subrequest._replace(op=Op.READ)
                value = yield from _gather(subrequest.digest, slots.unpack_envelope(reply.value), wall)
        except wire.MalformedError:
            pass
        if value is not None:
            return value
        reply = None


def _send(subrequest: Subrequest, room: int) -> Steps[Packet]:
    """Send a request and return its reply. A value that fits no datagram is uploaded first."""
    if len(subrequest.value) > room:
        label = Label.of(subrequest.value)
        yield [
            Subrequest(
                Op.UPLOAD, subrequest.digest, label.pack(index) + fragments.fragment(subrequest.value, index)
            )
            for index in range(label.fragments)
        ]
        subrequest = Subrequest(Op.COMMIT, subrequest.digest, label.pack(subrequest.op))
    (reply,) = yield [subrequest]
    return reply


def _download(digest: bytes, label: Label) -> Steps[bytes | None]:
    """Fetch the fragments of a long value. Return None if they do not match its label."""
    replies = yield [Subrequest(Op.DOWNLOAD, digest, label.pack(index)) for index in range(label.fragments)]
    value = b"".join(reply.value for reply in replies)
    return value if Label.of(value) == label else None


def _gather(digest: bytes, envelope: slots.Envelope, wall: Callable[[], float]) -> Steps[bytes | None]:
    """Fetch the parts of an envelope's value. Return None if it has expired or a part does not match."""
    if envelope.is_expired(wall()):
        return None
    if not envelope.parts:
        return envelope.head
    replies = yield [Subrequest(Op.GET, part) for part in slots.part_digests(digest)[: envelope.parts]]
    return envelope.join([reply.value for reply in replies])
