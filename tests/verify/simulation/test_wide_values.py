"""Wide values end to end: the product's client, agents and shims, around software switches of Tofino 2."""

import asyncio

import pytest

from distcache.core import topology
from distcache.core.protocol.wire import Copy, Op
from distcache.tofino import software_fabric
from distcache.verify.simulation import shapes
from distcache.verify.simulation.world import KEYS, run_in_world

pytestmark = [pytest.mark.switch, pytest.mark.process]

KEY = KEYS[0]
READS = 40
TOPOLOGY = f"""
version: 1
cache_size: 2
cache_slots: {shapes.SLOTS}
hot_threshold: 1
spines:
  - {{name: spine1, chip: tofino2, agent: "agent-spine1:1"}}
  - {{name: spine2, chip: tofino2, agent: "agent-spine2:1"}}
leaves:
  - {{name: rack, chip: tofino2, agent: "agent-rack:1", servers: [{{name: a, shim: "shim-a:1"}}]}}
  - {{name: edge, chip: tofino2, agent: "agent-edge:1", clients: 1}}
"""


class Tofino2Shape(shapes.Shape):
    """The simulation's own shapes use ports that only a Tofino 1 has."""

    def topology(self, growth=None):
        return topology.parse(TOPOLOGY)


def program(name):
    return software_fabric.compiled(name, shapes.SLOTS, "tofino2", 256)


async def read_hot(world, value):
    """Make the key hot. Return the copies that then answer it, and the ops that all hosts send meanwhile."""
    client, sent = world.clients[0], []

    def note(departure):
        if departure.is_from_host and departure.op != Op.PROBE:
            sent.append(departure.op)
        return True

    for _ in range(300):
        assert (await client.get(KEY)).value == value
        await asyncio.sleep(0.01)
    before = client.transport.tally.copy()
    world.cluster.data_network.lets_pass = note
    for _ in range(READS):
        assert (await client.get(KEY)).value == value
    world.cluster.data_network.lets_pass = None
    return set(client.transport.tally - before) & set(Copy), sent


def test_a_client_gets_256_bytes_from_a_switch_in_one_round_trip():
    async def play(world):
        world.network_faults.calm()
        assert not await world.recover()
        for value in (bytes(range(256)), bytes(reversed(range(256)))):
            assert await world.clients[0].write(KEY, value)
            assert await read_hot(world, value) == ({Copy.SPINE, Copy.LEAF}, [Op.GET] * READS)

    shape = Tofino2Shape(combined_leaf=False, two_pipes=False, mechanism="distcache")
    run_in_world(0, program, lambda _: (shape, 0.0), play)
