"""The demo: one workload on a lab of its own, without the cache and then with it."""

from __future__ import annotations

import asyncio
import json
import shutil
import tempfile
from collections import Counter
from collections.abc import Awaitable, Callable, Coroutine
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from distcache.clients.asynchronous import AsyncClient
from distcache.clients.workloads import runner
from distcache.clients.workloads.runner import Runner, Workload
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
from distcache.lab.planning import DEFAULT_TOPOLOGY, Wishes
from distcache.lab.record import Record

HOT_KEYS_SHOWN = 8
_GLANCE_SECONDS = 0.2
_AGENT_DEADLINE = rpc.TIMEOUT
# The shims' counts are the result, so on a busy machine they are worth a long wait.
_SHIM_DEADLINE = 60.0


@dataclass(frozen=True)
class HotKey:
    key: bytes
    share: float
    switches: list[str]


@dataclass(frozen=True)
class Glance:
    stage: str
    done: int
    total: int
    hit_ratio: float
    # Empty while the cache is off.
    hot_keys: list[HotKey]


@dataclass(frozen=True)
class Result:
    workload: Workload
    wrong: int
    failed: int
    hit_ratio: float
    hot_keys: list[HotKey]
    # The requests that reached each server.
    nocache: dict[str, int]
    distcache: dict[str, int]

    def summary(self) -> dict[str, Any]:
        """`requests` is the length of one run. `wrong` and `failed` count all runs."""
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


class Audience(Protocol):
    def say(self, text: str) -> None: ...

    def show(self, glance: Glance) -> None: ...


def default_workload() -> Workload:
    return runner.zipf(keys=10_000, requests=80_000, exponent=0.99, write_every=100)


def run(workload: Workload, audience: Audience) -> Result:
    with Reaper() as reaper:
        folder = Path(tempfile.mkdtemp(prefix="distcache-demo-"))
        reaper.undo_with([shutil.which("rm") or "/bin/rm", "-rf", "--", str(folder)])
        uncached = folder / "uncached.json"
        uncached.write_text(json.dumps({**topology.load(DEFAULT_TOPOLOGY).document(), "cache_size": 0}))
        lab = launcher.start(folder, Wishes(uncached, port=0), reaper, audience.say)

        async def switch_cache_on() -> None:
            await asyncio.to_thread(launcher.start, folder, Wishes(DEFAULT_TOPOLOGY), reaper, lambda _: None)

        return asyncio.run(_Show(lab, workload, audience).play(switch_cache_on))


class _Show:
    def __init__(self, lab: Record, workload: Workload, audience: Audience) -> None:
        self._workload = workload
        self._audience = audience
        self._counts = Counter(workload.keys)
        self._hottest = self._counts.most_common(HOT_KEYS_SHOWN)
        self._client = AsyncClient(str(lab.service))
        self._runner = Runner(self._client)
        caching = {switch.name for switch in lab.topology.switches if switch.caches}
        self._agents = [node for node in nodes(lab) if node.role == "agent" and node.subject in caching]
        self._shims = [node for node in nodes(lab) if node.role == "shim"]
        self._held = {agent.subject: [False] * len(self._hottest) for agent in self._agents}
        self._late: set[str] = set()

    async def play(self, switch_cache_on: Callable[[], Awaitable[None]]) -> Result:
        runner, workload = self._runner, self._workload
        async with self._client:
            await self._stage("Storing the keys", runner.store(self._counts), len(self._counts))
            _, nocache = await self._stage("Without the cache", runner.run(workload), len(workload.keys))
            await switch_cache_on()
            last, distcache = await self._stage(
                "With the cache", runner.run(workload), len(workload.keys), True
            )
        return Result(
            workload, runner.wrong, runner.failed, last.hit_ratio, last.hot_keys, nocache, distcache
        )

    async def _stage(
        self, stage: str, work: Coroutine[Any, Any, None], total: int, cached: bool = False
    ) -> tuple[Glance, dict[str, int]]:
        loads, done, stats = await self._loads(), self._runner.done, self._client.stats()

        async def glance() -> Glance:
            hot_keys = await self._hot_keys() if cached else []
            now = self._client.stats()
            hits = now.spine_hits + now.leaf_hits - stats.spine_hits - stats.leaf_hits
            reads = hits + now.server_reads - stats.server_reads
            seen = Glance(stage, self._runner.done - done, total, hits / max(1, reads), hot_keys)
            self._audience.show(seen)
            return seen

        await glance()
        async with Tasks() as tasks:
            task = tasks.spawn(stage, work)
            while not task.done():
                await asyncio.wait([task], timeout=_GLANCE_SECONDS)
                last = await glance()
            task.result()
        return last, {name: count - loads[name] for name, count in (await self._loads()).items()}

    async def _hot_keys(self) -> list[HotKey]:
        digests = [digest_of(key) for key, _ in self._hottest]
        await asyncio.gather(*(self._ask(agent, digests) for agent in self._agents))
        return [
            HotKey(
                key,
                count / len(self._workload.keys),
                [switch for switch, held in self._held.items() if held[rank]],
            )
            for rank, (key, count) in enumerate(self._hottest)
        ]

    async def _ask(self, agent: Node, digests: list[bytes]) -> None:
        """A switch serves without its agent, so a late answer does not end the run."""
        try:
            self._held[agent.subject] = await rpc.stub(
                Tcp(), AGENT, str(agent.address), _AGENT_DEADLINE
            ).holds(digests)
        except DistCacheError as error:
            if agent.subject not in self._late:
                self._late.add(agent.subject)
                self._audience.say(f"The keys of {agent.subject} are shown as last seen: {error}")

    async def _loads(self) -> dict[str, int]:
        answers = await asyncio.gather(
            *(rpc.stub(Tcp(), SHIM, str(shim.address), _SHIM_DEADLINE).counters() for shim in self._shims)
        )
        return {
            shim.subject: counters.get("reads", 0) + counters.get("writes", 0)
            for shim, counters in zip(self._shims, answers, strict=True)
        }
