"""Plays a script on a simulated cluster, with the real P4 and daemons in virtual time."""

import asyncio
import logging

from distcache.core.runtime import daemon
from distcache.verify.simulation import runner
from distcache.verify.simulation.shapes import Shape
from distcache.verify.simulation.world import run_in_world


class Fabric:
    """A healthy simulated cluster on a network with no random faults."""

    def __init__(self, world):
        self.world, self.cluster, self.network = world, world.cluster, world.cluster.data_network

    def cable(self, leaf, spine):
        return next(c for c in self.cluster.topology.cables if (c.leaf, c.spine) == (leaf, spine))

    @property
    def state(self):
        return self.cluster.etcd.state

    def out(self):
        return [name for name, spine in self.state.spines.items() if spine.phase == "out"]

    async def concerns(self, kind=None):
        status = await self.cluster.controllers[self.cluster.leader()].status()
        return sorted(concern.text for concern in status.typed_concerns if kind in (None, concern.kind))

    async def seconds_until(self, condition):
        start = daemon.now()
        while not condition():
            assert daemon.now() < start + 200
            await asyncio.sleep(0.02)
        return daemon.now() - start


def play(script, shape=Shape(False, False, "distcache"), growth=None):  # noqa: B008
    async def main(world):
        world.network_faults.calm()
        if growth:
            world.change(growth)
        assert not await world.recover()
        await script(Fabric(world))

    logging.disable(logging.CRITICAL)
    try:
        run_in_world(0, runner.program, lambda _: (shape, 0.0), main)
    finally:
        logging.disable(logging.NOTSET)
