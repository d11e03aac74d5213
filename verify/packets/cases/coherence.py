"""Invalidations and updates: late, doubled, of an earlier tenancy, and on their tours."""

from __future__ import annotations

from dataclasses import replace

from distcache.core.protocol.wire import MAX_VERSION, InvalidationPath, Op
from distcache.verify.packets import storage
from distcache.verify.packets.case import case, expect
from distcache.verify.packets.frames import Datagram
from distcache.verify.packets.rig import Rig
from distcache.verify.packets.storage import Tenant, expect_acknowledged, expect_hit, expect_miss
from distcache.verify.packets.wiring import CACHES, LEAF, SPINE, STORAGE_LEAVES

_ELSEWHERE = 0x1234_5678  # the tenancy of a copy in the other layer


@case(CACHES)
def invalidation(rig: Rig) -> None:
    tenant, bystander = Tenant.holding(rig, b"old", 1), Tenant.holding(rig, b"bystander", 2)
    tenant.invalidate(2)
    expect_miss(rig, "after an invalidation", tenant.key)
    expect_hit(rig, "of another key", bystander.key, b"bystander")
    tenant.update(2, b"new")
    expect_hit(rig, "after the update", tenant.key, b"new")


@case(CACHES)
def delayed_update(rig: Rig) -> None:
    tenant = Tenant.holding(rig, b"first")
    tenant.invalidate(2)
    tenant.invalidate(3)
    tenant.update(2, b"delayed")
    expect_miss(rig, "after an update that an invalidation overtook", tenant.key)
    tenant.update(3, b"third")
    tenant.update(2, b"delayed again")
    expect_hit(rig, "after an update that another overtook", tenant.key, b"third")


@case(CACHES)
def delayed_invalidation(rig: Rig) -> None:
    """Shims resend, so every packet may come twice, and is acknowledged each time."""
    tenant = Tenant.holding(rig, b"first")
    for _ in range(2):
        tenant.invalidate(2)
        tenant.update(2, b"second")
    tenant.invalidate(2)
    expect_hit(rig, "after an invalidation that its own update overtook", tenant.key, b"second")


@case(CACHES)
def versions_are_unsigned(rig: Rig) -> None:
    tenant = Tenant.holding(rig, b"first")
    for version in (MAX_VERSION // 2, MAX_VERSION // 2 + 1, MAX_VERSION):
        tenant.update(version, b"%d" % version)
        tenant.update(2, b"delayed")
        expect_hit(rig, f"at version {version}", tenant.key, b"%d" % version)


@case(CACHES)
def earlier_tenancy_of_the_key(rig: Rig) -> None:
    before = Tenant.holding(rig, b"old")
    before.evict()
    after = Tenant.entries(rig, key=before.key)
    expect_miss(rig, "of a key that has just returned", after.key)
    before.update(9, b"stale")
    expect_miss(rig, "after an update of an earlier tenancy", after.key)
    after.update(1, b"fresh")
    before.invalidate(10)
    before.update(10, b"stale")
    expect_hit(rig, "after more packets of an earlier tenancy", after.key, b"fresh")


@case(CACHES)
def earlier_tenant_of_the_slot(rig: Rig) -> None:
    before = Tenant.holding(rig, b"old")
    before.evict()
    after = Tenant.entries(rig)
    before.update(9, b"stale")
    expect_miss(rig, "of a slot's new key", after.key)
    after.update(1, b"fresh")
    before.update(10, b"stale")
    expect_hit(rig, "of a slot's new key", after.key, b"fresh")
    expect_miss(rig, "of a slot's old key", before.key)


def _expect_sent_up(rig: Rig, sent: Datagram) -> None:
    """On to the spine, whose acknowledgement then comes back through this leaf untouched."""
    server, uplink = rig.wiring.server, rig.wiring.uplinks[sent.via]
    onward = storage.expect_onward(rig, f"an {Op(sent.op).name} for a spine", server, sent, uplink, sent)
    back = replace(onward, src_mac=uplink.mac, dst_mac=sent.dst_mac, op=Op.ACK, src=sent.dst, dst=sent.src)
    # As on the wire between two switches: without a UDP checksum.
    layers = back.layers()
    layers.getlayer(2).chksum = 0
    port, found = rig.exchange("a spine's acknowledgement", uplink, layers)
    found.expect("a spine's acknowledgement", back.routed(server))
    expect("a spine's acknowledgement: dev_port", port, server.port)


@case(STORAGE_LEAVES)
def tour_of_the_leaf_only(rig: Rig) -> None:
    tenant = Tenant.entries(rig)
    for version, spine in enumerate(rig.wiring.uplinks, 1):
        tour = InvalidationPath(LEAF, tenant.listing.generation, spine, 0)
        expect_acknowledged(rig, storage.invalidation(rig, tenant.key, version, tour))
        expect_miss(rig, "after a tour of the leaf", tenant.key)
        expect_acknowledged(rig, storage.update(rig, tenant.key, version, b"value", tour))
        expect_hit(rig, "after a tour of the leaf", tenant.key, b"value")


@case(STORAGE_LEAVES)
def tour_past_the_leaf(rig: Rig) -> None:
    """The spine is the only holder that the shim knows, so the leaf's slot must stay invalid."""
    tenant = Tenant.entries(rig)
    for spine in rig.wiring.uplinks:
        tour = InvalidationPath(LEAF, 0, spine, tenant.listing.generation)
        _expect_sent_up(rig, storage.invalidation(rig, tenant.key, 1, tour))
        _expect_sent_up(rig, storage.update(rig, tenant.key, 1, b"for the spine", tour))
    expect_miss(rig, "after a tour of the spine alone", tenant.key)


@case(STORAGE_LEAVES)
def tour_of_both_at_the_leaf(rig: Rig) -> None:
    tenant = Tenant.holding(rig, b"old")
    tour = replace(tenant.tour, spine_generation=_ELSEWHERE)
    _expect_sent_up(rig, storage.invalidation(rig, tenant.key, 2, tour))
    expect_miss(rig, "after a tour of both", tenant.key)
    _expect_sent_up(rig, storage.update(rig, tenant.key, 2, b"new", tour))
    expect_hit(rig, "after a tour of both", tenant.key, b"new")
    # The leaf has this version now, and the spine may not: the value must reach it intact.
    _expect_sent_up(rig, storage.update(rig, tenant.key, 2, b"new", tour))


@case(["spine"])
def tours_end_at_the_spine(rig: Rig) -> None:
    tenant = Tenant.entries(rig)
    for version, leaf_generation in enumerate((0, _ELSEWHERE), 1):
        tour = InvalidationPath(LEAF, leaf_generation, SPINE, tenant.listing.generation)
        expect_acknowledged(rig, storage.invalidation(rig, tenant.key, version, tour))
        expect_miss(rig, "after a tour", tenant.key)
        expect_acknowledged(rig, storage.update(rig, tenant.key, version, b"value", tour))
        expect_hit(rig, "after a tour", tenant.key, b"value")
    swapped = InvalidationPath(LEAF, tenant.listing.generation, SPINE, _ELSEWHERE)
    expect_acknowledged(rig, storage.update(rig, tenant.key, 9, b"not for this tenancy", swapped))
    expect_hit(rig, "after an update that names its tenancy in the other layer", tenant.key, b"value")
