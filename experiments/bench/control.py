"""Measures how soon writes resume after a spine's death, and what a large cluster costs its controller."""

from __future__ import annotations

import asyncio
import dataclasses
import json
import random
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import closing
from pathlib import Path

from distcache.clients.blocking import Client
from distcache.control import remote
from distcache.core import topology
from distcache.core.address import Address
from distcache.core.errors import DistCacheError
from distcache.core.protocol.keys import digest_of
from distcache.core.protocol.services import AGENT, LAB_SWITCHES
from distcache.core.runtime import daemon, rpc
from distcache.core.runtime.tcp import Tcp
from distcache.experiments.bench import fixture, large_cluster
from distcache.experiments.bench.large_cluster import VICTIM, Command
from distcache.experiments.bench.method import Comparison, Effort, Figure, Goal, WrongResultError, cpu_seconds
from distcache.experiments.bench.traffic import VALUE
from distcache.lab import ports

LAB = fixture.shape()
# The paper's cluster, which has as many spines as racks.
RACKS = 32
RACK_SERVERS = 32
SHIM_PROCESSES = 4
# The shims' state files lie here. On one disk their syncs would queue, where each real shim has its own.
MEMORY = Path("/dev/shm")
# In the unit of a run's length. It covers the longest pause between two calls to a shim.
STEADY_RUNS = 8
HOT_KEYS = [b"hot:%d" % number for number in range(32)]


def figures(effort: Effort) -> Iterator[Figure]:
    for part in (lab_figures, large_figures):
        with fixture.set_up() as bench:
            yield from part(bench, effort)


def lab_figures(bench: fixture.Fixture, effort: Effort) -> Iterator[Figure]:
    """Cut a spine's power in the default lab, and time one client's writes of all the hot keys."""
    lab = bench.lab(LAB)
    switches = rpc.stub(Tcp(), LAB_SWITCHES, str(lab.switches_address))
    agent = rpc.stub(Tcp(), AGENT, str(lab.address("agent", VICTIM)))

    async def victim_has_keys() -> bool:
        return any(await agent.holds(list(map(digest_of, HOT_KEYS))))

    def is_hot(client: Client) -> bool:
        fixture.heat(client, HOT_KEYS)
        return asyncio.run(victim_has_keys())

    async def cut_power() -> float:
        start = time.monotonic()
        await switches.set_power(VICTIM, False)
        return start

    def milliseconds() -> float:
        bench.repair(lab)
        with Client(str(lab.service), timeout=30) as client:
            client.mset(dict.fromkeys(HOT_KEYS, VALUE))
            fixture.until(f"{VICTIM} holds a hot key", lambda: is_hot(client))
            start = asyncio.run(cut_power())
            for key in HOT_KEYS:
                client.set(key, VALUE)
            return 1000 * (time.monotonic() - start)

    row = Comparison(
        "the default lab: writes resume after a spine's death", "a second", "ms", Goal("at most", 0.5)
    )
    yield row.figure((milliseconds(), 1000.0) for _ in range(effort.rounds))


def large_figures(bench: fixture.Fixture, effort: Effort) -> Iterator[Figure]:
    with ports.PortReservations() as claims:
        controller, parts = _start_large_cluster(bench, iter(claims.take(RACKS * (RACK_SERVERS + 2) + 1)))
        rounds = [asyncio.run(_large_round(controller, parts, effort)) for _ in range(effort.rounds)]
    resumed, fenced, steady = zip(*rounds, strict=True)
    size = f"{RACKS * RACK_SERVERS:,} shims"
    yield Comparison(
        f"{size}: writes resume after a spine's death", "a second", "ms", Goal("at most", 1)
    ).figure((1000 * seconds, 1000.0) for seconds in resumed)
    yield Comparison(f"{size}: the controller's CPU meanwhile", "a second", "ms").figure(
        (1000 * seconds, 1000.0) for seconds in fenced
    )
    yield Comparison(f"{size}: a steady controller", "one core", "% of a core", Goal("at most", 0.2)).figure(
        (100 * share, 100.0) for share in steady
    )


def _start_large_cluster(bench: fixture.Fixture, free: Iterator[int]) -> tuple[fixture.Server, list[Address]]:
    """Return the controller, and where the other processes take commands."""

    def endpoint() -> str:
        return str(Address(ports.HOST, next(free)))

    layout = topology.parse(json.dumps(fixture.shape(RACKS, RACK_SERVERS, RACKS)))
    layout = dataclasses.replace(
        layout,
        spines=tuple(dataclasses.replace(spine, agent=endpoint()) for spine in layout.spines),
        leaves=tuple(dataclasses.replace(leaf, agent=endpoint()) for leaf in layout.leaves),
        servers=tuple(dataclasses.replace(server, shim=endpoint()) for server in layout.servers),
    )
    folder = bench.new_folder()
    (file := folder / "topology.json").write_text(json.dumps(layout.document()))

    def start(states: Path, *what: str) -> Address:
        command = [sys.executable, "-m", large_cluster.__name__, str(file), str(states)]
        return bench.serve(lambda address, _: [*command, str(address), *what]).address

    racks, count = [leaf.name for leaf in layout.leaves if leaf.caches], min(SHIM_PROCESSES, RACKS)
    in_memory = bench.temporary_folder(MEMORY)
    parts = [start(in_memory, *racks[first::count]) for first in range(count)]
    parts += [start(folder, "client-leaf"), start(folder, "caches")]
    command = [
        sys.executable,
        "-m",
        "distcache.control",
        str(file),
        "--state",
        str(folder / "controller.json"),
    ]
    return bench.serve(lambda address, _: [*command, "--listen", str(address)]), parts


async def _large_round(
    controller: fixture.Server, parts: Sequence[Address], effort: Effort
) -> tuple[float, float, float]:
    """Return the seconds until all shims have answered, the controller's CPU in those, and its usual load."""
    await _until_healthy(controller.address)
    await _command(parts, Command.PREPARE)
    before, start = cpu_seconds(controller.pid), daemon.now()
    # A death may come at any point between two polls.
    await asyncio.sleep(effort.seconds * (STEADY_RUNS + random.random()))
    died_at, at_death = daemon.now(), cpu_seconds(controller.pid)
    await asyncio.wait_for(_command(parts, Command.FAIL), fixture.TIMEOUT)
    resumed, fenced = daemon.now() - died_at, cpu_seconds(controller.pid) - at_death
    await _command(parts, Command.REPAIR)
    return resumed, fenced, (at_death - before) / (died_at - start)


async def _until_healthy(controller: Address) -> None:
    deadline = daemon.now() + fixture.TIMEOUT
    while True:
        try:
            _, status = await remote.leader(Tcp(), [str(controller)])
            concerns = status.concerns if status.epoch else ["the first epoch has yet to begin"]
        except DistCacheError as error:
            concerns = [str(error)]
        if not concerns:
            return
        if daemon.now() > deadline:
            raise WrongResultError(f"the large cluster does not become healthy: {concerns[0]}")
        await asyncio.sleep(0.5)


async def _command(parts: Sequence[Address], command: Command) -> None:
    async def send(part: Address) -> None:
        reader, writer = await asyncio.open_connection(*part)
        with closing(writer):
            writer.write(f"{command.value}\n".encode())
            if (answer := await reader.readline()) != b"\n":
                raise WrongResultError(answer.decode().strip() or "a process of the large cluster has failed")

    await daemon.together(*map(send, parts))
