"""Works out the limit that the recirculation ports set on a switch whose cables lie in several pipes.

It is arithmetic on the sizes of frames. Every packet that recirculates at all passes the port of the walk's
last pipe, so that port is the limit.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

from distcache.core.port_modes import PIPE_STRIDE
from distcache.core.protocol import framing, wire
from distcache.core.protocol.coherence_protocols import CoherenceProtocol
from distcache.core.protocol.messages import Role
from distcache.core.topology import Switch, Topology
from distcache.core.walks import BUDGETS, SHORT_REPLY_BYTES, WRITERS, Walk

PORT_GBPS = 100
# The check sequence, the preamble and the gap.
_FRAME_OVERHEAD = 4 + 8 + 12


@dataclass(frozen=True)
class Limit:
    """What one switch's busiest recirculation port carries. The names of the fields are JSON keys."""

    switch: str
    # How many pipes have cables, and whether that is the worst case for want of device ports.
    pipes: int
    assumed: bool
    # The most replies that walk in a second, and the share of the port that they take at the longest.
    walking_replies: int
    reply_share: float
    # The rounds of coherence a second that fit beside them, or None if no coherence packet recirculates.
    rounds: int | None


def of_topology(topology: Topology, pipes: int, protocol: CoherenceProtocol) -> list[Limit]:
    """Return the limit of each switch that recirculates, the lowest first.

    Only the board knows a front-panel connector's pipe, so connectors are taken to be spread over `pipes`.
    """
    limits = []
    for switch in topology.switches:
        ports = list(_ports(topology, switch))
        assumed = pipes > 1 and any("/" in name for name, _ in ports)
        limits.append(_limit(switch.name, _walk(ports, pipes), assumed, protocol, topology.value_bytes))
    return _lowest_first(limits)


def of_full_switches(pipes: int, protocol: CoherenceProtocol, value_bytes: int) -> list[Limit]:
    """Return the limits of a leaf and a spine that have cables of every kind in each of `pipes`."""
    roles = {"leaf": (Role.UPLINK, Role.SERVER, Role.CLIENT), "spine": (Role.DOWNLINK,)}
    walks = {name: Walk(itertools.product(range(pipes), kinds)) for name, kinds in roles.items()}
    return _lowest_first([_limit(name, walk, True, protocol, value_bytes) for name, walk in walks.items()])


def round_bytes(walk: Walk, protocol: CoherenceProtocol, value_bytes: int) -> int:
    """Return the most that one round, for a key with one spine copy, sends through the last pipe's port."""
    if not any(walk.after(pipe, role) for pipe, role in walk.ports if role in WRITERS):
        return 0
    invalidation = _on_the_wire(len(wire.coherence(bytes(16), 0, wire.InvalidationPath(0))))
    update = invalidation + value_bytes
    if protocol is CoherenceProtocol.TWO_PHASE:
        return invalidation + update
    # A REPLACE walks once to invalidate. With several pipes it walks again, as an INSTALL.
    return update * (2 if len(walk.pipes) > 1 else 1)


def _limit(name: str, walk: Walk, assumed: bool, protocol: CoherenceProtocol, value_bytes: int) -> Limit:
    capacity = PORT_GBPS * 1e9 / 8
    replies = sum(budget.rate for budget in BUDGETS) if walk.reply_sources else 0
    share = _sampled_bytes() / capacity if replies else 0.0
    each_round = round_bytes(walk, protocol, value_bytes)
    rounds = int(capacity * (1 - share) / each_round) if each_round else None
    return Limit(name, len(walk.pipes_of(*Role)), assumed, replies, round(share, 4), rounds)


def _sampled_bytes() -> int:
    """Return the most that a leaf's replies send through a recirculation port in a second."""
    longest = _on_the_wire(wire.MAX_DATAGRAM)
    short = longest - (wire.MTU - SHORT_REPLY_BYTES)
    return BUDGETS.short.rate * short + (BUDGETS.long.rate + BUDGETS.hinted.rate) * longest


def _lowest_first(limits: list[Limit]) -> list[Limit]:
    recirculating = (limit for limit in limits if limit.rounds or limit.walking_replies)
    return sorted(recirculating, key=lambda limit: (limit.rounds is None, limit.rounds))


def _on_the_wire(datagram_bytes: int) -> int:
    return framing.HEADER_BYTES + datagram_bytes + _FRAME_OVERHEAD


def _ports(topology: Topology, switch: Switch) -> Iterator[tuple[str, Role]]:
    for cable in topology.cables:
        if cable.leaf == switch.name:
            yield cable.port, Role.UPLINK
        if cable.spine == switch.name:
            yield cable.spine_port, Role.DOWNLINK
    for hosts, role in ((topology.servers, Role.SERVER), (topology.clients, Role.CLIENT)):
        yield from ((host.port, role) for host in hosts if host.leaf == switch.name)


def _walk(ports: list[tuple[str, Role]], pipes: int) -> Walk:
    """Deal the connectors to the pipes in turn. The uplinks come first, and so lie in as many as they can."""
    connectors: dict[str, int] = {}

    def pipe_of(name: str) -> int:
        connector, slash, _ = name.partition("/")
        return (
            connectors.setdefault(connector, len(connectors) % pipes) if slash else int(name) // PIPE_STRIDE
        )

    return Walk((pipe_of(name), role) for name, role in ports)
