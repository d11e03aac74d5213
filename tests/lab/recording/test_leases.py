"""A recording ends by itself once its reader is gone."""

import asyncio

import pytest

from distcache.core.protocol.messages import FramePattern, RefusedError
from distcache.lab.recording import leases
from support.bfrt_bench import IN, Bench

pytestmark = [pytest.mark.switch]


def test_a_recording_lasts_while_it_is_renewed_and_no_longer(monkeypatch):
    async def run(bench):
        loop, now, made = asyncio.get_running_loop(), 0.0, []
        monkeypatch.setattr(loop, "time", lambda: now)
        start = bench.fabric.trace
        monkeypatch.setattr(bench.fabric, "trace", lambda *given: made.append(start(*given)) or made[-1])
        table = leases.Leases(bench.fabric)
        abandoned, kept = await table.trace([FramePattern(b"", b"")]), table.capture(bench.switch, IN)
        for _ in range(2):
            now += 0.75 * leases.LEASE_SECONDS
            await asyncio.sleep(0)
            await asyncio.sleep(0)
            table.renew(kept)
        bench.send()
        assert made[0].closed and table.read(kept).data
        with pytest.raises(RefusedError, match="the recording has ended"):
            table.read(abandoned)

    with Bench() as bench:
        bench.open_ports()
        asyncio.run(run(bench))


def test_recordings_and_patterns_are_bounded():
    async def run(bench):
        table = leases.Leases(bench.fabric)
        numbers = [table.capture(bench.switch, IN) for _ in range(leases.MAX_RECORDINGS)]
        with pytest.raises(RefusedError, match="already has 16"):
            table.capture(bench.switch, IN)
        table.stop(numbers[0])
        table.stop(numbers[0])
        assert table.capture(bench.switch, IN) not in numbers
        with pytest.raises(RefusedError, match="at most 16 patterns"):
            await table.trace([FramePattern(b"", b"")] * 17)

    with Bench() as bench:
        asyncio.run(run(bench))
