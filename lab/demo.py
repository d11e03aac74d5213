"""The demo, which runs one workload on a temporary lab, first without the cache and then with it."""

from __future__ import annotations

import asyncio
import json
from collections import Counter
from collections.abc import Awaitable, Callable, Coroutine
from dataclasses import dataclass
from typing import Any, Protocol

from distcache.clients.asynchronous import AsyncClient
from distcache.clients.stats import hits_between, reads_between
from distcache.clients.workloads.runner import Runner
from distcache.clients.workloads.workload import Workload, zipf
from distcache.core import topology
from distcache.core.errors import DistCacheError
from distcache.core.protocol.keys import digest_of
from distcache.core.protocol.services import AGENT, SHIM
from distcache.core.runtime import rpc
from distcache.core.runtime.daemon import Tasks
from distcache.core.runtime.reaper import Reaper
from distcache.core.runtime.tcp import Tcp
from distcache.lab import launcher
from distcache.lab.nodes import Node, nodes
from distcache.lab.planning import DEFAULT_TOPOLOGY, LabOptions
from distcache.lab.record import LabRecord

HOT_KEYS_SHOWN = 8
_PROGRESS_SECONDS = 0.2
_AGENT_TIMEOUT = rpc.TIMEOUT
# The shims' counts are the result, so on a busy machine they are worth a long wait.
_SHIM_TIMEOUT = 60.0


@dataclass(frozen=True)
class HotKey:
    """One of the hottest keys, with its share of the requests and the switches that cache it."""

    key: bytes
    share: float
    switches: list[str]


@dataclass(frozen=True)
class DemoProgress:
    """How far the current phase has come."""

    phase: str
    done: int
    total: int
    hit_ratio: float
    # Empty while the cache is off.
    hot_keys: list[HotKey]


@dataclass(frozen=True)
class DemoResult:
    """The figures of both runs."""

    workload: Workload
    wrong: int
    failed: int
    hit_ratio: float
    hot_keys: list[HotKey]
    # The requests that reached each server.
    nocache: dict[str, int]
    distcache: dict[str, int]

    def summary(self) -> dict[str, Any]:
        """Return the JSON output. `requests` is the length of one run; `wrong` and `failed` count all."""
        return {
            "workload": self.workload.name,
            "requests": len(self.workload.keys),
            "wrong": self.wrong,
            "failed": self.failed,
            "hit_ratio": round(self.hit_ratio, 4),
            "busiest_server": {
                "nocache": max(self.nocache.values()),
                "distcache": max(self.distcache.values()),
            },
            "servers": {
                name: {"nocache": count, "distcache": self.distcache[name]}
                for name, count in self.nocache.items()
            },
        }


class DemoObserver(Protocol):
    """Receives the demo's messages and progress, to display them."""

    def say(self, text: str) -> None: ...

    def show(self, progress: DemoProgress) -> None: ...


def default_workload() -> Workload:
    return zipf(keys=10_000, requests=80_000, exponent=0.99, write_every=100)


def run(workload: Workload, observer: DemoObserver) -> DemoResult:
    """Start a lab, run the demo on it, and remove it."""
    with Reaper() as reaper:
        folder = reaper.temporary_folder("distcache-demo-")
        uncached = folder / "uncached.json"
        uncached.write_text(json.dumps({**topology.load(DEFAULT_TOPOLOGY).document(), "cache_size": 0}))
        lab = launcher.start(folder, LabOptions(uncached, port=0), reaper, observer.say)

        async def switch_cache_on() -> None:
            await asyncio.to_thread(
                launcher.start, folder, LabOptions(DEFAULT_TOPOLOGY), reaper, lambda _: None
            )

        return asyncio.run(_Demo(lab, workload, observer).run(switch_cache_on))


class _Demo:
    def __init__(self, lab: LabRecord, workload: Workload, observer: DemoObserver) -> None:
        self._workload = workload
        self._observer = observer
        self._counts = Counter(workload.keys)
        self._hottest = self._counts.most_common(HOT_KEYS_SHOWN)
        self._client = AsyncClient(str(lab.service))
        self._runner = Runner(self._client)
        caching = {switch.name for switch in lab.topology.switches if switch.caches}
        self._agents = [node for node in nodes(lab) if node.role == "agent" and node.subject in caching]
        self._shims = [node for node in nodes(lab) if node.role == "shim"]
        self._held = {agent.subject: [False] * len(self._hottest) for agent in self._agents}
        self._late: set[str] = set()

    async def run(self, switch_cache_on: Callable[[], Awaitable[None]]) -> DemoResult:
        runner, workload = self._runner, self._workload
        async with self._client:
            await self._run_phase("Storing the keys", runner.store(self._counts), len(self._counts))
            _, nocache = await self._run_phase("Without the cache", runner.run(workload), len(workload.keys))
            await switch_cache_on()
            last, distcache = await self._run_phase(
                "With the cache", runner.run(workload), len(workload.keys), True
            )
        return DemoResult(
            workload, runner.wrong, runner.failed, last.hit_ratio, last.hot_keys, nocache, distcache
        )

    async def _run_phase(
        self, phase: str, work: Coroutine[Any, Any, None], total: int, cached: bool = False
    ) -> tuple[DemoProgress, dict[str, int]]:
        """Run `work` and report its progress. Return the last progress, and each server's requests."""
        loads, done, stats = await self._loads(), self._runner.done, self._client.stats()

        async def report_progress() -> DemoProgress:
            hot_keys = await self._hot_keys() if cached else []
            now = self._client.stats()
            hit_ratio = hits_between(stats, now) / max(1, reads_between(stats, now))
            seen = DemoProgress(phase, self._runner.done - done, total, hit_ratio, hot_keys)
            self._observer.show(seen)
            return seen

        await report_progress()
        async with Tasks() as tasks:
            task = tasks.spawn(phase, work)
            while not task.done():
                await asyncio.wait([task], timeout=_PROGRESS_SECONDS)
                last = await report_progress()
            task.result()
        return last, {name: count - loads[name] for name, count in (await self._loads()).items()}

    async def _hot_keys(self) -> list[HotKey]:
        digests = [digest_of(key) for key, _ in self._hottest]
        await asyncio.gather(*(self._poll_agent(agent, digests) for agent in self._agents))
        return [
            HotKey(
                key,
                count / len(self._workload.keys),
                [switch for switch, held in self._held.items() if held[rank]],
            )
            for rank, (key, count) in enumerate(self._hottest)
        ]

    async def _poll_agent(self, agent: Node, digests: list[bytes]) -> None:
        """Ask an agent which hot keys it caches. Its switch serves without it, so a timeout is no failure."""
        try:
            self._held[agent.subject] = await rpc.stub(
                Tcp(), AGENT, str(agent.address), _AGENT_TIMEOUT
            ).holds(digests)
        except DistCacheError as error:
            if agent.subject not in self._late:
                self._late.add(agent.subject)
                self._observer.say(f"The keys of {agent.subject} are shown as last seen: {error}")

    async def _loads(self) -> dict[str, int]:
        answers = await asyncio.gather(
            *(rpc.stub(Tcp(), SHIM, str(shim.address), _SHIM_TIMEOUT).counters() for shim in self._shims)
        )
        return {
            shim.subject: counters.get("reads", 0) + counters.get("writes", 0)
            for shim, counters in zip(self._shims, answers, strict=True)
        }
