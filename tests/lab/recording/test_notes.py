"""The reasons that a trace gives for a client leaf's choice, on its real program with its registers set."""

from contextlib import closing

import pytest

from distcache.agents.agent import Agent
from distcache.agents.cache_manager import slot_generations
from distcache.core.protocol import wire
from distcache.core.protocol.keys import digest_of, server_bucket, spine_bucket
from distcache.lab.recording.notes import Names, Notes
from distcache.tofino import software_fabric
from distcache.tofino.soft import Fabric
from distcache.tofino.soft.bfrt import LocalDriver
from distcache.tofino.soft.recorders import Pattern
from support.clusters import configs, layout, serving
from support.soft_p4 import udp_frame

pytestmark = [pytest.mark.switch]

DIGEST = digest_of(b"key")


class ClientLeaf:
    """The client leaf of one spine and one rack. Time stands still, so no load expires."""

    def __init__(self, fabric, **settings):
        placed = layout(1, "a", **settings)
        (self._client,), self._service = placed.clients, (placed.service, wire.SERVICE_PORT)
        self._switch = fabric.add_switch("edge", software_fabric.program_of(placed.leaves[-1], placed))
        buckets = sorted({server_bucket(DIGEST), spine_bucket(DIGEST)})
        with closing(LocalDriver(self._switch)) as driver:
            Agent(driver, configs(serving(placed))["edge"], slot_generations(0), 0, buckets)
        self._names = Names({0: "spine"}, {0: "rack"}, {placed.servers[0].address: "a"})
        self._trace = fabric.trace([Pattern(b"", b"")])

    def write(self, register, index, **fields):
        name = f"Ingress.dispatch.{register}"
        self._switch.register(f"pipe.{name}").write(index, {f"{name}.{f}": n for f, n in fields.items()})

    def set_loads(self, spine, leaf):
        for table, load in (("spine_loads", spine), ("shown_loads", spine), ("leaf_loads", leaf)):
            self.write(f"{table}.cells", 0, load=load, time=0)

    def notes(self, op=wire.Op.GET):
        datagram = wire.request(op, 1, 1, DIGEST, b"key")
        frame = udp_frame((self._client.address, 9), self._service, datagram)
        self._switch.inject(software_fabric.device_port(self._switch, self._client.port), frame)
        return Notes(self._trace.events()[0], self._names).sentences()


@pytest.fixture
def fabric():
    with Fabric(virtual_time=True) as made:
        yield made


def test_the_loads_that_were_compared_are_given(fabric):
    leaf = ClientLeaf(fabric)
    leaf.set_loads(spine=500, leaf=500)
    assert leaf.notes() == [
        "The key belongs to a, in rack. Its spine is spine.",
        "Loads: spine 500, rack 500. It asks the copy in spine, which is no busier than rack.",
    ]
    leaf.set_loads(spine=501, leaf=500)
    leaf.write("least_loaded.best", 0, load=900, spine=7)
    assert leaf.notes()[1:] == [
        "Loads: spine 501, rack 500. It asks the copy in rack, the less loaded.",
        "It crosses spine: spine, drawn at random, has a load of 485, and spine number 7, the best so far, "
        "a load of 900.",
    ]
    fabric.advance(10**9)
    assert leaf.notes()[1].startswith("Loads: spine 0 (no recent report), rack 0 (no recent report).")


def test_a_hint_and_the_reads_that_ignore_it_are_explained(fabric):
    leaf = ClientLeaf(fabric)
    leaf.set_loads(spine=9, leaf=1)
    leaf.write(
        "hints.cells", int.from_bytes(DIGEST[12:], "big") >> 18, f1=int.from_bytes(DIGEST[8:12], "big")
    )
    assert {leaf.notes()[1].removeprefix("Loads: spine 9, rack 1. ") for _ in range(600)} == {
        "It asks the copy in spine all the same: a hint says that rack has none.",
        "It asks rack, as the one read in 64 that ignores the hint that rack has no copy.",
    }


def test_a_mechanism_that_compares_no_loads_says_so(fabric):
    assert (
        "rack: an entry of dispatch.overrides says so" in ClientLeaf(fabric, mechanism="partition").notes()[1]
    )


def test_a_refusal_is_named(fabric):
    assert ClientLeaf(fabric).notes(wire.Op.ACK) == ["It is refused, and counted as forbidden."]
