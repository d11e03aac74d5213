"""Helpers for the cases of a switch that caches. They act as its readers, its agent and a shim."""

from __future__ import annotations

from dataclasses import dataclass, replace

from distcache.agents import cache, values
from distcache.core.protocol import wire
from distcache.core.protocol.keys import digest_of
from distcache.core.protocol.wire import Copy, InvalidationPath, Op, Status
from distcache.verify.packets.case import FailedError, expect
from distcache.verify.packets.frames import TTL, Datagram
from distcache.verify.packets.rig import Rig
from distcache.verify.packets.wiring import LEAF, SERVER, SERVICE, SPINE, Peer

CLIENT_ID = 0x0123_4567_89AB_CDEF
CLIENT_PORT = 40000
# What an earlier switch has written into both load fields.
OLD_LOAD = 0xABCD_0000
# The slot generation of a copy in the other layer.
ELSEWHERE = 0x1234_5678


def own_copy(rig: Rig) -> Copy:
    return Copy.SPINE if rig.wiring.program == "spine" else Copy.LEAF


def other_copy(rig: Rig) -> Copy:
    return Copy.LEAF if rig.wiring.program == "spine" else Copy.SPINE


def load_field(rig: Rig) -> str:
    return "via_load" if rig.wiring.program == "spine" else "leaf_load"


def load_in(rig: Rig, datagram: Datagram) -> int:
    return int(getattr(datagram, load_field(rig)))


def request(
    rig: Rig, key: bytes, reader: Peer | None = None, op: int = Op.GET, value: bytes = b""
) -> Datagram:
    """Return a request as a client leaf sends it on. A read has chosen this switch's copy."""
    reader = reader or rig.wiring.readers[0]
    payload = wire.request(op, CLIENT_ID, rig.number(), digest_of(key), key, value)
    return replace(
        Datagram.sent_by(reader, SERVER.address, payload, CLIENT_PORT),
        copy=own_copy(rig) if op == Op.GET else Copy.SERVER,
        origin_address=reader.address,
        origin_port=CLIENT_PORT,
        leaf=LEAF,
        spine=rig.homes(key)[1],
        via=reader.spine,
        leaf_load=OLD_LOAD,
        via_load=OLD_LOAD,
    )


def expect_onward(rig: Rig, what: str, sender: Peer, sent: Datagram, to: Peer, wanted: Datagram) -> Datagram:
    """Check that the switch passes `wanted` on, with its own load written in."""
    port, found = rig.exchange(what, sender, sent)
    found.expect(what, wanted.routed(to), ignoring=[load_field(rig)])
    expect(f"{what}: dev_port", port, to.port)
    return found


def expect_passed(rig: Rig, what: str, sent: Datagram, reader: Peer | None = None) -> Datagram:
    """Check that the request goes on to the server. A leaf takes every read for one of its own copy."""
    reader = reader or rig.wiring.readers[0]
    is_leafs = sent.op == Op.GET and own_copy(rig) == Copy.LEAF
    wanted = replace(sent, copy=Copy.LEAF) if is_leafs else sent
    return expect_onward(rig, what, reader, sent, rig.wiring.server, wanted)


def expect_miss(rig: Rig, what: str, key: bytes, reader: Peer | None = None) -> Datagram:
    return expect_passed(rig, f"a read {what} must miss", request(rig, key, reader), reader)


def expect_hit(
    rig: Rig,
    what: str,
    key: bytes,
    value: bytes | None,
    reader: Peer | None = None,
    asked: Copy | None = None,
) -> Datagram:
    """Check that the switch answers a read itself. A value of None means that the key is absent.

    `asked` is the copy that the read has chosen, by default this switch's.
    """
    what, reader = f"a read {what} must hit", reader or rig.wiring.readers[0]
    # The request is on its last hop, so the reply needs a TTL of its own.
    sent = replace(request(rig, key, reader), ttl=2)
    port, found = rig.exchange(what, reader, sent if asked is None else replace(sent, copy=asked))
    status = Status.ABSENT if value is None else Status.OK
    wanted = replace(sent, dst=reader.address, op=Op.REPLY, status=status, value_length=len(value or b""))
    found.expect(what, wanted.routed(reader), ignoring=["src", "ttl", "body", load_field(rig)])
    expect(f"{what}: dev_port", port, reader.port)
    if found.ttl < TTL // 2:
        raise FailedError(f"{what}: the reply has a TTL of only {found.ttl}")
    decoded = wire.decode(found.payload)
    expect(f"{what}: value", decoded.value, value or b"")
    expect(f"{what}: key", decoded.key, key)
    padding = found.body[len(decoded.value) : len(found.body) - len(key)]
    expect(f"{what}: padding", padding, bytes(len(padding)))
    return found


