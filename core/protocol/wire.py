"""Encodes and decodes the datagrams of docs/protocol.md, for clients and shims.

p4_16/include/headers.p4 is the switches' side of the same format.
"""

from __future__ import annotations

import re
import struct
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from distcache.core.errors import DistCacheError

VERSION = 1
SERVICE_PORT = 7890

# version, op, status, copy, key length, value length, client, sequence, digest, fabric area
# clients/fast_path.py has two short cuts through this layout.
_HEADER = struct.Struct("!BBBBHHQI16s20s")
# The fabric area as a shim fills it: leaf, spine, via.
_COHERENCE_FABRIC = struct.Struct("!6xBBB11x")
# The same with the address and the port that a reply goes to.
_REPLY_FABRIC = struct.Struct("!4sHBBB11x")
# stamp, the slot generations in the leaf and in the spine
_COHERENCE = struct.Struct("!III")
_NO_FABRIC = bytes(_COHERENCE_FABRIC.size)
# The place of the hint in the fabric area.
_HINT = 9

HEADER_BYTES = _HEADER.size
MAX_KEY = 1024
MAX_VALUE = 1 << 20
MTU = 9000
# Switches do not reassemble, so a datagram must fit one jumbo frame.
MAX_DATAGRAM = MTU - 28
MAX_PAYLOAD = MAX_DATAGRAM - HEADER_BYTES
MAX_SEQUENCE = 2**32 - 1
# Shims keep their own records in the store, under keys that start like this.
RESERVED_PREFIX = b"__distcache__:"
# The keys of databases 1 to 15 are stored under a reserved prefix too, so a store needs only one database.
DATABASES = 16
_DATABASE_PREFIX = RESERVED_PREFIX + b"1:db%d:"
_IN_DATABASE = re.compile(RESERVED_PREFIX + b"1:db(?:[1-9]|1[0-5]):")
# How long a shim remembers a client's last write, in seconds. No client may retry for longer.
WRITE_RECORD_SECONDS = 600

# In a resent write, this age stands for any from there on.
MAX_AGE = 255

MAX_VERSION = 2**20 - 1
# A slot's stamp holds, from the top: the version, a valid bit, an absent bit, and the value's length.
_VERSION_SHIFT = 12
_VALID = 1 << 11
_ABSENT = 1 << 10
# The longest value whose length a stamp can hold.
MAX_WIDTH = _ABSENT - 1


class Op(IntEnum):
    """What a datagram asks for or answers."""

    GET = 0x01
    SET = 0x02
    DELETE = 0x03
    # A Redis command that writes, and one that only reads: core/protocol/commands.py.
    COMMAND = 0x04
    QUERY = 0x05
    # A GET that no switch answers.
    READ = 0x06
    # For values that fit no datagram: core/protocol/fragments.py.
    UPLOAD = 0x07
    COMMIT = 0x08
    DOWNLOAD = 0x09
    # Asks the key's shim about itself: core/protocol/probes.py.
    PROBE = 0x0A
    # Several writes for the key's server: core/protocol/write_batches.py.
    BATCH = 0x0B
    # Any Redis commands for the key's server, which may write or only read: core/protocol/calls.py.
    CALL = 0x0C
    READ_CALL = 0x0D
    # SCRIPT KILL or FUNCTION KILL, by the value `script` or `function`. It overtakes the store's queue.
    INTERRUPT = 0x0E
    REPLY = 0x40
    INVALIDATE = 0x80
    UPDATE = 0x81
    ACK = 0x82
    # An invalidation and an update in one packet. Switches turn it into an INSTALL for its way back.
    REPLACE = 0x83
    INSTALL = 0x84


_REPLY = int(Op.REPLY)


# The requests that change nothing.
READ_OPS = frozenset((Op.GET, Op.QUERY, Op.READ_CALL, Op.DOWNLOAD, Op.PROBE, Op.INTERRUPT))


