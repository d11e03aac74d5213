"""The records that a shim keeps in its store beside the users' keys: their names and their formats.

A client's record de-duplicates its writes, and a source's record tracks a migration. The number in the
prefix is the format's version.
"""

from __future__ import annotations

from typing import NamedTuple

from distcache.core.errors import StoreKind
from distcache.core.protocol import wire
from distcache.core.protocol.keys import digest_function, server_bucket
from distcache.core.protocol.messages import Batch
from distcache.core.protocol.wire import Op, Status
from distcache.servers.stores.base import StoreResult

RECORD_PREFIX = wire.RESERVED_PREFIX + b"1:"
# Its value is the sequence of the client's last write, a space, and its reply or one of the next two.
CLIENT = RECORD_PREFIX + b"client:"
# A reply that holds a value is not recorded: it may be large, and the value may have been deleted on purpose.
REPLY_NOT_KEPT = b"-ERR the write was applied, but its reply is no longer known\r\n"
UNCONFIRMED = b"-ERR the write may or may not have been applied: read the key to find out\r\n"
# A migration's source keeps the sealed copy's receipt here until it begins to delete the keys.
INTACT = RECORD_PREFIX + b"intact"
# These exist only within a call. A write to the first calls its transaction off. The second is the set of
# keys that its scripts have written without declaring them, and has the third if a script wants to list keys.
GUARD, WRITTEN, LISTS_KEYS = (RECORD_PREFIX + name for name in (b"guard", b"written", b"lists-keys"))
# Release 0.1.0 noted here the keys that were written during a migration. Scans still name those keys, so that
# a migration which an upgrade interrupts misses no deletion.
CHANGED, SENDING = RECORD_PREFIX + b"changed", RECORD_PREFIX + b"sending"


class Progress(NamedTuple):
    """How much of one source's copy the store of a migration's target has."""

    # The number of the last batch. It is zero if no copy is under way.
    number: int = 0
    # The receipt of the last batch. It is None if the source does not check its copy.
    receipt: int | None = 0

    @classmethod
    def after(cls, batch: Batch) -> Progress:
        return cls(batch.number, batch.receipt if batch.follows else None)

    @classmethod
    def decode(cls, record: bytes | None) -> Progress:
        number, _, receipt = (record or b"0 0").partition(b" ")
        return cls(int(number), int(receipt) if receipt else None)

    def encode(self) -> bytes:
        return b"%d" % self.number if self.receipt is None else b"%d %d" % (self.number, self.receipt)


def of_client(client: int) -> bytes:
    """Return the name of the record that holds the client's last write."""
    return CLIENT + b"%016x" % client


def of_source(source: str) -> bytes:
    """Return the name of the record that holds a `Progress`."""
    return RECORD_PREFIX + b"from:" + source.encode()


def is_migrated(key: bytes) -> bool:
    """Return whether a migration may have to send the key: it is a user's key or a client's record."""
    return key.startswith(CLIENT) or not wire.is_record(key)


def bucket_of(key: bytes, hash_tags: bool = False) -> int | None:
    """Return a key's server bucket, or None for one of our records, which lie in no bucket."""
    return None if wire.is_record(key) else server_bucket(digest_function(hash_tags)(key))


def holds_value(reply: bytes) -> bool:
    return reply[:1] == b"$" and reply != b"$-1\r\n"


def of_write(sequence: int, reply: bytes) -> bytes:
    """Return the value of a client's record. apply.lua makes the same."""
    return b"%d %b" % (sequence, REPLY_NOT_KEPT if holds_value(reply) else reply)


def number_in(record: bytes | None) -> int:
    """Return the sequence in a client's record, or the number of a `Progress`."""
    return int((record or b"0").partition(b" ")[0])


def _unknown(reply: bytes) -> StoreResult:
    return StoreResult(Status.UNKNOWN, reply.removeprefix(b"-ERR ").rstrip())


# What a store answers to the repeat of a write whose reply it has not kept.
APPLIED_EARLIER = _unknown(REPLY_NOT_KEPT)
MAYBE_APPLIED = _unknown(UNCONFIRMED)


def result_of(op: int, reply: bytes, store: StoreKind | None) -> StoreResult:
    """Return the result of a write, given its reply in RESP2 and the kind of store that gave it."""
    if reply in (REPLY_NOT_KEPT, UNCONFIRMED):
        return _unknown(reply)
    if op in (Op.COMMAND, Op.BATCH):
        return StoreResult(Status.OK, reply)
    if reply.startswith(b"-"):
        return StoreResult.refused(store, reply[1:-2])
    return StoreResult(Status.ABSENT if reply == b":0\r\n" else Status.OK)
