"""The relay of a chip that runs virtual switches: `distcache-agent --as-relay`.

Each virtual switch has an agent of its own, which reads and writes the chip as an unbound client. The relay
does the two things that only one process can do. It binds, as only the bound client gets the hot-key reports,
and hands each to its agent. And it clears the sketch that the virtual switches share.
"""

from __future__ import annotations

import asyncio
import math
from collections import defaultdict, deque
from collections.abc import Callable
from functools import partial

from distcache.agents import hot_keys
from distcache.agents.admission import MAX_REPORTS, PERIOD
from distcache.agents.daemon import RECONNECT_SECONDS
from distcache.agents.session import DIGEST_WAIT
from distcache.core.runtime import daemon
from distcache.tofino.driver import Driver, DriverError

# The agents review at the same moment. They have this long to read the sketch, from when the first is done.
REVIEW_SECONDS = 0.05


class Relay:
    """Implements RelayService. It reconnects to the switch after any error."""

    def __init__(self, connect: Callable[[], Driver]) -> None:
        self._connect = connect
        # All by node. An agent that lags gets the newest reports, and enough of them to notice a flood.
        self._reports: defaultdict[int, deque[bytes]] = defaultdict(partial(deque, maxlen=2 * MAX_REPORTS))
        self._arrived: defaultdict[int, asyncio.Event] = defaultdict(asyncio.Event)
        self._answered_at: dict[int, float] = {}
        # The nodes whose agents have been away. They get no report from before the sketch is next cleared.
        self._returning: set[int] = set()
        self._reviewed = asyncio.Event()

    async def reports(self, node: int) -> list[bytes]:
        # The sketch has gone on counting for a switch without power, which has to start from nothing.
        if daemon.now() - self._answered_at.get(node, -math.inf) > PERIOD:
            self._returning.add(node)
            self._reviewed.set()
        await daemon.wait(self._arrived[node], DIGEST_WAIT)
        self._answered_at[node] = daemon.now()
        return [] if node in self._returning else list(self._reports.pop(node, ()))

    async def renew_sketch(self) -> None:
        self._reviewed.set()

    async def run(self) -> None:
        problem_log = daemon.DeduplicatedLog("switch")
        while True:
            try:
                driver = await asyncio.to_thread(self._connect)
                try:
                    problem_log.note("")
                    await daemon.together(self._receive(driver), self._renew(driver))
                finally:
                    driver.close()
            except DriverError as error:
                problem_log.note(error)
                await asyncio.sleep(RECONNECT_SECONDS)

    async def _receive(self, driver: Driver) -> None:
        while True:
            for node, digests in hot_keys.reports(
                await asyncio.to_thread(driver.digests, DIGEST_WAIT)
            ).items():
                self._reports[node] += digests
                self._arrived[node].set()

    async def _renew(self, driver: Driver) -> None:
        """Clear the sketch once in each period in which some agent asks for it."""
        while True:
            await self._reviewed.wait()
            await asyncio.sleep(REVIEW_SECONDS)
            returned = set(self._returning)
            await asyncio.to_thread(hot_keys.renew, driver)
            for node in returned:
                self._reports.pop(node, None)
            self._returning -= returned
            await asyncio.sleep(PERIOD / 2)
            if not self._returning:
                self._reviewed.clear()
