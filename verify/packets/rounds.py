"""Helpers for the cases of a REPLACE. They act as the shim, and as the other switch on its path."""

from __future__ import annotations

from dataclasses import replace

from distcache.core.protocol import wire
from distcache.core.protocol.wire import InvalidationPath, Op
from distcache.verify.packets import storage
from distcache.verify.packets.frames import Datagram
from distcache.verify.packets.rig import Rig
from distcache.verify.packets.storage import CachedCopy, expect_onward
from distcache.verify.packets.wiring import SERVICE, SWITCH_MAC, Peer


def replacement(
    cached: CachedCopy, version: int, value: bytes | None, path: InvalidationPath | None = None
) -> Datagram:
    """Return a shim's REPLACE. By default this switch is the only holder."""
    stamp, blocks = wire.valid_stamp(version, value), storage.blocks(cached.rig, value)
    payload = wire.replacement(cached.entry.digest, stamp, path or cached.path, blocks)
    return Datagram.sent_by(cached.rig.wiring.server, SERVICE, payload)


def turned_back(sent: Datagram, op: Op = Op.INSTALL) -> Datagram:
    """Return a REPLACE as its last holder addresses it to the shim."""
    return replace(sent, op=op, src=sent.dst, dst=sent.src)


def expect_turned_back(rig: Rig, sent: Datagram, through: Peer | None = None) -> None:
    """Check that the last holder returns a REPLACE: a spine as an INSTALL, and a leaf as an ACK."""
    server, op = rig.wiring.server, Op.INSTALL if rig.wiring.program == "spine" else Op.ACK
    expect_onward(rig, "a REPLACE at its last holder", through or server, sent, server, turned_back(sent, op))


def expect_sent_up(rig: Rig, sent: Datagram) -> Datagram:
    """Check that a leaf passes a REPLACE on intact, and return the INSTALL that the spine would send back."""
    uplink = rig.wiring.uplinks[sent.via]
    onward = expect_onward(rig, "a REPLACE for a spine", rig.wiring.server, sent, uplink, sent)
    return replace(turned_back(onward), src_mac=uplink.mac, dst_mac=SWITCH_MAC)


def expect_installed(rig: Rig, install: Datagram) -> None:
    """Check that a leaf hands a spine's INSTALL to the shim as an ACK."""
    uplink, wanted = rig.wiring.uplinks[install.via], replace(install, op=Op.ACK)
    expect_onward(rig, "an INSTALL from a spine", uplink, install, rig.wiring.server, wanted)


def replace_alone(cached: CachedCopy, version: int, value: bytes | None) -> None:
    """Run a whole round in which this switch is the only holder."""
    expect_turned_back(cached.rig, replacement(cached, version, value))


def start_at_leaf(cached: CachedCopy, version: int, value: bytes | None) -> Datagram:
    """Start a round of both layers at a leaf, and return the INSTALL that would finish it."""
    return expect_sent_up(cached.rig, replacement(cached, version, value, cached.path_of_both))
