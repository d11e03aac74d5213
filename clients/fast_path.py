"""The fast path for reads, without I/O: build a plain GET, and recognise a reply that settles it.

Most reads are answered by their first reply, and an `Exchange` would take about as long as a switch's hit
does. So a read is first sent from here, and gets an exchange only if it needs a resend or more round trips.

The dispatcher, which serves the proxy and the asyncio client, has many reads under way and calls the
functions. The blocking client has one at a time, and calls them through a `SingleReader`.

Reads leave no record in a store, so each has a client number of its own, and its sequence is always 1.
"""

from __future__ import annotations

import itertools
import struct
import time
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Literal, TypeVar

from distcache.core.protocol import slots, wire
from distcache.core.protocol.keys import Hashing
from distcache.core.protocol.wire import HEADER_BYTES, MAX_PAYLOAD, Copy, Op, Packet, Status

# Two short cuts through the header of core/protocol/wire.py. Each takes the version, op, status and copy as
# one number. Then a GET has its key length, client, sequence and digest,
_pack_get = struct.Struct("!IH2xQI16s20x").pack
# and a hit has its key length, value length, client and digest.
_unpack_hit = struct.Struct("!IHHQ4x16s20x").unpack_from
_GET_START = wire.VERSION << 24 | Op.GET << 16
# Which switch has answered with the value, by the first four bytes of the reply.
_source_of = {
    wire.VERSION << 24 | Op.REPLY << 16 | Status.OK << 8 | copy: int(copy) for copy in (Copy.SPINE, Copy.LEAF)
}.get
_COPY, _FROM_SERVER = slice(3, 4), bytes([Copy.SERVER])
_OK, _ABSENT, _REPLY = int(Status.OK), int(Status.ABSENT), int(Op.REPLY)

# A read's value, None for an absent key, or False if the fast path cannot tell.
PlainResult = bytes | Literal[False] | None


class Read:
    """What the fast path needs to know of a GET that is under way."""

    __slots__ = ("client", "digest", "result")
    client: int
    digest: bytes
    result: object


R = TypeVar("R", bound=Read)


def client_numbers(random_bits: int) -> itertools.count[int]:
    """Return client numbers for reads, given 64 random bits. They start low enough never to overflow."""
    return itertools.count(random_bits >> 1)


def build_get(client: int, digest: bytes, key: bytes) -> bytes:
    """Return the datagram of a plain GET, in half the time that `wire.request` takes."""
    return _pack_get(_GET_START, len(key), client, 1, digest) + key


def take_hits(datagrams: Iterable[bytes], pending: dict[int, R]) -> tuple[list[R], list[int], list[bytes]]:
    """Find the datagrams in which a switch gives the value for one of the `pending` reads.

    Such a read gets the value as its `result`, and leaves `pending`, which is keyed by client number. Return
    those reads, the `Copy` that answered each, and all other datagrams. The function takes a batch because
    a call for each datagram would be a noticeable part of a hit's cost in the proxy.
    """
    hits, sources, others, header = [], [], [], HEADER_BYTES
    for datagram in datagrams:
        if 0 <= (payload := len(datagram) - header) <= MAX_PAYLOAD:
            start, key_length, length, client, digest = _unpack_hit(datagram)
            read, source = pending.get(client), _source_of(start)
            if read is not None and source and digest == read.digest and key_length + length <= payload:
                del pending[client]
                read.result = datagram[header : header + length]
                hits.append(read)
                sources.append(source)
                continue
        others.append(datagram)
    return hits, sources, others


def plain_result(reply: Packet, wall: Callable[[], float]) -> PlainResult:
    """Return the result of a read from its decoded reply, or False if it takes more than this reply.

    This covers what `take_hits` leaves: a server's answer, an absent key, and an envelope that holds the
    whole value. `wall` gives the Unix time, by which an envelope expires.
    """
    if reply.status == _OK:
        return reply.value
    if reply.status == _ABSENT:
        if not reply.value:
            return None
        with suppress(wire.MalformedError):
            envelope = slots.unpack_envelope(reply.value)
            if not envelope.parts and not envelope.is_expired(wall()):
                return envelope.head
    return False


class SingleReader(Read):
    """The fast path for a caller that has one read under way at a time.

    Send what `begin` returns, and give the next datagram to `finish`. If none comes in time, or `finish`
    returns False, go on with `Exchange.begin_with(reader.reply, the time of sending)`.
    """

    __slots__ = ("_hashing", "_numbers", "_tally", "_wall", "reply")
    result: bytes

    def __init__(
        self,
        random_bits: int,
        tally: Counter[int | str],
        wall: Callable[[], float] = time.time,
        hashing: Hashing | None = None,
    ) -> None:
        # The reply to the current read, if one has come that the fast path could not settle.
        self.reply: Packet | None = None
        self._numbers = client_numbers(random_bits)
        self._tally = tally
        self._wall = wall
        self._hashing = hashing or Hashing()

    def begin(self, key: bytes) -> bytes:
        """Return the GET to send for a valid key. Replies to earlier reads are ignored from here on."""
        self.client = client = next(self._numbers)
        self.digest = digest = self._hashing.digest_of(key)
        self.reply = None
        return build_get(client, digest, key)

    def finish(self, datagram: bytes) -> PlainResult:
        """Return the result and count who gave it, or False if the datagram does not settle the read."""
        # A server's reply is never a hit, and its read need not pay for finding that out.
        if datagram[_COPY] != _FROM_SERVER and (sources := take_hits((datagram,), {self.client: self})[1]):
            self._tally[sources[0]] += 1
            return self.result
        try:
            reply = wire.decode(datagram)
        except wire.MalformedError:
            return False
        if reply.op != _REPLY or reply.client != self.client or reply.digest != self.digest:
            return False
        if (result := plain_result(reply, self._wall)) is False:
            self.reply = reply
        else:
            self._tally[reply.copy] += 1
        return result
