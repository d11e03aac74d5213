"""Cases for the load that a cache writes into the packets that pass it."""

from __future__ import annotations

from distcache.core.protocol.wire import Op
from distcache.verify.packets import storage
from distcache.verify.packets.case import case, expect, expect_between
from distcache.verify.packets.rig import Rig
from distcache.verify.packets.storage import CachedCopy, expect_hit, expect_miss, expect_passed, load_in
from distcache.verify.packets.wiring import CACHES, COST

# The chip's filter works in floating point of a few bits.
_LEAST = 0.8 * COST


def _reported(rig: Rig) -> int:
    return load_in(rig, storage.expect_reply_passed(rig))


@case(CACHES)
def replies_carry_the_load(rig: Rig) -> None:
    """Each check also requires that the other layer's load is unchanged."""
    cached = CachedCopy.filled(rig, b"cached")
    hit = expect_hit(rig, "for its load", cached.key, b"cached")
    assert rig.agent.telemetry is not None
    # Even with a stopped clock, nothing but packets adds to the load.
    most = 1.2 * COST * (rig.agent.telemetry.packets() + 1)
    expect_between("the load in a hit", load_in(rig, hit), _LEAST, most)
    expect_between("the load in a server's reply", _reported(rig), 0, most)


@case(CACHES)
def load_rises_and_decays(rig: Rig) -> None:
    """The load is read from replies, so this also shows that they add nothing to it."""
    key = rig.key()

    def idle() -> bool | None:
        return _reported(rig) < COST / 10 or None

    def busy() -> bool | None:
        for _ in range(8):
            expect_miss(rig, "to raise the load", key)
        return _reported(rig) > 2 * COST or None

    rig.eventually_by_its_clock("a load near zero", idle)
    rig.eventually_by_its_clock("a load that several requests add up to", busy)
    rig.eventually_by_its_clock("the load's decay", idle)


@case(CACHES)
def what_counts_as_load(rig: Rig) -> None:
    telemetry = rig.agent.telemetry
    assert telemetry is not None
    key = CachedCopy.filled(rig, b"cached").key
    before = telemetry.packets()
    storage.expect_reply_passed(rig)
    expect_hit(rig, "to be counted", key, b"cached")
    expect_miss(rig, "to be counted", rig.key())
    expect_passed(rig, "a SET", storage.request(rig, key, op=Op.SET))
    rig.eventually("a count of three requests", lambda: telemetry.packets() - before >= 3 or None)
    expect("packets that count as load", telemetry.packets() - before, 3)
