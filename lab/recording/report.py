"""Turns a traced request into its report: each datagram's hops, by the topology's names and with notes."""

from __future__ import annotations

import asyncio
import itertools
from dataclasses import dataclass, replace

from distcache.control import remote
from distcache.core.port_modes import PIPE_STRIDE
from distcache.core.protocol import slots, wire
from distcache.core.protocol.keys import key_text
from distcache.core.protocol.wire import Op, Packet, Status
from distcache.core.runtime import rpc
from distcache.core.runtime.tcp import Tcp
from distcache.lab.record import LabRecord
from distcache.lab.recording.notes import Names, Notes
from distcache.lab.recording.trace import Path, Traced, ip_packet_in, packet_in
from distcache.lab.recording.wiring import Wiring
from distcache.tofino.soft.events import Event, Step

FORMAT_VERSION = 1
_SOURCE, _DESTINATION = slice(12, 16), slice(16, 20)  # The addresses in an IPv4 packet.


@dataclass(frozen=True)
class Hop:
    """One pass through a switch, or the loss of a frame at a port. The fields are JSON keys."""

    switch: str
    # The real switch, which differs from `switch` where that is virtual.
    chip: str
    pipe: int
    port: str
    microseconds: int
    op: str
    # All None if the frame was dropped. `to` is None for a recirculation too.
    out_op: str | None
    out_port: str | None
    to: str | None
    drop: str | None
    notes: list[str]
    steps: list[Step]
    frame: str
    out_frame: str


@dataclass(frozen=True)
class Datagram:
    """One datagram that a host sent, and what became of it. The fields are JSON keys."""

    op: str
    sender: str
    # None if it was dropped, or is still on its way.
    receiver: str | None
    # What its sender meant by it, where the op does not say.
    note: str
    hops: list[Hop]


@dataclass(frozen=True)
class Report:
    """The result of `distcache trace`. The fields are JSON keys."""

    version: int
    key: str
    digest: str
    # The switch or server that sent the last reply to arrive.
    answered_by: str | None
    value_bytes: int | None
    error: str | None
    microseconds: int
    dropped_events: int
    datagrams: list[Datagram]


def report(lab: LabRecord, key: bytes, traced: Traced) -> Report:
    reader = _Reader(lab, traced)
    datagrams = [reader.datagram(path) for path in traced.paths]
    answers = [one for one in datagrams if one.receiver and one.hops[-1].out_op == "REPLY"]
    return Report(
        FORMAT_VERSION,
        key_text(key),
        traced.digest.hex(),
        _answerer(answers[-1]) if answers else None,
        None if traced.value is None else len(traced.value),
        traced.error or None,
        round(traced.seconds * 1e6),
        traced.dropped_events,
        datagrams,
    )


def _answerer(datagram: Datagram) -> str:
    turned = (hop.switch for hop in datagram.hops if hop.op != hop.out_op)
    return next(turned, datagram.sender)


class _Reader:
    def __init__(self, lab: LabRecord, traced: Traced) -> None:
        self._layout = layout = lab.topology
        self._wiring = Wiring(layout)
        self._parts = slots.part_digests(traced.digest)
        self._start = traced.paths[0].events[0].time if traced.paths else 0
        # When the shim last got a request.
        self._asked_at = self._start
        # Without a controller, the notes give the nodes' numbers.
        found = asyncio.run(rpc.or_none(remote.state(Tcp(), lab.controller_addresses)))
        self._names = Names(
            {spine.node: name for name, spine in found[0].spines.items()} if found else {},
            {node: name for name, node in found[0].leaves.items()} if found else {},
            {host.address: host.name for host in layout.servers + layout.clients},
        )

    def datagram(self, path: Path) -> Datagram:
        first, last, sent = path.events[0], path.events[-1], path.sent
        hops, receiver = [self._hop(event) for event in path.events], None
        # A cable leads to a real switch or host, and only what follows shows which virtual one was meant.
        for at, (hop, following) in enumerate(itertools.pairwise(list(hops))):
            if hop.to == following.chip:
                hops[at] = replace(hop, to=following.switch)
        if hops[-1].to in self._names.hosts.values():
            receiver = self._host(last.out, _DESTINATION)
            hops[-1] = replace(hops[-1], to=receiver)
        if sent.op < Op.REPLY:
            self._asked_at = last.time
            is_part = sent.digest in self._parts
            note = f"It reads part {self._parts.index(sent.digest)} of the value." if is_part else ""
        else:
            note = self._shim_note(sent, first.time)
        return Datagram(_name(Op, sent.op), self._host(first.frame, _SOURCE), receiver, note, hops)

    def _shim_note(self, packet: Packet, time: int) -> str:
        after = f"{(time - self._asked_at) / 1e6:.2f} ms after it got the request"
        if packet.op == Op.REPLY:
            is_refusal = Status.INVALID <= packet.status <= Status.UNKNOWN
            detail = f": {key_text(packet.value)}" if is_refusal else f", with {len(packet.value)} bytes"
            return f"The shim answers {_name(Status, packet.status)} {after}{detail * bool(packet.value)}."
        stamp, copies = wire.decode_coherence(packet)
        holders = [self._names.leaf(copies.leaf)] * bool(copies.leaf_generation)
        holders += [self._names.spine(copies.spine)] * bool(copies.spine_generation)
        version = wire.decode_stamp(stamp).version
        return f"The shim sends version {version} for the key in {' and '.join(holders)}, {after}."

    def _hop(self, event: Event) -> Hop:
        # A switch that was replaced has a suffix in the fabric.
        chip = event.switch.partition("#")[0]
        notes = Notes(event, self._names) if event.kind == "ingress" and event.steps[1:] else None
        out = None
        if event.egress_port is not None:
            out = self._wiring.at(chip, event.egress_port, self._host(event.out, _DESTINATION))
        return Hop(
            self._virtual_name(chip, notes),
            chip,
            event.port // PIPE_STRIDE,
            self._wiring.at(chip, event.port).port,
            (event.time - self._start) // 1000,
            _name(Op, packet_in(event.frame).op),
            _name(Op, packet_in(event.out).op) if out else None,
            out.port if out else None,
            out.peer if out else None,
            event.drop,
            notes.sentences() if notes else [],
            event.steps,
            event.frame.hex(),
            event.out.hex(),
        )

    def _host(self, frame: bytes, address: slice) -> str:
        return self._names.host(ip_packet_in(frame)[address])

    def _virtual_name(self, chip: str, notes: Notes | None) -> str:
        if self._layout.virtual is None or notes is None:
            return chip
        if notes.node is None:
            return self._layout.clients[0].leaf
        names = self._names.spines if chip == self._layout.virtual.spine else self._names.leaves
        return names.get(notes.node, chip)


def _name(kind: type[Op | Status], number: int) -> str:
    return next((member.name for member in kind if member == number), str(number))
