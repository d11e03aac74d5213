"""Cases for the sketch, the Bloom filter and the reports of hot keys."""

from __future__ import annotations

from dataclasses import replace

from distcache.agents import hot_keys
from distcache.core.protocol.keys import digest_of
from distcache.core.protocol.wire import Op
from distcache.tofino.driver import Digest
from distcache.verify.packets import storage
from distcache.verify.packets.case import FailedError, case, expect
from distcache.verify.packets.rig import Rig
from distcache.verify.packets.storage import CachedCopy, expect_hit, expect_miss, expect_passed, request
from distcache.verify.packets.wiring import CACHES, OTHER_SPINE, THRESHOLD


def _read(rig: Rig, key: bytes, times: int) -> None:
    for _ in range(times):
        expect_miss(rig, "of an uncached key", key)


def _reports(rig: Rig, key: bytes) -> list[Digest]:
    return _reports_of(rig, digest_of(key))


def _reports_of(rig: Rig, digest: bytes) -> list[Digest]:
    """Return the digest's reports so far. A pipe reports in order, so a marker key shows their end."""
    marker, records = rig.key(), list[Digest]()
    _read(rig, marker, THRESHOLD)

    def complete() -> bool | None:
        records.extend(rig.driver.digests(0))
        return digest_of(marker) in hot_keys.reported(records, rig.wiring.node) or None

    rig.eventually(f"the report of a key that was read {THRESHOLD} times", complete)
    return [record for record in records if hot_keys.reported([record], rig.wiring.node) == [digest]]


@case(CACHES)
def reported_once_a_period(rig: Rig) -> None:
    key = rig.key()
    for period in ("first", "next"):
        hot_keys.renew(rig.driver)
        _read(rig, key, THRESHOLD - 1)
        expect(f"reports below the threshold, in the {period} period", len(_reports(rig, key)), 0)
        _read(rig, key, 1)
        expect(f"reports at the threshold, in the {period} period", len(_reports(rig, key)), 1)
        _read(rig, key, THRESHOLD)
        expect(f"further reports in the {period} period", len(_reports(rig, key)), 0)


@case(CACHES)
def sketch_counts_reads(rig: Rig) -> None:
    hot_keys.renew(rig.driver)
    counts = {rig.key(): times for times in (0, 1, 5)}
    for key, times in counts.items():
        _read(rig, key, times)
        expect_passed(rig, "a SET", request(rig, key, op=Op.SET))
    digests = [digest_of(key) for key in counts]
    expect("the sketch's estimates", hot_keys.estimate(rig.driver, digests), list(counts.values()))
    hot_keys.renew(rig.driver)
    expect("the estimates after renewal", hot_keys.estimate(rig.driver, digests), [0] * len(counts))


@case(CACHES)
def keys_that_share_cells(rig: Rig) -> None:
    """A key that shares all but one of its cells with a hot key is still reported at the threshold."""
    hot_keys.renew(rig.driver)
    key = rig.key()
    _read(rig, key, THRESHOLD)
    sent, tried = request(rig, key), 0
    for pair in range(7):
        change = 0xFFFF << 16 * (7 - pair) | 0x0101 * (pair + 1)
        digest = (int.from_bytes(sent.digest, "big") ^ change).to_bytes(16, "big")
        if hot_keys.estimate(rig.driver, [digest]) != [0]:
            continue
        tried += 1
        for reads, reports in ((THRESHOLD - 1, 0), (1, 1)):
            for _ in range(reads):
                expect_passed(rig, "a read of a similar digest", replace(sent, digest=digest))
            expect(
                f"reports of {digest.hex()}, like hot {sent.digest.hex()}",
                len(_reports_of(rig, digest)),
                reports,
            )
    if not tried:
        raise FailedError("the sketch cannot tell a hot key from any similar one")


@case(CACHES)
def reads_of_the_other_copy_count(rig: Rig) -> None:
    key = rig.key()
    for _ in range(THRESHOLD):
        expect_passed(
            rig, "a read of the other copy", replace(request(rig, key), copy=storage.other_copy(rig))
        )
    expect("reports", len(_reports(rig, key)), 1)


@case(CACHES)
def listed_keys_are_not_reported(rig: Rig) -> None:
    """A key that has a table entry is not reported, even while its slot is invalid."""
    key = CachedCopy.inserted(rig).key
    _read(rig, key, THRESHOLD + 1)
    expect("reports of a key that has an entry", len(_reports(rig, key)), 0)


@case(["spine"])
def other_spines_keys_are_not_reported(rig: Rig) -> None:
    key = rig.key(spine=OTHER_SPINE)
    for _ in range(THRESHOLD + 1):
        expect_passed(rig, "a read in transit", replace(request(rig, key), copy=storage.other_copy(rig)))
    expect("reports of another spine's key", len(_reports(rig, key)), 0)


@case(CACHES)
def from_report_to_hit(rig: Rig) -> None:
    manager, key = rig.agent.manager, rig.key()
    assert manager is not None
    _read(rig, key, THRESHOLD)
    manager.receive_reports(_reports(rig, key), now=0.0)
    if digest_of(key) not in manager.entries:
        raise FailedError("the agent did not insert a hot key")
    expect_miss(rig, "before the shim has filled the key", key)
    CachedCopy(rig, key, manager.entries[digest_of(key)]).update(1, b"hot")
    expect_hit(rig, "of a hot key", key, b"hot")
    manager.purge(rig.homes(key)[0].name)
    expect_miss(rig, "after the agent has evicted the key", key)
