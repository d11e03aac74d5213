"""Measures the evaluation's testbed with its requests spread over all four pipes of the leaf.

It runs in virtual time on the software switch. `python tests/support/client_pipes.py --help` has its options.
"""

import argparse
import itertools
from contextlib import asynccontextmanager
from typing import NamedTuple
from unittest import mock

from distcache.agents import ports, sampling
from distcache.agents.telemetry import Telemetry
from distcache.clients.workloads import loads
from distcache.control.plan import UNIT_COST
from distcache.core.protocol.messages import CacheConfig, Port, Role
from distcache.core.walks import BUDGETS, Budget
from distcache.experiments.evaluation import cluster as emulated
from distcache.experiments.evaluation import measure, switches
from distcache.experiments.evaluation.setting import Setting
from distcache.experiments.evaluation.wires import CLIENT

UNLIMITED = 10**12
_FAR_PORTS = (128, 256, 384)
_LAST_RECIRCULATION_PORT = 384 + 68


class Result(NamedTuple):
    # In servers' worth.
    throughput: float
    bound: float
    # The share of the replies in all trials that walked through the last pipe.
    walked: float


def measured(setting, load, rate=None):
    """Measure a point at which `rate` replies a second may walk, or as many as the agent allows."""
    counts = []

    @asynccontextmanager
    async def spread(*arguments):
        async with emulated.running(*arguments) as cluster:
            leaf, client_port = _spread_clients(cluster)
            if rate is not None:
                budgets = BUDGETS._replace(short=BUDGETS.short._replace(rate=rate))
                if rate == UNLIMITED:
                    budgets = BUDGETS._make([Budget(rate, rate)] * len(BUDGETS))
                sampling.install(cluster.switches.leaves.driver, 1, budgets)
            yield cluster
            counts.extend(leaf.port_counters(at).tx_frames for at in (_LAST_RECIRCULATION_PORT, client_port))

    with mock.patch.object(measure, "running", spread):
        point = measure.measure(setting, load)
    return Result(point.throughput, point.bound, counts[0] / counts[1])


def _spread_clients(cluster):
    """Add a client's port in each other pipe, and send the requests through them all in turn."""
    chip, leaf, near = cluster.switches.leaves, cluster.wires._leaf, cluster.wires._ports[CLIENT]
    far = [Port(str(port), Role.CLIENT, "10G", "none") for port in _FAR_PORTS]
    ports.Ports(chip.driver, [*chip.agent.config.ports, *far]).install()
    # Coherence packets now visit those pipes too, and would be dropped where their node is unknown.
    for manager in chip.managers:
        node = CacheConfig(id=manager.id, size=0, threshold=0, cost=UNIT_COST)
        Telemetry(chip.driver, node, list(map(ports.pipe_of, _FAR_PORTS)), 0.0, shared=True)
    play, turns = leaf.play, itertools.cycle((near, *_FAR_PORTS))
    leaf.play = lambda times, at, frames: play(times, [next(turns) if p == near else p for p in at], frames)
    return leaf, near


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("budgets", nargs="+", help='short replies a second that may walk, "all" or "default"')
    parser.add_argument("--server-rate", type=int, default=1000, help="requests a second")
    parser.add_argument("--queues", type=int, default=1, help="a factor for the switches' queues")
    flags = parser.parse_args()
    switches.BURST_ROUNDS = emulated.BURST_ROUNDS = flags.queues * switches.BURST_ROUNDS
    # A trial has to stay long against what the queues can absorb.
    measure.TRIAL_ROUNDS *= flags.queues
    setting = Setting(server_rate=flags.server_rate, virtual_time=True)
    for budget in flags.budgets:
        rate = int(budget) if budget.isdigit() else {"all": UNLIMITED, "default": None}[budget]
        found = measured(setting, loads.zipf(0.99), rate)
        print(
            f"{budget}: {found.throughput:.0f} servers' worth of at most {found.bound:.0f}, "
            f"{found.throughput * setting.server_rate:,.0f} requests a second, {found.walked:.2%} walked",
            flush=True,
        )


if __name__ == "__main__":
    main()
