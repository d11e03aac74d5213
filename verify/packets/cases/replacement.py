"""Cases for REPLACE and INSTALL on a switch that uses one pipe. pipes.py has those for several."""

from __future__ import annotations

from dataclasses import replace

from distcache.agents import values
from distcache.core.protocol.wire import MAX_VERSION, Copy, InvalidationPath
from distcache.verify.packets import storage
from distcache.verify.packets.case import case
from distcache.verify.packets.rig import Rig
from distcache.verify.packets.rounds import (
    expect_installed,
    expect_sent_up,
    expect_turned_back,
    replace_alone,
    replacement,
    start_at_leaf,
)
from distcache.verify.packets.storage import CachedCopy, expect_hit, expect_miss
from distcache.verify.packets.wiring import CACHES, LEAF, STORAGE_LEAVES, Far


@case(CACHES, Far.NOTHING)
def the_only_holder_takes_the_value(rig: Rig) -> None:
    """The first round fills the slot, like any other."""
    cached, bystander = CachedCopy.inserted(rig, 1), CachedCopy.filled(rig, b"bystander", 2)
    widest = bytes(n % 255 + 1 for n in range(values.width(rig.driver)))
    for version, value in ((1, widest), (2, b"short"), (3, None), (4, b""), (MAX_VERSION, b"last")):
        replace_alone(cached, version, value)
        expect_hit(rig, f"after the REPLACE of version {version}", cached.key, value)
    expect_hit(rig, "of another key", bystander.key, b"bystander")


@case(CACHES, Far.NOTHING)
def late_or_doubled_at_the_last_holder(rig: Rig) -> None:
    cached = CachedCopy.filled(rig, b"first")
    for version, value in ((3, b"third"), (3, b"third"), (2, b"delayed")):
        replace_alone(cached, version, value)
        expect_hit(rig, f"after a REPLACE of version {version}", cached.key, b"third")
    cached.invalidate(5)
    replace_alone(cached, 4, b"delayed")
    expect_miss(rig, "after a REPLACE that an invalidation overtook", cached.key)
    replace_alone(cached, 5, b"fifth")
    expect_hit(rig, "after the REPLACE of the invalidated version", cached.key, b"fifth")


@case(CACHES, Far.NOTHING)
def earlier_generation_at_the_last_holder(rig: Rig) -> None:
    before = CachedCopy.filled(rig, b"old")
    before.evict()
    replace_alone(before, 8, b"stale")
    after = CachedCopy.inserted(rig, key=before.key)
    replace_alone(before, 9, b"stale")
    expect_miss(rig, "after a REPLACE of an earlier slot generation", after.key)
    replace_alone(after, 1, b"fresh")
    replace_alone(before, 10, b"stale")
    expect_hit(rig, "after another REPLACE of an earlier slot generation", after.key, b"fresh")


@case(["spine"], Far.NOTHING)
def the_spine_is_the_last_of_both(rig: Rig) -> None:
    cached = CachedCopy.filled(rig, b"old")
    expect_turned_back(rig, replacement(cached, 2, b"new", cached.path_of_both))
    expect_hit(rig, "after a REPLACE of both layers", cached.key, b"new")
    swapped = replace(
        cached.path, leaf_generation=cached.entry.generation, spine_generation=storage.ELSEWHERE
    )
    expect_turned_back(rig, replacement(cached, 3, b"for the leaf", swapped))
    expect_hit(rig, "after a REPLACE that names its generation in the other layer", cached.key, b"new")


@case(["spine"], Far.NOTHING)
def a_spine_that_is_not_last_only_invalidates(rig: Rig) -> None:
    cached = CachedCopy.filled(rig, b"old")
    storage.expect_acknowledged(rig, replace(replacement(cached, 2, b"new"), copy=Copy.LEAF))
    expect_miss(rig, "after a REPLACE that names another last holder", cached.key)


@case(STORAGE_LEAVES, Far.NOTHING)
def the_leaf_is_invalid_until_the_install(rig: Rig) -> None:
    cached = CachedCopy.filled(rig, b"old")
    widest = b"w" * values.width(rig.driver)
    for version, (spine, value) in enumerate(zip(rig.wiring.uplinks, (widest, None, b"new"), strict=True), 2):
        path = replace(cached.path_of_both, spine=spine)
        install = expect_sent_up(rig, replacement(cached, version, value, path))
        expect_miss(rig, "while the REPLACE is at the spine", cached.key)
        expect_installed(rig, install)
        expect_hit(rig, "after the INSTALL", cached.key, value)


@case(STORAGE_LEAVES, Far.NOTHING)
def late_or_doubled_at_the_leaf(rig: Rig) -> None:
    """Every packet still goes on, because the spine or the shim may not have seen it."""
    cached = CachedCopy.filled(rig, b"first")
    second, third = start_at_leaf(cached, 2, b"second"), start_at_leaf(cached, 3, b"third")
    start_at_leaf(cached, 2, b"second")
    expect_installed(rig, second)
    expect_miss(rig, "after an INSTALL that the next REPLACE overtook", cached.key)
    expect_installed(rig, third)
    for version, value in ((3, b"third"), (2, b"second")):
        install = start_at_leaf(cached, version, value)
        expect_hit(rig, f"after a second REPLACE of version {version}", cached.key, b"third")
        expect_installed(rig, install)
        expect_hit(rig, f"after a second INSTALL of version {version}", cached.key, b"third")


@case(STORAGE_LEAVES, Far.NOTHING)
def earlier_generation_at_the_leaf(rig: Rig) -> None:
    before = CachedCopy.filled(rig, b"old")
    install = start_at_leaf(before, 9, b"stale")
    before.evict()
    after = CachedCopy.inserted(rig, key=before.key)
    expect_installed(rig, install)
    expect_miss(rig, "after an INSTALL that left before the key was inserted again", after.key)
    replace_alone(after, 1, b"fresh")
    install = start_at_leaf(before, 10, b"stale")
    expect_hit(rig, "after a REPLACE of an earlier slot generation", after.key, b"fresh")
    expect_installed(rig, install)
    expect_hit(rig, "after an INSTALL of an earlier slot generation", after.key, b"fresh")


@case(STORAGE_LEAVES, Far.NOTHING)
def a_path_past_the_leaf(rig: Rig) -> None:
    """The spine is the only holder that the shim knows, so the leaf's slot must stay invalid."""
    cached = CachedCopy.inserted(rig)
    for spine in rig.wiring.uplinks:
        path = InvalidationPath(LEAF, 0, spine, cached.entry.generation)
        expect_installed(rig, expect_sent_up(rig, replacement(cached, 1, b"for the spine", path)))
        expect_miss(rig, "after a round of the spine alone", cached.key)
