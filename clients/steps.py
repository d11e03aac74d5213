"""The further round trips of a request whose value is long, wide or expiring. No I/O.

A generator yields what to ask at once, is sent the replies in that order, and returns the request's result.
"""

from __future__ import annotations

from collections.abc import Callable, Generator
from typing import NamedTuple, TypeVar

from distcache.core.protocol import fragments, slots, wire
from distcache.core.protocol.fragments import Label
from distcache.core.protocol.wire import Op, Packet, Status

T = TypeVar("T")


class Ask(NamedTuple):
    op: int
    digest: bytes
    value: bytes = b""


Steps = Generator[list[Ask], list[Packet], T]


def perform(ask: Ask, room: int, reply: Packet | None, wall: Callable[[], float]) -> Steps[bytes | None]:
    """`room` is how long a value one datagram takes. `reply` is the first one, if `ask` was sent already."""
    while True:
        if reply is None:
            reply = yield from _send(ask, room)
        if reply.status == Status.OK:
            return reply.value
        if reply.status == Status.ABSENT and not reply.value:
            return None
        value = None
        try:
            if reply.status == Status.LONG:
                value = yield from _download(ask.digest, fragments.unpack(reply.value)[0])
            elif reply.status == Status.ABSENT and ask.op == Op.GET:
                ask = ask._replace(op=Op.READ)
                value = yield from _gather(ask.digest, slots.unseal(reply.value), wall)
        except wire.MalformedError:
            pass
        if value is not None:
            return value
        reply = None


def _send(ask: Ask, room: int) -> Steps[Packet]:
    if len(ask.value) > room:
        label = Label.of(ask.value)
        yield [
            Ask(Op.UPLOAD, ask.digest, label.pack(index) + fragments.fragment(ask.value, index))
            for index in range(label.fragments)
        ]
        ask = Ask(Op.COMMIT, ask.digest, label.pack(ask.op))
    (reply,) = yield [ask]
    return reply


def _download(digest: bytes, label: Label) -> Steps[bytes | None]:
    replies = yield [Ask(Op.DOWNLOAD, digest, label.pack(index)) for index in range(label.fragments)]
    whole = b"".join(reply.value for reply in replies)
    return whole if Label.of(whole) == label else None


def _gather(digest: bytes, envelope: slots.Envelope, wall: Callable[[], float]) -> Steps[bytes | None]:
    if envelope.is_expired(wall()):
        return None
    if not envelope.parts:
        return envelope.head
    replies = yield [Ask(Op.GET, part) for part in slots.part_digests(digest)[: envelope.parts]]
    return envelope.join([reply.value for reply in replies])
