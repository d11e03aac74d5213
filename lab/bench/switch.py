"""The software switch, as a spine that answers every read."""

from __future__ import annotations

import dataclasses
import json
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path

from distcache.agents.agent import Agent
from distcache.agents.keeper import tenancies
from distcache.control import growth, plan
from distcache.control.state import Phase, Spine
from distcache.core import topology, wire
from distcache.core.address import Address
from distcache.core.errors import SetupError
from distcache.core.keys import digest_of
from distcache.core.messages import AgentConfig
from distcache.core.slots import SLOT_BYTES
from distcache.core.wire import Copy, Op, Tour
from distcache.lab import fabric, framing
from distcache.lab.bench import stand, traffic
from distcache.lab.bench.method import Effort, Figure, Goal, Row
from distcache.lab.bench.servers import UNIT
from distcache.lab.ports import HOST
from distcache.tofino.soft import Fabric, Switch, compile_program
from distcache.tofino.soft.bfrt import LocalDriver

_KEYS = [b"key:%012d" % n for n in range(256)]
_VALUE = b"v" * SLOT_BYTES
_REPEATS = 100


class _Spine:
    def __init__(self, switches: Fabric) -> None:
        document = stand.shape(1, 1, 1)
        document["leaves"][0]["servers"] = [{"shim": "localhost:1"}]
        document["spines"] = [{"agent": "localhost:2"}]
        for port, leaf in enumerate(document["leaves"], 3):
            leaf["agent"] = f"localhost:{port}"
        self.layout = layout = topology.parse(json.dumps(document))
        state = dataclasses.replace(
            growth.found("bench", layout), spines={"spine1": Spine(0, Phase.SERVING, 1, 1)}
        )
        config = plan.plan(state)[0].config
        assert isinstance(config, AgentConfig)
        self.switch = switches.add_switch("spine", fabric.program_of(layout.spines[0], layout))
        rack, self.port = (fabric.device_port(self.switch, cable.spine_port) for cable in layout.cables)
        with closing(LocalDriver(self.switch)) as driver:
            keeper = Agent(driver, config, tenancies(0), 0.0).keeper
            assert keeper is not None
            keeper.insert(dict.fromkeys(map(digest_of, _KEYS), 0.0), 0.0)
        for digest, listing in keeper.listed.items():
            update = wire.coherence(
                digest, wire.valid_stamp(1, _VALUE), Tour(0, 0, 0, listing.tenancy), _VALUE
            )
            self.switch.inject(rack, _framed(layout.servers[0].address, layout.service, update))
        switches.collect()
        # As a client leaf sends them on.
        plain = (wire.request(Op.GET, 1, 1, digest_of(key), key) for key in _KEYS)
        origin = socket.inet_aton(layout.clients[0].address)
        self.reads = [read[:3] + bytes([Copy.SPINE]) + read[4:36] + origin + read[40:] for read in plain]
        self.frames = [
            _framed(layout.clients[0].address, layout.servers[0].address, read) for read in self.reads
        ]
        self.switch.inject_many(self.port, self.frames)
        if [wire.decode(framing.datagram(out.frame)).value for out in switches.collect()] != [_VALUE] * len(
            _KEYS
        ):
            raise SetupError("the spine does not answer its keys")


def _framed(source: str, destination: str, datagram: bytes) -> bytes:
    return framing.headers(socket.inet_aton(source), socket.inet_aton(destination), len(datagram)) + datagram


def figures(effort: Effort) -> Iterator[Figure]:
    with Fabric() as switches:
        spine = _Spine(switches)
        plain = switches.add_switch("plain", compile_program(Path(__file__).with_name("forward.p4")))
        plain.enable_port(spine.port)

        def in_process(switch: Switch) -> float:
            spent, frames, end = 0.0, 0, time.monotonic() + effort.seconds
            while time.monotonic() < end:
                start = time.thread_time()
                switch.inject_many(spine.port, spine.frames, _REPEATS)
                spent += time.thread_time() - start
                frames += len(switches.collect())
            return frames / spent

        row = Row(
            "the software switch, hits in process", "a P4 that only forwards", UNIT, Goal("at least", 0.25)
        )
        yield row.measure(effort, partial(in_process, spine.switch), partial(in_process, plain))

        layout, load = spine.layout, traffic.Load(spine.reads, datagrams=True)
        gateway = (layout.servers[0].address, wire.SERVICE_PORT)
        ours = Address(*spine.switch.attach_udp(spine.port, (HOST, 0), layout.clients[0].address, gateway))
        switches.start()

        def on_sockets(address: Address) -> float:
            """This thread offers the load, and the process's other time is the peer's or the switch's."""
            before = time.process_time() - time.thread_time()
            served = load.offer(address, effort.seconds)
            return served.requests / (time.process_time() - time.thread_time() - before)

        with _forwarder() as peer:
            row = Row(
                "the software switch, hits on sockets", "a bare C forwarder", UNIT, Goal("at least", 0.7)
            )
            yield row.measure(effort, partial(on_sockets, ours), partial(on_sockets, peer))


@contextmanager
def _forwarder() -> Iterator[Address]:
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.bind((HOST, 0))
        thread = threading.Thread(target=traffic.library().forward, args=(udp.fileno(),), daemon=True)
        thread.start()
        try:
            yield Address(*udp.getsockname())
        finally:
            udp.sendto(b"", udp.getsockname())
            thread.join()
