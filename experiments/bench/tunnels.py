"""Measures what a tunnel's encryption costs a cache node, and what a second thread gives it.

The load comes in bursts. While the node works on one, this thread sleeps and leaves it every core.
"""

from __future__ import annotations

import dataclasses
import json
import secrets
import select
import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing
from functools import partial

from distcache.agents.agent import Agent
from distcache.agents.cache_manager import slot_generations
from distcache.control import growth, plan
from distcache.control.state import Phase, Spine
from distcache.core import topology
from distcache.core.errors import UnavailableError
from distcache.core.protocol import wire
from distcache.core.protocol.identities import client_leaf_mac
from distcache.core.protocol.keys import digest_of
from distcache.core.protocol.messages import AgentConfig
from distcache.core.protocol.wire import InvalidationPath
from distcache.core.runtime.datagrams import Datagrams
from distcache.core.tunnel.endpoint import KEY_BYTES, TICK_SECONDS
from distcache.core.tunnel.host import HostTunnel
from distcache.experiments.bench import switch as hits
from distcache.experiments.bench.method import Comparison, Effort, Figure, WrongResultError
from distcache.experiments.bench.servers import UNIT
from distcache.lab.ports import HOST
from distcache.tofino import software_fabric
from distcache.tofino.soft import Fabric, Peer, sockets
from distcache.tofino.soft.bfrt import LocalDriver

VALUE_LENGTHS = (16, 1000)
# The addresses of three clients.
_SEALED, _UNPROTECTED, _ABSENT = "10.9.0.1", "10.9.0.2", "10.9.0.3"
_TIMEOUT_SECONDS = 10.0
# A burst must fit the sockets' buffers, where the kernel charges each datagram up to this much.
_DATAGRAM_COST = 4096
# Those of the tunnel, of IPv4 and of UDP.
_UNPROTECTED_HEADER_BYTES = 12 + 28


def _layout() -> topology.Topology:
    node = {"agent": "localhost:1", "tunnel": f"{HOST}:1"}
    rack = {"name": "lower", "agent": "localhost:2", "tunnel": f"{HOST}:2"}
    leaves = [{**rack, "servers": [{"shim": "localhost:3"}]}, {"agent": "localhost:4", "clients": 1}]
    document = {"version": 1, "links": "tunnels", "spines": [{"name": "upper", **node}], "leaves": leaves}
    return topology.parse(json.dumps(document))


class _Node:
    """An upper node that holds every key of the load, with a value of this length."""

    def __init__(self, stack: ExitStack, value_length: int, threads: int) -> None:
        self.layout = layout = _layout()
        self.key, self.value = secrets.token_bytes(KEY_BYTES), b"v" * value_length
        fabric = stack.enter_context(Fabric())
        self.switch = fabric.add_switch("upper", software_fabric.program_of(layout.spines[0], layout))
        self.address = self.switch.open_tunnels((HOST, 0), self.key, threads)
        serving = {"upper": Spine(0, Phase.SERVING, 1, 1)}
        state = dataclasses.replace(growth.initial_state("bench", layout), spines=serving)
        config = next(order.config for order in plan.plan(state) if order.name == "upper")
        assert isinstance(config, AgentConfig)
        with closing(LocalDriver(self.switch)) as driver:
            manager = Agent(driver, config, slot_generations(0), 0.0).manager
            assert manager is not None
            manager.insert(dict.fromkeys(map(digest_of, hits.KEYS), 0.0), 0.0)
        tunnels = self.switch.tunnels
        self.port = tunnels.open_port
        # There is no lower node to call. Without its peer, its port takes the values as frames.
        (lower,) = tunnels.listed()
        downlink = tunnels.peer(lower).dev_port
        tunnels.remove_peer(lower)
        stamp, server = wire.valid_stamp(1, self.value), layout.servers[0].address
        for digest, entry in manager.entries.items():
            path = InvalidationPath(0, 0, 0, entry.generation)
            update = wire.coherence(digest, stamp, path, self.value.ljust(manager.width, b"\0"))
            self.switch.inject(downlink, hits.framed(server, layout.service, update))
        fabric.start()

    def pipeline(self, seconds: float) -> float:
        """Return the hits for each CPU-second of the part that only one thread can run at a time."""
        server = self.layout.servers[0].address
        frames = [hits.framed(_ABSENT, server, read) for read in hits.spine_reads(_ABSENT)]
        # A hit turns back to this port, where it finds no peer.
        turned, count = self.switch.port_counters(self.port).tx_dropped, 0
        start, end = time.thread_time(), time.monotonic() + seconds
        while not count or time.monotonic() < end:
            self.switch.inject_many(self.port, frames)
            count += len(frames)
        spent = time.thread_time() - start
        if self.switch.port_counters(self.port).tx_dropped != turned + count:
            raise WrongResultError("the node does not answer its keys")
        return count / spent