class Status(IntEnum):
    """What became of a request.

    From INVALID to UNKNOWN, the request was not carried out and the reply's value says why, as text.
    """

    OK = 0
    ABSENT = 1
    INVALID = 2
    # The text has a fixed form: core/protocol/refusals.py.
    STORE_ERROR = 3
    RETRY = 4
    # Unlike the three before, it may have been carried out: the store was lost while it had the request.
    UNKNOWN = 5
    # Carried out. The value is the label of the real one.
    LONG = 6
    # The shim does not have the fragments or the part. Start again.
    GONE = 7
    # Not carried out: the digest is the key's with hash tags and the cluster has none, or the reverse.
    WRONG_DIGEST = 8


class Copy(IntEnum):
    """Who answered a read: the server, or the copy in a switch."""

    SERVER = 0
    SPINE = 1
    LEAF = 2


class MalformedError(DistCacheError):
    """A datagram, or a value in one, does not follow the wire format."""


class Packet(NamedTuple):
    """A decoded datagram. `fabric` is the area of the header that belongs to the switches."""

    op: int
    status: int
    copy: int
    client: int
    sequence: int
    digest: bytes
    fabric: bytes
    key: bytes
    value: bytes


def decode(datagram: bytes) -> Packet:
    """Decode a datagram, or raise MalformedError.

    The value follows the header, the key comes last, and a switch may leave padding between them.
    """
    size = len(datagram)
    if not HEADER_BYTES <= size <= MAX_DATAGRAM:
        raise MalformedError(f"{size} bytes is not between {HEADER_BYTES} and {MAX_DATAGRAM}")
    version, op, status, copy, key_length, value_length, client, sequence, digest, fabric = (
        _HEADER.unpack_from(datagram)
    )
    if version != VERSION:
        raise MalformedError(f"version {version} is not {VERSION}")
    if HEADER_BYTES + value_length + key_length > size:
        raise MalformedError("the key and value are cut short")
    value = datagram[HEADER_BYTES : HEADER_BYTES + value_length]
    # This is quicker than Packet(), whose constructor is written in Python.
    fields = (op, status, copy, client, sequence, digest, fabric, datagram[size - key_length :], value)
    return tuple.__new__(Packet, fields)


def encode(packet: Packet) -> bytes:
    """Encode any packet. Requests and replies have quicker functions of their own."""
    op, status, copy, client, sequence, digest, fabric, key, value = packet
    header = _HEADER.pack(VERSION, op, status, copy, len(key), len(value), client, sequence, digest, fabric)
    return header + value + key


def reply_route(address: bytes, leaf: int, spine: int) -> bytes:
    """Return the fabric area of a reply that crosses this leaf and spine to the service port there."""
    return _REPLY_FABRIC.pack(address, SERVICE_PORT, leaf, spine, spine)


def number_of(start: bytes) -> tuple[int, int]:
    """Return the client and the sequence of a datagram, of which the header is enough."""
    if len(start) < HEADER_BYTES:
        raise MalformedError("the header is cut short")
    client, sequence = _HEADER.unpack_from(start)[6:8]
    return client, sequence


def request(op: int, client: int, sequence: int, digest: bytes, key: bytes, value: bytes = b"") -> bytes:
    """Encode a client's request."""
    return (
        _HEADER.pack(VERSION, op, 0, 0, len(key), len(value), client, sequence, digest, _NO_FABRIC)
        + value
        + key
    )


def as_resend(datagram: bytes, age: float) -> bytes:
    """Return a write marked as one that may have been carried out, and was first sent `age` seconds ago."""
    return datagram[:2] + bytes([min(1 + int(age), MAX_AGE)]) + datagram[3:]


def reply(to: Packet, status: Status, value: bytes = b"") -> bytes:
    """Encode a shim's reply. It keeps the request's fabric area, by which the switches route it back."""
    return (
        _HEADER.pack(VERSION, _REPLY, status, 0, 0, len(value), to.client, to.sequence, to.digest, to.fabric)
        + value
    )


class Hint(IntEnum):
    """Says in a reply that the key's leaf has no copy. With three layers it may say which upper layer has."""

    SPINE_ONLY = 1
    SECOND_ONLY = 3
    THIRD_ONLY = 5


def with_spine_only_hint(to: Packet, hint: Hint = Hint.SPINE_ONLY) -> Packet:
    """Return the request such that its reply tells the client leaf that only a spine holds the key."""
    return to._replace(fabric=to.fabric[:_HINT] + bytes([hint]) + to.fabric[_HINT + 1 :])


