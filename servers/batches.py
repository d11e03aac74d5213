"""Decides which writes of a client's batch go to the store. No I/O.

A write takes effect in the store only if no switch holds its key. Any other would take effect later than the
writes behind it, so it is skipped, as is one whose key is not served here.
"""

from __future__ import annotations

from collections.abc import Callable, Set

from distcache.core.protocol import write_batches
from distcache.core.protocol.keys import digest_of, server_bucket
from distcache.core.protocol.wire import MalformedError, Packet
from distcache.core.protocol.write_batches import FOLLOWS, SKIP


def screen(
    request: Packet, served: Set[int], cached: Set[bytes], digest_of: Callable[[bytes], bytes] = digest_of
) -> tuple[Packet, list[bytes]]:
    """Return the request with those writes marked as skipped, and the digests of the others.

    The request must go to the store even if no write is left. It may be a repeat, which only the client's
    record can answer; and if it is not, that record keeps a late copy from being applied.
    """
    writes, marks = write_batches.unpack(request.value)
    if not write_batches.can_carry_all(writes):
        raise MalformedError("a batch has a command or a key that it cannot carry")
    digests = [digest_of(write[0]) for write in writes]
    if SKIP not in marks and cached.isdisjoint(digests) and {*map(server_bucket, digests)} <= served:
        return request, digests
    screened, left, skips = bytearray(marks), [], False
    for place, (digest, mark) in enumerate(zip(digests, marks, strict=True)):
        skips = mark == SKIP or (skips and mark == FOLLOWS)
        if skips := skips or digest in cached or server_bucket(digest) not in served:
            screened[place] = SKIP
        else:
            left.append(digest)
    return request._replace(value=write_batches.with_marks(request.value, bytes(screened))), left
