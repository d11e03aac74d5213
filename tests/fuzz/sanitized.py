"""The child of test_sanitizers.py: real agents and shims fill a fabric, whose traffic is then mutated.

With the argument `planted`, the spine's parser has lost its length checks. Prints what it saw, as JSON.
"""

import json
import re
import select
import socket
import struct
import sys
from collections import Counter
from pathlib import Path

from distcache import p4_16
from distcache.agents.agent import Agent
from distcache.agents.cache_manager import slot_generations
from distcache.control import growth, plan
from distcache.control.state import Phase, Spine
from distcache.core import topology
from distcache.core.protocol import wire
from distcache.core.protocol.keys import digest_of, server_bucket, spine_bucket
from distcache.core.protocol.wire import Op, Status
from distcache.servers.shim import Shim
from distcache.servers.stores.base import StoreResult
from distcache.tofino.soft import Fabric, Program, Shaper, build
from distcache.tofino.soft.bfrt.local import LocalDriver
from distcache.tofino.soft.chips import chip_named
from distcache.tofino.soft.compiler.pipeline import translate
from distcache.tofino.soft.compiler.preprocess import preprocess
from distcache.tofino.software_fabric import device_port, link
from support.fuzzing import cases, mutate

# Its ports lie in several pipes, so that coherence packets and replies are recirculated.
LAYOUT = topology.parse("""
version: 1
cache_size: 16
hot_threshold: 1
spines: [{name: spine}]
leaves:
  - {name: storage_leaf, servers: 1, uplinks: [{spine: spine, port: 128, spine_port: 0}]}
  - {name: client_leaf, clients: [{port: 4}, {port: 260}], uplinks: [{spine: spine, spine_port: 128}]}
  - {name: leaf, servers: 1, clients: 1, uplinks: [{spine: spine, port: 384, spine_port: 256}]}
""")
KEYS = [b"key%d" % number for number in range(24)]
HEADERS = struct.Struct("!12xH BxH4xBBH4s4s HHH2x")


def guarded(name, planted):
    chip = chip_named("tofino")
    made = translate(preprocess(p4_16.source(name), {"__TARGET_TOFINO__": 1, "CACHE_SLOTS": 16}), chip)
    c = made.c
    if planted:
        c, count = re.subn(r"end - cursor < \d+", "0", c)
        assert count
    c = f"#define p4_program unguarded\n{c}\n{Path(__file__).with_name('guard.c').read_text()}"

    def fill(folder):
        (folder / "program.c").write_text(c)
        (folder / "bfrt.json").write_text(json.dumps(made.schema))
        build.link_library([folder / "program.c"], folder / "program.so")

    return Program(
        name, chip, made.schema, made.layout, build.cached(f"guarded-{name}", c, fill) / "program.so"
    )


def with_checksum(frame):
    header = frame[14:24] + bytes(2) + frame[26:34]
    return frame[:24] + (-int.from_bytes(header, "big") % 0xFFFF).to_bytes(2, "big") + frame[26:]


