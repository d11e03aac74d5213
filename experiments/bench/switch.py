"""Measures the software switch on cache hits, in process and through sockets."""

from __future__ import annotations

import dataclasses
import json
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial

from distcache.agents.agent import Agent
from distcache.agents.cache_manager import CacheManager, slot_generations
from distcache.control import growth, plan
from distcache.control.state import Phase, Spine
from distcache.core import topology
from distcache.core.address import Address
from distcache.core.errors import SetupError
from distcache.core.protocol import framing, wire
from distcache.core.protocol.keys import digest_of
from distcache.core.protocol.messages import AgentConfig
from distcache.core.protocol.slots import SLOT_BYTES
from distcache.core.protocol.wire import Copy, InvalidationPath, Op
from distcache.core.topology import Topology
from distcache.experiments.bench import fixture, traffic
from distcache.experiments.bench.method import Comparison, Effort, Figure, Goal
from distcache.experiments.bench.servers import UNIT
from distcache.lab.ports import HOST
from distcache.tofino import software_fabric
from distcache.tofino.sde.build import LEAST_PROGRAM
from distcache.tofino.soft import Fabric, Switch, compile_program
from distcache.tofino.soft.bfrt import LocalDriver

KEYS = [b"key:%012d" % n for n in range(256)]
_VALUE = b"v" * SLOT_BYTES
_REPEATS = 8


def _configured(switches: Fabric) -> tuple[Topology, dict[str, CacheManager]]:
    """Add a spine, a rack and a client leaf, with no cables. Both caches get table entries for the keys."""
    document = fixture.shape(1, 1, 1)
    document["leaves"][0]["servers"] = [{"shim": "localhost:1"}]
    document["spines"] = [{"agent": "localhost:2"}]
    for port, leaf in enumerate(document["leaves"], 3):
        leaf["agent"] = f"localhost:{port}"
    layout, managers = topology.parse(json.dumps(document)), {}
    state = dataclasses.replace(
        growth.initial_state("bench", layout), spines={"spine1": Spine(0, Phase.SERVING, 1, 1)}
    )
    for node, order in zip(layout.switches, plan.plan(state), strict=False):
        assert isinstance(order.config, AgentConfig)
        with closing(
            LocalDriver(switches.add_switch(node.name, software_fabric.program_of(node, layout)))
        ) as driver:
            if (manager := Agent(driver, order.config, slot_generations(0), 0.0).manager) is not None:
                manager.insert(dict.fromkeys(map(digest_of, KEYS), 0.0), 0.0)
                managers[node.name] = manager
    return layout, managers


def _updates(layout: Topology, managers: dict[str, CacheManager]) -> list[bytes]:
    """Return the coherence packets that give each key its value."""
    leaf, spine = managers["rack1"].entries, managers["spine1"].entries
    paths = {
        digest: InvalidationPath(0, leaf[digest].generation, 0, spine[digest].generation) for digest in spine
    }
    updates = (
        wire.coherence(digest, wire.valid_stamp(1, _VALUE), path, _VALUE) for digest, path in paths.items()
    )
    return [framed(layout.servers[0].address, layout.service, update) for update in updates]


def framed(source: str, destination: str, datagram: bytes) -> bytes:
    return framing.headers(socket.inet_aton(source), socket.inet_aton(destination), len(datagram)) + datagram


def spine_reads(client: str) -> list[bytes]:
    """Return a read of each key as a client leaf sends it on: with its choice of a copy, and its origin."""
    reads = (wire.request(Op.GET, 1, 1, digest_of(key), key) for key in KEYS)
    return [
        read[:3] + bytes([Copy.SPINE]) + read[4:36] + socket.inet_aton(client) + read[40:] for read in reads
    ]


def figures(effort: Effort) -> Iterator[Figure]:
    for part in (_in_process, _on_sockets):
        with Fabric() as switches:
            yield part(switches, effort)


def _in_process(switches: Fabric, effort: Effort) -> Figure:
    layout, managers = _configured(switches)
    spine, client = switches.switches["spine1"], layout.clients[0].address
    rack, port = (software_fabric.device_port(spine, cable.spine_port) for cable in layout.cables)
    spine.inject_many(rack, _updates(layout, managers))
    switches.collect()
    frames = [framed(client, layout.servers[0].address, read) for read in spine_reads(client)]
    spine.inject_many(port, frames)
    if [wire.decode(framing.datagram(out.frame)).value for out in switches.collect()] != [_VALUE] * len(KEYS):
        raise SetupError("the spine does not answer its keys")
    plain = switches.add_switch("plain", compile_program(LEAST_PROGRAM))
    plain.enable_port(port)

    def rate(switch: Switch) -> float:
        spent, count, end = 0.0, 0, time.monotonic() + effort.seconds
        while time.monotonic() < end:
            start = time.thread_time()
            switch.inject_many(port, frames, _REPEATS)
            spent += time.thread_time() - start
            count += len(switches.collect())
        return count / spent

    row = Comparison("the spine's hits, in process", "a P4 that only forwards", UNIT, Goal("at least", 0.25))
    return row.measure(effort, partial(rate, spine), partial(rate, plain))


def _on_sockets(switches: Fabric, effort: Effort) -> Figure:
    """Measure hits through three switches. There is no shim, so a miss is lost and fails the run."""
    layout, managers = _configured(switches)
    for cable in layout.cables:
        software_fabric.link(switches, cable)
    (rack, edge), (server,), (client,) = (
        map(switches.switches.__getitem__, ("rack1", "edge")),
        layout.servers,
        layout.clients,
    )
    rack.inject_many(software_fabric.device_port(rack, server.port), _updates(layout, managers))
    gateway = (layout.service, wire.SERVICE_PORT)
    ours = Address(
        *edge.attach_udp(software_fabric.device_port(edge, client.port), (HOST, 0), client.address, gateway)
    )
    load = traffic.Load.of(KEYS, 0.0, datagrams=True)
    switches.start()

    def rate(address: Address, value: bytes) -> float:
        """Return the requests for each CPU-second of the other threads. This one offers the load."""
        before = time.process_time() - time.thread_time()
        served = load.offer(address, effort.seconds, value=value)
        return served.requests / (time.process_time() - time.thread_time() - before)

    with _forwarder() as peer:
        row = Comparison("the switches' hits, on sockets", "a bare C forwarder", UNIT, Goal("at least", 0.7))
        # The forwarder returns each read as it is, with no value.
        return row.measure(effort, partial(rate, ours, _VALUE), partial(rate, peer, b""))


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
