"""Runs a story: one interleaving, written as plain sentences, on a network that has no other faults.

Each line is a step, and `#` starts a comment. The patterns below are the whole language. A story fails at the
first step that does not come true, or at its end if a key's history is not linearizable.
"""

from __future__ import annotations

import asyncio
import itertools
import re
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, TypeVar

from distcache.core.errors import DistCacheError
from distcache.core.protocol.coherence_protocols import DEFAULT_COHERENCE
from distcache.core.protocol.mechanisms import DEFAULT_MECHANISM
from distcache.core.protocol.wire import Copy, Op
from distcache.core.runtime import daemon
from distcache.servers.stores.semantics import Entry
from distcache.verify.simulation import violations
from distcache.verify.simulation.client import Answer, Client
from distcache.verify.simulation.cluster import CONTROLLERS
from distcache.verify.simulation.data_network import Departure
from distcache.verify.simulation.shapes import Shape
from distcache.verify.simulation.store_channel import SimulatedStore
from distcache.verify.simulation.world import ALL_KEYS, COUNTER, Programs, World, run_in_world

Step = TypeVar("Step", bound=Callable[..., Awaitable[None]])

# How long a step waits for something to come about, in virtual seconds.
STEP_TIMEOUT = 20.0
# Enough reads to reach both copies of a key, from each client.
_READS = 24
_CLIENTS = ("alice", "bob", "carol")
# The ops of each kind of packet, and whether they are meant as they leave a host, or else a switch.
_PACKETS = {
    "updates": ((Op.UPDATE,), True),
    "invalidations": ((Op.INVALIDATE,), True),
    "replacements": ((Op.REPLACE,), True),
    "coherence packets on their way up": ((Op.INVALIDATE, Op.UPDATE, Op.REPLACE), False),
    "coherence packets on their way back": ((Op.INSTALL, Op.ACK), False),
    "writes": ((Op.SET, Op.DELETE, Op.COMMAND), True),
    "replies from servers": ((Op.REPLY,), True),
}
_PLACEHOLDERS = {
    "CLIENT": "|".join(_CLIENTS),
    "KEY": "|".join(key.decode() for key in ALL_KEYS),
    # The checker takes the counter for one that is only incremented, and the other keys for plain values.
    "COUNTER": COUNTER.decode(),
    "PLAIN": "|".join(key.decode() for key in ALL_KEYS if key != COUNTER),
    "PACKETS": "|".join(_PACKETS),
    "SERVER": "[abc]",
    "DAEMON": r"agent-\w+|shim-\w+|the controllers",
    "VALUE": r"\w+",
    "SECONDS": r"\d+(?:\.\d+)?",
}
_SETTING = re.compile(r"the (mechanism|coherence protocol) is ([\w-]+)")
_STEPS: dict[re.Pattern[str], Callable[..., Awaitable[None]]] = {}


class StoryError(DistCacheError):
    """A story has a line that is no step, or has not come true."""


def run(text: str, programs: Programs, seed: int = 0) -> None:
    """Play a story. It may begin by naming settings. The seed varies only the small delays."""
    stripped = (line.partition("#")[0].strip() for line in text.splitlines())
    lines = [(number, line) for number, line in enumerate(stripped, 1) if line]
    settings = {"mechanism": DEFAULT_MECHANISM.value, "coherence protocol": DEFAULT_COHERENCE.value}
    while lines and (named := _SETTING.fullmatch(lines[0][1])):
        settings[named[1]] = named[2]
        del lines[0]
    shape = Shape(False, False, *settings.values())
    steps = [(number, line, *_parse(number, line)) for number, line in lines]

    async def play(world: World) -> None:
        story = _Story(world)
        await story.recovers()
        for number, line, step, arguments in steps:
            try:
                await step(story, *arguments)
            except StoryError as error:
                raise StoryError(f"line {number}, '{line}': {error}") from None
        await story.finish()
        if violation := violations.find(world, []):
            raise StoryError("\n".join([violation.summary, *violation.lines()]))

    run_in_world(seed, programs, lambda _: (shape, 0.0), play)


def _parse(number: int, line: str) -> tuple[Callable[..., Awaitable[None]], tuple[str, ...]]:
    for pattern, step in _STEPS.items():
        if match := pattern.fullmatch(line):
            return step, match.groups()
    raise StoryError(f"line {number}: '{line}' is not a step; docs/simulation.md lists the steps and keys")