class RecordingCluster:
    """Software switches with real agents and shims, whose frames are carried one at a time and recorded."""

    def __init__(self, fabric, programs):
        self.fabric = fabric
        # Every frame that has entered a switch, with the switch and port.
        self.incoming = []
        self.answers = Counter()
        state = growth.initial_state("ours", LAYOUT)
        state.spines["spine"] = Spine(0, Phase.SERVING, 0)
        configs = {order.name: order.config for order in plan.plan(state)}
        buckets = sorted({of(digest_of(key)) for key in KEYS for of in (server_bucket, spine_bucket)})
        self.drivers = {name: LocalDriver(fabric.add_switch(name, programs[name])) for name in programs}
        self.agents = {
            n: Agent(d, configs[n], slot_generations(0), 0, buckets) for n, d in self.drivers.items()
        }
        self.far = {self.end(host.leaf, host.port): host for host in LAYOUT.servers + LAYOUT.clients}
        for cable in LAYOUT.cables:
            near, far = self.end(cable.leaf, cable.port), self.end(cable.spine, cable.spine_port)
            self.far |= {near: far, far: near}
        self.shims = {server: Shim(server.name) for server in LAYOUT.servers}
        for shim in self.shims.values():
            shim.configure(configs[shim.name], 0)
            shim.store_connected()
            shim.purges.pending.clear()

    def end(self, switch, port):
        return switch, device_port(self.fabric.switches[switch], port)

    def work(self):
        for op in (Op.GET, Op.GET, Op.GET, Op.SET, Op.GET):
            for client in LAYOUT.clients:
                for key in KEYS:
                    self.send(client, wire.request(op, 1, len(self.incoming), digest_of(key), key))
            for name, agent in self.agents.items():
                if manager := agent.manager:
                    manager.receive_reports(self.drivers[name].digests(0), 0)
                    for server, shim in self.shims.items():
                        if updates := manager.pending_updates.get(shim.name):
                            shim.register(manager.id, manager.width, sorted(updates.insertions))
                            self.flush(server)

    def send(self, host, datagram):
        addresses = map(socket.inet_aton, (host.address, LAYOUT.service))
        size, port = len(datagram), wire.SERVICE_PORT
        headers = HEADERS.pack(0x0800, 0x45, 28 + size, 64, 17, 0, *addresses, port, port, 8 + size)
        self.carry(self.end(host.leaf, host.port), with_checksum(headers + datagram))

    def carry(self, to, frame):
        if isinstance(to, tuple):
            self.incoming.append((*to, frame))
            self.fabric.switches[to[0]].inject(to[1], frame)
            for emitted in self.fabric.collect():
                self.carry(self.far[emitted.switch, emitted.port], emitted.frame)
        elif to in self.shims:
            self.shims[to].receive(frame[HEADERS.size :], 0)
            self.flush(to)
        else:
            self.answers[wire.Copy(wire.decode(frame[HEADERS.size :]).copy).name] += 1

    def flush(self, server):
        shim = self.shims[server]
        for command in shim.take_commands(0.0):
            shim.stored(command, StoreResult(Status.OK, bytes(command.digest[-1] % 129)), 0)
        while shim.out.datagrams:
            self.send(server, shim.out.datagrams.pop())


def mutate_frames(cluster):
    fabric, ends, forwarded = cluster.fabric, list(cluster.far), Counter()
    for name, port in ends[::2]:
        fabric.switches[name].shape_queue(port, 0, Shaper(2000))
        fabric.switches[name].limit_queue(port, 0, 4)
    for rng in cases(400):
        for _ in range(100):
            name, port, frame = rng.choice(cluster.incoming)
            if rng.randrange(8) == 0:
                name, port = rng.choice(ends)
            kept = rng.choice((0, HEADERS.size))
            frame = frame[:kept] + mutate(rng, frame[kept:])
            fabric.switches[name].inject(port, with_checksum(frame) if rng.randrange(4) else frame)
        fabric.advance(10 ** rng.randrange(11))
        forwarded.update(emitted.switch for emitted in fabric.collect())
        for driver in cluster.drivers.values():
            driver.digests(0)
    return forwarded


def mutate_datagrams(programs, incoming):
    """Send mutated datagrams to UDP ports on the packet thread. Return how many frames reached a host."""
    with Fabric() as fabric, socket.socket(type=socket.SOCK_DGRAM) as hosts:
        cluster, addresses, received = RecordingCluster(fabric, programs), [], 0
        hosts.bind(("127.0.0.1", 0))
        for cable in LAYOUT.cables:
            link(fabric, cable)
        for host in LAYOUT.servers + LAYOUT.clients:
            name, port = cluster.end(host.leaf, host.port)
            gateway, peer = (LAYOUT.service, wire.SERVICE_PORT), hosts.getsockname()
            addresses.append(
                fabric.switches[name].attach_udp(port, ("127.0.0.1", 0), host.address, gateway, peer)
            )
        fabric.start()
        for rng in cases(100):
            for _ in range(20):
                hosts.sendto(
                    mutate(rng, rng.choice(incoming)[2][HEADERS.size :])[:60_000], rng.choice(addresses)
                )
            while select.select([hosts], [], [], 0.005)[0]:
                received += bool(hosts.recv(1))
        return received


def main():
    programs = {name: guarded(name, name == "spine" and "planted" in sys.argv) for name in p4_16.PROGRAMS}
    with Fabric(virtual_time=True) as fabric:
        cluster = RecordingCluster(fabric, programs)
        cluster.work()
        forwarded = mutate_frames(cluster)
    datagrams = mutate_datagrams(programs, cluster.incoming)
    print(json.dumps({"answers": cluster.answers, "forwarded": forwarded, "datagrams": datagrams}))


if __name__ == "__main__":
    main()