class _Caller:
    """Stands in for a client leaf of a node, through a sealed tunnel or an unprotected one."""

    def __init__(self, stack: ExitStack, node: _Node, client: str, sealed: bool) -> None:
        self._node, self._tunnel, self._next_tick = node, None, 0.0
        self._socket = udp = stack.enter_context(sockets.open_udp((HOST, 0)))
        mac, server = bytes.fromhex(client_leaf_mac(client).replace(":", "")), node.layout.servers[0].address
        identity, reads = int.from_bytes(mac, "big"), hits.spine_reads(client)
        self._transport: HostTunnel | Datagrams
        if sealed:
            peer = Peer(
                node.port,
                host_address=sockets.ipv4(client),
                gateway=sockets.ipv4(server),
                service_port=wire.SERVICE_PORT,
            )
            self._transport = self._tunnel = HostTunnel(udp, identity, node.address, node.key)
        else:
            peer = Peer(node.port, sockets.ipv4(HOST), udp.getsockname()[1], unprotected=True)
            self._transport = Datagrams(udp, node.address)
            reads = [b"\1\1\0\0" + mac + b"\0\0" + hits.framed(client, server, read)[14:] for read in reads]
        node.switch.tunnels.set_peer(identity, peer)
        count = udp.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) // _DATAGRAM_COST
        self._burst = [reads[number % len(reads)] for number in range(count)]

    def per_cpu_second(self, seconds: float) -> float:
        count, _, cpu = self._offer(seconds)
        return count / cpu

    def per_second(self, seconds: float) -> float:
        count, elapsed, _ = self._offer(seconds)
        return count / elapsed

    def _offer(self, seconds: float) -> tuple[int, float, float]:
        """Return the hits, the time for which the node had work, and the CPU time of its threads."""
        count, elapsed, end = 0, 0.0, time.monotonic() + seconds
        before = time.process_time() - time.thread_time()
        while not count or time.monotonic() < end:
            self._keep_tunnel_up()
            elapsed += self._send_burst()
            self._check_replies()
            count += len(self._burst)
        return count, elapsed, time.process_time() - time.thread_time() - before

    def _keep_tunnel_up(self) -> None:
        if (tunnel := self._tunnel) is None:
            return
        deadline = time.monotonic() + _TIMEOUT_SECONDS
        while (now := time.monotonic()) >= self._next_tick or not tunnel.is_up:
            if now > deadline:
                raise UnavailableError("the tunnel to the node does not open; is the machine busy?")
            if now >= self._next_tick:
                tunnel.tick()
                self._next_tick = now + TICK_SECONDS
            select.select([self._socket], [], [], 0 if tunnel.is_up else TICK_SECONDS)
            tunnel.receive()

    def _send_burst(self) -> float:
        """Return how long the node took to answer."""
        sent = partial(self._node.switch.port_counters, self._node.port)
        goal, start = sent().tx_frames + len(self._burst), time.perf_counter()
        self._transport.send(self._burst)
        while sent().tx_frames < goal:
            if time.perf_counter() > start + _TIMEOUT_SECONDS:
                raise UnavailableError("the node does not answer every read; is the machine busy?")
            time.sleep(1e-4)
        return time.perf_counter() - start

    def _check_replies(self) -> None:
        start = wire.HEADER_BYTES + (0 if self._tunnel else _UNPROTECTED_HEADER_BYTES)
        awaited = len(self._burst)
        while awaited:
            if not select.select([self._socket], [], [], _TIMEOUT_SECONDS)[0]:
                raise UnavailableError("a reply of the node was lost; is the machine busy?")
            replies = self._transport.receive()
            if not all(reply.startswith(self._node.value, start) for reply in replies):
                raise WrongResultError("the node gave a wrong reply, so its speed means nothing")
            awaited -= len(replies)


def figures(effort: Effort) -> Iterator[Figure]:
    for length in VALUE_LENGTHS:
        with ExitStack() as stack:
            single, double = _Node(stack, length, 1), _Node(stack, length, 2)
            sealed, parallel = (_Caller(stack, node, _SEALED, True) for node in (single, double))
            plain, what = _Caller(stack, single, _UNPROTECTED, False), f"hits of {length:,} bytes"
            for row, ours, peer in (
                (
                    Comparison(f"{what}, sealed", "unprotected", UNIT),
                    sealed.per_cpu_second,
                    plain.per_cpu_second,
                ),
                (
                    Comparison(f"{what}, the pipeline alone", "sealed", UNIT),
                    single.pipeline,
                    sealed.per_cpu_second,
                ),
                (
                    Comparison(f"{what}, two threads", "one", "a second"),
                    parallel.per_second,
                    sealed.per_second,
                ),
            ):
                yield row.measure(effort, partial(ours, effort.seconds), partial(peer, effort.seconds))