def expect_reply_passed(rig: Rig, reader: Peer | None = None, value: bytes = b"from the server") -> Datagram:
    """Check that a shim's reply goes back the way that its request came."""
    reader, server = reader or rig.wiring.readers[0], rig.wiring.server
    asked = wire.decode(request(rig, rig.key(), reader).payload)
    sent = Datagram.sent_by(server, SERVICE, wire.reply(asked, Status.OK, value))
    return expect_onward(rig, "a server's reply", server, sent, reader, replace(sent, dst=reader.address))


@dataclass(frozen=True)
class CachedCopy:
    """A key that has a slot in the switch, as its shim knows it."""

    rig: Rig
    key: bytes
    entry: cache.TableEntry

    @classmethod
    def inserted(cls, rig: Rig, slot: int = 1, key: bytes | None = None) -> CachedCopy:
        """Give a key a table entry. Its slot is still invalid."""
        key = rig.key() if key is None else key
        entry = cache.TableEntry(rig.wiring.node, digest_of(key), slot, next(rig.slot_generations))
        expect("keys that found no room", cache.add(rig.driver, [entry]), [])
        return cls(rig, key, entry)

    @classmethod
    def filled(cls, rig: Rig, value: bytes | None, slot: int = 1) -> CachedCopy:
        """Insert a new key, and update it to version 1."""
        cached = cls.inserted(rig, slot)
        cached.update(1, value)
        return cached

    @property
    def path(self) -> InvalidationPath:
        """The invalidation path on which this switch is the only holder."""
        if self.rig.wiring.program == "spine":
            return InvalidationPath(LEAF, 0, SPINE, self.entry.generation)
        return InvalidationPath(LEAF, self.entry.generation, SPINE, 0)

    @property
    def path_of_both(self) -> InvalidationPath:
        """The invalidation path on which the other layer holds a copy too."""
        if self.rig.wiring.program == "spine":
            return replace(self.path, leaf_generation=ELSEWHERE)
        return replace(self.path, spine_generation=ELSEWHERE)

    def evict(self) -> None:
        cache.remove(self.rig.driver, [self.entry])

    def update(self, version: int, value: bytes | None) -> None:
        expect_acknowledged(self.rig, update(self.rig, self.key, version, value, self.path))

    def invalidate(self, version: int) -> None:
        expect_acknowledged(self.rig, invalidation(self.rig, self.key, version, self.path))


def blocks(rig: Rig, value: bytes | None) -> bytes:
    """Return the value, padded to the switch's width."""
    return (value or b"").ljust(values.width(rig.driver), b"\0")


def update(rig: Rig, key: bytes, version: int, value: bytes | None, path: InvalidationPath) -> Datagram:
    payload = wire.coherence(digest_of(key), wire.valid_stamp(version, value), path, blocks(rig, value))
    return Datagram.sent_by(rig.wiring.server, SERVICE, payload)


def invalidation(rig: Rig, key: bytes, version: int, path: InvalidationPath) -> Datagram:
    payload = wire.coherence(digest_of(key), wire.invalid_stamp(version), path)
    return Datagram.sent_by(rig.wiring.server, SERVICE, payload)


def expect_acknowledged(rig: Rig, sent: Datagram, through: Peer | None = None) -> None:
    server = rig.wiring.server
    wanted = replace(sent, op=Op.ACK, src=sent.dst, dst=sent.src)
    expect_onward(
        rig, f"the acknowledgement of the {Op(sent.op).name}", through or server, sent, server, wanted
    )