def validation_error(key: bytes, value: bytes) -> str | None:
    """Return why this key and value cannot be accepted, or None if they can."""
    if is_reserved := key.startswith(RESERVED_PREFIX):
        is_reserved = (key := without_database(key)).startswith(RESERVED_PREFIX)
    if len(key) > MAX_KEY:
        return f"the key has {len(key)} bytes and the limit is {MAX_KEY}; use a shorter key"
    if len(value) > MAX_VALUE:
        return f"the value has {len(value)} bytes and the limit is {MAX_VALUE}; split the value"
    if is_reserved:
        return f"keys that start with {RESERVED_PREFIX.decode()} are reserved; use another prefix"
    return None


def database_prefix(database: int) -> bytes:
    """Return what the stored names of a database's keys start with. Database 0 has no prefix."""
    return _DATABASE_PREFIX % database if database else b""


def without_database(key: bytes) -> bytes:
    """Return the name that a stored key has within its database."""
    return key[found.end() :] if (found := _IN_DATABASE.match(key)) else key


def is_record(key: bytes) -> bool:
    """Return whether a stored key is one of a shim's own, and so in no database."""
    return key.startswith(RESERVED_PREFIX) and not _IN_DATABASE.match(key)


def invalid_stamp(version: int) -> int:
    """Return the stamp of a slot that has been invalidated at this version."""
    return version << _VERSION_SHIFT


def valid_stamp(version: int, value: bytes | None, sealed: bool = False) -> int:
    """Return the stamp of a slot that holds `value`, or the key's absence for None.

    `sealed` says that the value is an envelope of core/protocol/slots.py.
    """
    return (
        version << _VERSION_SHIFT | _VALID | (_ABSENT if value is None or sealed else 0) | len(value or b"")
    )


class Stamp(NamedTuple):
    """The parts of a slot's stamp."""

    version: int
    valid: bool
    absent: bool
    length: int


def decode_stamp(stamp: int) -> Stamp:
    return Stamp(stamp >> _VERSION_SHIFT, bool(stamp & _VALID), bool(stamp & _ABSENT), stamp & MAX_WIDTH)


@dataclass(frozen=True)
class InvalidationPath:
    """The copies that one coherence packet visits. A generation of zero means no copy in that layer."""

    leaf: int
    leaf_generation: int = 0
    spine: int = 0
    spine_generation: int = 0


def coherence(digest: bytes, stamp: int, path: InvalidationPath, blocks: bytes = b"") -> bytes:
    """Encode a coherence packet: an update if the stamp is valid, and an invalidation otherwise.

    An update's `blocks` are the value, padded to the switches' width.
    """
    return _coherence(Op.UPDATE if stamp & _VALID else Op.INVALIDATE, 0, digest, stamp, path, blocks)


def replacement(digest: bytes, stamp: int, path: InvalidationPath, blocks: bytes) -> bytes:
    """Encode a REPLACE, which invalidates all copies on its path before it updates any."""
    last_holder = Copy.SPINE if path.spine_generation else Copy.LEAF
    return _coherence(Op.REPLACE, last_holder, digest, stamp, path, blocks)


def _coherence(op: Op, copy: int, digest: bytes, stamp: int, path: InvalidationPath, blocks: bytes) -> bytes:
    fabric = _COHERENCE_FABRIC.pack(path.leaf, path.spine, path.spine)
    body = _COHERENCE.pack(stamp, path.leaf_generation, path.spine_generation) + blocks
    return _HEADER.pack(VERSION, op, 0, copy, 0, len(body), 0, 0, digest, fabric) + body


def decode_coherence(packet: Packet) -> tuple[int, InvalidationPath]:
    """Return the stamp and the invalidation path of a coherence packet or its acknowledgement."""
    if len(packet.value) < _COHERENCE.size:
        raise MalformedError("the coherence header is cut short")
    stamp, leaf_generation, spine_generation = _COHERENCE.unpack_from(packet.value)
    leaf, spine, _ = _COHERENCE_FABRIC.unpack(packet.fabric)
    return stamp, InvalidationPath(leaf, leaf_generation, spine, spine_generation)
