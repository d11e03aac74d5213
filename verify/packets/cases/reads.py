"""Cases for what a cache answers, and what it passes on."""

from __future__ import annotations

import random
from dataclasses import replace

from distcache.agents import cache, values
from distcache.core.protocol.wire import MAX_KEY, Copy, Op
from distcache.verify.packets import storage
from distcache.verify.packets.case import case, expect
from distcache.verify.packets.rig import Rig
from distcache.verify.packets.storage import CachedCopy, expect_hit, expect_miss, expect_passed, request
from distcache.verify.packets.wiring import CACHES, STORAGE_LEAVES


@case(CACHES)
def miss(rig: Rig) -> None:
    expect_miss(rig, "of an unknown key", rig.key())
    expect_miss(rig, "of a key that has an entry and is not yet filled", CachedCopy.inserted(rig).key)


@case(CACHES)
def hit(rig: Rig) -> None:
    cached = CachedCopy.filled(rig, b"cached")
    expect_hit(rig, "of a filled key", cached.key, b"cached")
    cached.evict()
    expect_miss(rig, "after eviction", cached.key)


@case(CACHES)
def each_value_length(rig: Rig) -> None:
    """The longest value comes first, so that a remnant of the last value would show."""
    cached, noise = CachedCopy.inserted(rig), random.Random(0)
    for version, length in enumerate(range(values.width(rig.driver), -1, -1), 1):
        value = bytes(noise.randrange(1, 256) for _ in range(length))
        cached.update(version, value)
        expect_hit(rig, f"of {length} bytes", cached.key, value)


@case(CACHES)
def shortest_and_longest_key(rig: Rig) -> None:
    for slot, key in enumerate((b"", b"k" * MAX_KEY)):
        CachedCopy.inserted(rig, slot, key).update(1, b"value")
        expect_hit(rig, f"of a key of {len(key)} bytes", key, b"value")


@case(CACHES)
def cached_absence(rig: Rig) -> None:
    cached = CachedCopy.filled(rig, b"soon deleted")
    cached.update(2, None)
    expect_hit(rig, "of an absent key", cached.key, None)
    cached.update(3, b"")
    expect_hit(rig, "of an empty value, which is no absence", cached.key, b"")


@case(CACHES)
def slots_are_separate(rig: Rig) -> None:
    slots, width = cache.slots(rig.driver), values.width(rig.driver)
    contents = {slot: bytes([65 + n]) * width for n, slot in enumerate((0, 1, slots // 2, slots - 1))}
    copies = {slot: CachedCopy.filled(rig, value, slot) for slot, value in contents.items()}
    for slot, cached in copies.items():
        expect_hit(rig, f"of slot {slot}", cached.key, contents[slot])


@case(CACHES)
def whole_digest_must_match(rig: Rig) -> None:
    sent = request(rig, CachedCopy.filled(rig, b"cached").key)
    for position in range(len(sent.digest)):
        digest = bytearray(sent.digest)
        digest[position] ^= 1
        expect_passed(rig, f"a digest that differs in byte {position}", replace(sent, digest=bytes(digest)))


@case(["spine"])
def only_the_chosen_copy_answers(rig: Rig) -> None:
    sent = request(rig, CachedCopy.filled(rig, b"cached").key)
    expect_passed(rig, "a read that chose the other copy", replace(sent, copy=storage.other_copy(rig)))


@case(STORAGE_LEAVES)
def the_leaf_backs_the_spine_up(rig: Rig) -> None:
    """The reply names the leaf, so that the client leaf takes the leaf's load from it."""
    cached = CachedCopy.filled(rig, b"cached")
    for reader in rig.wiring.uplinks.values():
        expect_hit(rig, "that missed in its spine", cached.key, b"cached", reader, asked=Copy.SPINE)
    cached.invalidate(2)
    expect_passed(
        rig, "a read that misses in both layers", replace(request(rig, cached.key), copy=Copy.SPINE)
    )


@case(CACHES)
def writes_pass(rig: Rig) -> None:
    """Only the shim changes a copy."""
    key = CachedCopy.filled(rig, b"cached").key
    expect_passed(rig, "a SET", request(rig, key, op=Op.SET, value=b"new" * 300))
    expect_passed(rig, "a DELETE", request(rig, key, op=Op.DELETE))
    expect_passed(rig, "a kind of request that is yet to come", request(rig, key, op=0x3F))
    expect_hit(rig, "after writes went by", key, b"cached")


@case(CACHES)
def replies_pass(rig: Rig) -> None:
    for reader in rig.wiring.uplinks.values() or rig.wiring.readers:
        for value in (b"", b"larger than a slot" * 50):
            storage.expect_reply_passed(rig, reader, value)


@case(CACHES)
def hit_counts(rig: Rig) -> None:
    """Reads count, whichever copy they chose and valid or not. Nothing else does."""
    busy, quiet = CachedCopy.inserted(rig, 1), CachedCopy.filled(rig, b"quiet", 2)
    expect_miss(rig, "before the fill", busy.key)
    expect_passed(
        rig, "a read of the other copy", replace(request(rig, busy.key), copy=storage.other_copy(rig))
    )
    busy.update(1, b"busy")
    expect_passed(rig, "a SET", request(rig, quiet.key, op=Op.SET))
    expect_miss(rig, "of an unknown key", rig.key())
    for _ in range(3):
        expect_hit(rig, "to be counted", busy.key, b"busy")

    def counted() -> list[int] | None:
        counts = cache.hit_counts(rig.driver, [busy.entry, quiet.entry])
        return counts if counts[0] >= 5 else None

    expect("hit counts", rig.eventually("a hit count of 5", counted), [5, 0])
    busy.evict()
    expect(
        "the hit count of a slot's new key",
        cache.hit_counts(rig.driver, [CachedCopy.inserted(rig, 1).entry]),
        [0],
    )