def _step(sentence: str) -> Callable[[Step], Step]:
    """Declare a step. The placeholders and groups of its sentence are the method's arguments."""
    pattern = re.sub("|".join(_PLACEHOLDERS), lambda name: f"({_PLACEHOLDERS[name[0]]})", sentence)

    def declare(method: Step) -> Step:
        _STEPS[re.compile(pattern)] = method
        return method

    return declare


def _require(condition: object, problem: str) -> None:
    if not condition:
        raise StoryError(problem)


class _Story:
    def __init__(self, world: World) -> None:
        self._world = world
        self._cluster = world.cluster
        self._clients = dict(zip(_CLIENTS, world.clients, strict=False))
        self._requests: dict[str, asyncio.Task[Answer | None]] = {}
        self._open_reads: list[asyncio.Task[Answer | None]] = []
        self._snapshots: dict[str, dict[bytes, Entry]] = {}
        # The packets that the network keeps for later, and whether it also delivers each op now.
        self._kept: list[Departure] = []
        self._keeping: dict[tuple[int, bool], bool] = {}
        world.network_faults.calm()
        world.cluster.data_network.lets_pass = self._lets_pass

    async def finish(self) -> None:
        """Wait for the requests that are still under way, since a history has only those that have ended."""
        await asyncio.gather(*self._requests.values(), *self._open_reads)

    # Clients.

    @_step("CLIENT (starts to set|sets) PLAIN to VALUE")
    async def sets(self, name: str, verb: str, key: str, value: str) -> None:
        await self._request(name, verb, self._clients[name].write(key.encode(), value.encode()))

    @_step("CLIENT (starts to delete|deletes) PLAIN")
    async def deletes(self, name: str, verb: str, key: str) -> None:
        await self._request(name, verb, self._clients[name].write(key.encode(), None))

    @_step("CLIENT (starts to increment|increments) COUNTER")
    async def increments(self, name: str, verb: str, key: str) -> None:
        await self._request(name, verb, self._clients[name].increment(key.encode()))

    @_step("CLIENT (starts to read|reads) KEY")
    async def reads(self, name: str, verb: str, key: str) -> None:
        await self._request(name, verb, self._clients[name].get(key.encode()))

    @_step("CLIENT is still waiting")
    async def is_waiting(self, name: str) -> None:
        _require(not self._request_of(name).done(), "the request has ended")

    @_step("CLIENT is answered")
    async def is_answered(self, name: str) -> None:
        _require(await self._request_of(name), "the request has failed")

    @_step("CLIENT gets VALUE")
    async def gets(self, name: str, value: str) -> None:
        _require_value(await self._request_of(name), value)

    @_step("CLIENT gives up")
    async def gives_up(self, name: str) -> None:
        _require(await self._request_of(name) is None, "the request has succeeded")

    @_step("every read of KEY gives VALUE")
    async def every_read_gives(self, key: str, value: str) -> None:
        for client in itertools.islice(itertools.cycle(self._idle_clients()), _READS):
            _require_value(await client.get(key.encode()), value)

    @_step("KEY is read for SECONDS s")
    async def is_read_for(self, key: str, seconds: str) -> None:
        """Start many reads, which need not succeed. The end of the story judges those that do."""
        client, end = self._world.clients[-2], daemon.now() + float(seconds)
        while daemon.now() < end:
            self._open_reads.append(asyncio.create_task(client.get(key.encode())))
            await asyncio.sleep(0.005)

    @_step("KEY is read until (both its copies answer|every spine holds it)")
    async def is_read_until(self, key: str, goal: str) -> None:
        client = self._idle_clients()[0]
        before, rounds = client.transport.tally.copy(), self._cluster.multi_spine_rounds

        async def is_reached() -> bool:
            await client.get(key.encode())
            hits = client.transport.tally - before
            if goal == "every spine holds it":
                return self._cluster.multi_spine_rounds > rounds
            return bool(hits[Copy.SPINE] and hits[Copy.LEAF])

        await self._until(is_reached, pause=0.01)

    # The data network.

    @_step("the network (holds back|keeps copies of) PACKETS")
    async def keeps(self, how: str, packets: str) -> None:
        ops, is_from_host = _PACKETS[packets]
        self._keeping |= {(op, is_from_host): how == "keeps copies of" for op in ops}

    @_step("new packets pass again")
    async def passes(self) -> None:
        self._keeping.clear()

    @_step("the old packets arrive")
    async def old_packets_arrive(self) -> None:
        _require(self._kept, "the network has kept none")
        self._keeping.clear()
        kept, self._kept = self._kept, []
        for departure in kept:
            departure.send()
        await asyncio.sleep(0.01)

    # Daemons.

    @_step("DAEMON restarts?")
    async def restarts(self, name: str) -> None:
        for each in self._names(name):
            self._cluster.processes[each].kill()
            self._cluster.start(each)
        await asyncio.sleep(0.01)

    @_step("DAEMON (freeze|thaw)s?")
    async def freezes(self, name: str, verb: str) -> None:
        for each in self._names(name):
            process = self._cluster.processes[each]
            process.freeze() if verb == "freeze" else process.thaw()

    # Stores and migrations.

    @_step("the store of SERVER takes a snapshot")
    async def takes_snapshot(self, server: str) -> None:
        self._snapshots[server] = dict(self._store(server).data)

    @_step("the store of SERVER restarts (empty|from its snapshot)")
    async def store_restarts(self, server: str, how: str) -> None:
        _require(how == "empty" or server in self._snapshots, "it has taken none")
        store = self._store(server)
        self._cluster.lose_data(server, {} if how == "empty" else dict(self._snapshots[server]))
        store.start()

    @_step("the store of SERVER restarts with all its data")
    async def store_restarts_intact(self, server: str) -> None:
        self._store(server).stop()
        self._store(server).start()

    @_step("a (spine|server|rack) is added")
    async def is_added(self, growth: str) -> None:
        self._world.change(growth)

    @_step("KEY reaches the store of SERVER")
    async def reaches(self, key: str, server: str) -> None:
        async def is_there() -> bool:
            return key.encode() in self._store(server).data

        await self._until(is_there)

    @_step("the shim of SERVER has sent its sealed copy")
    async def has_sealed(self, server: str) -> None:
        async def has_receipt() -> bool:
            return server in self._cluster.shims and bool(
                (await self._cluster.shims[server].health()).receipt
            )

        await self._until(has_receipt)

    # Time.

    @_step("SECONDS s pass")
    async def time_passes(self, seconds: str) -> None:
        await asyncio.sleep(float(seconds))

    @_step("the cluster recovers")
    async def recovers(self) -> None:
        problem = await self._world.recover()
        _require(not problem, problem)

    async def _request(self, name: str, verb: str, request: Coroutine[Any, Any, Answer | None]) -> None:
        """Start a request, and unless the verb is one of starting, wait for it to succeed."""
        if name in self._requests and not self._requests[name].done():
            request.close()
            raise StoryError(f"{name} is still waiting for the last request")
        self._requests[name] = asyncio.create_task(request)
        await (asyncio.sleep(0.01) if verb.startswith("starts") else self.is_answered(name))

    def _request_of(self, name: str) -> asyncio.Task[Answer | None]:
        _require(name in self._requests, f"{name} has made no request")
        return self._requests[name]

    def _store(self, server: str) -> SimulatedStore:
        _require(server in self._cluster.stores, f"there is no server {server}")
        return self._cluster.stores[server]

    def _idle_clients(self) -> list[Client]:
        busy = {name for name, request in self._requests.items() if not request.done()}
        idle = [client for name, client in self._clients.items() if name not in busy]
        _require(idle, "every client is still waiting")
        return idle

    def _names(self, name: str) -> tuple[str, ...]:
        names = CONTROLLERS if name == "the controllers" else (name,)
        _require(names[0] in self._cluster.processes, f"there is no {name}")
        return names

    def _lets_pass(self, departure: Departure) -> bool:
        if (kind := (departure.op, departure.is_from_host)) in self._keeping:
            self._kept.append(departure)
        return self._keeping.get(kind, True)

    async def _until(self, condition: Callable[[], Awaitable[bool]], pause: float = 0.0005) -> None:
        deadline = daemon.now() + STEP_TIMEOUT
        while not await condition():
            _require(daemon.now() < deadline, f"it has not happened in {STEP_TIMEOUT:g} s")
            await asyncio.sleep(pause)


def _require_value(answer: Answer | None, expected: str) -> None:
    if answer is None:
        raise StoryError("the request has failed")
    found = "nothing" if answer.value is None else answer.value.decode()
    _require(found == expected, f"it has given {found}")
