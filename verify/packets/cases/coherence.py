"""Cases for invalidations and updates: late, doubled, of an earlier slot generation, and on each path.

In the cases' released names, a "tenancy" is a slot generation, a "tenant" is the key in a slot, and a "tour"
is an invalidation path.
"""

from __future__ import annotations

from dataclasses import replace

from distcache.core.protocol.wire import MAX_VERSION, InvalidationPath, Op
from distcache.verify.packets import storage
from distcache.verify.packets.case import case, expect
from distcache.verify.packets.frames import Datagram
from distcache.verify.packets.rig import Rig
from distcache.verify.packets.storage import (
    ELSEWHERE,
    CachedCopy,
    expect_acknowledged,
    expect_hit,
    expect_miss,
)
from distcache.verify.packets.wiring import CACHES, LEAF, SPINE, STORAGE_LEAVES


@case(CACHES)
def invalidation(rig: Rig) -> None:
    cached, bystander = CachedCopy.filled(rig, b"old", 1), CachedCopy.filled(rig, b"bystander", 2)
    cached.invalidate(2)
    expect_miss(rig, "after an invalidation", cached.key)
    expect_hit(rig, "of another key", bystander.key, b"bystander")
    cached.update(2, b"new")
    expect_hit(rig, "after the update", cached.key, b"new")


@case(CACHES)
def delayed_update(rig: Rig) -> None:
    cached = CachedCopy.filled(rig, b"first")
    cached.invalidate(2)
    cached.invalidate(3)
    cached.update(2, b"delayed")
    expect_miss(rig, "after an update that an invalidation overtook", cached.key)
    cached.update(3, b"third")
    cached.update(2, b"delayed again")
    expect_hit(rig, "after an update that another overtook", cached.key, b"third")


@case(CACHES)
def delayed_invalidation(rig: Rig) -> None:
    """Shims resend, so every packet may come twice, and is acknowledged each time."""
    cached = CachedCopy.filled(rig, b"first")
    for _ in range(2):
        cached.invalidate(2)
        cached.update(2, b"second")
    cached.invalidate(2)
    expect_hit(rig, "after an invalidation that its own update overtook", cached.key, b"second")


@case(CACHES)
def versions_are_unsigned(rig: Rig) -> None:
    cached = CachedCopy.filled(rig, b"first")
    for version in (MAX_VERSION // 2, MAX_VERSION // 2 + 1, MAX_VERSION):
        cached.update(version, b"%d" % version)
        cached.update(2, b"delayed")
        expect_hit(rig, f"at version {version}", cached.key, b"%d" % version)


@case(CACHES)
def earlier_tenancy_of_the_key(rig: Rig) -> None:
    before = CachedCopy.filled(rig, b"old")
    before.evict()
    after = CachedCopy.inserted(rig, key=before.key)
    expect_miss(rig, "of a key that has just returned", after.key)
    before.update(9, b"stale")
    expect_miss(rig, "after an update of an earlier slot generation", after.key)
    after.update(1, b"fresh")
    before.invalidate(10)
    before.update(10, b"stale")
    expect_hit(rig, "after more packets of an earlier slot generation", after.key, b"fresh")


@case(CACHES)
def earlier_tenant_of_the_slot(rig: Rig) -> None:
    before = CachedCopy.filled(rig, b"old")
    before.evict()
    after = CachedCopy.inserted(rig)
    before.update(9, b"stale")
    expect_miss(rig, "of a slot's new key", after.key)
    after.update(1, b"fresh")
    before.update(10, b"stale")
    expect_hit(rig, "of a slot's new key", after.key, b"fresh")
    expect_miss(rig, "of a slot's old key", before.key)


def _expect_sent_up(rig: Rig, sent: Datagram) -> None:
    """Check that the packet goes on to the spine, and that its acknowledgement comes back unchanged."""
    server, uplink = rig.wiring.server, rig.wiring.uplinks[sent.via]
    onward = storage.expect_onward(rig, f"an {Op(sent.op).name} for a spine", server, sent, uplink, sent)
    back = replace(onward, src_mac=uplink.mac, dst_mac=sent.dst_mac, op=Op.ACK, src=sent.dst, dst=sent.src)
    # Between two switches a packet has no UDP checksum.
    layers = back.layers()
    layers.getlayer(2).chksum = 0
    port, found = rig.exchange("a spine's acknowledgement", uplink, layers)
    found.expect("a spine's acknowledgement", back.routed(server))
    expect("a spine's acknowledgement: dev_port", port, server.port)


@case(STORAGE_LEAVES)
def tour_of_the_leaf_only(rig: Rig) -> None:
    cached = CachedCopy.inserted(rig)
    for version, spine in enumerate(rig.wiring.uplinks, 1):
        path = InvalidationPath(LEAF, cached.entry.generation, spine, 0)
        expect_acknowledged(rig, storage.invalidation(rig, cached.key, version, path))
        expect_miss(rig, "after a packet for the leaf alone", cached.key)
        expect_acknowledged(rig, storage.update(rig, cached.key, version, b"value", path))
        expect_hit(rig, "after a packet for the leaf alone", cached.key, b"value")


@case(STORAGE_LEAVES)
def tour_past_the_leaf(rig: Rig) -> None:
    """The spine is the only holder that the shim knows, so the leaf's slot must stay invalid."""
    cached = CachedCopy.inserted(rig)
    for spine in rig.wiring.uplinks:
        path = InvalidationPath(LEAF, 0, spine, cached.entry.generation)
        _expect_sent_up(rig, storage.invalidation(rig, cached.key, 1, path))
        _expect_sent_up(rig, storage.update(rig, cached.key, 1, b"for the spine", path))
    expect_miss(rig, "after packets for the spine alone", cached.key)


@case(STORAGE_LEAVES)
def tour_of_both_at_the_leaf(rig: Rig) -> None:
    cached = CachedCopy.filled(rig, b"old")
    path = cached.path_of_both
    _expect_sent_up(rig, storage.invalidation(rig, cached.key, 2, path))
    expect_miss(rig, "after a packet for both layers", cached.key)
    _expect_sent_up(rig, storage.update(rig, cached.key, 2, b"new", path))
    expect_hit(rig, "after a packet for both layers", cached.key, b"new")
    # The leaf has this version now, and the spine may not: the value must reach it intact.
    _expect_sent_up(rig, storage.update(rig, cached.key, 2, b"new", path))


@case(["spine"])
def tours_end_at_the_spine(rig: Rig) -> None:
    cached = CachedCopy.inserted(rig)
    for version, leaf_generation in enumerate((0, ELSEWHERE), 1):
        path = InvalidationPath(LEAF, leaf_generation, SPINE, cached.entry.generation)
        expect_acknowledged(rig, storage.invalidation(rig, cached.key, version, path))
        expect_miss(rig, "after a packet that ends at the spine", cached.key)
        expect_acknowledged(rig, storage.update(rig, cached.key, version, b"value", path))
        expect_hit(rig, "after a packet that ends at the spine", cached.key, b"value")
    swapped = InvalidationPath(LEAF, cached.entry.generation, SPINE, ELSEWHERE)
    expect_acknowledged(rig, storage.update(rig, cached.key, 9, b"not for this generation", swapped))
    expect_hit(rig, "after an update that names its generation in the other layer", cached.key, b"value")
