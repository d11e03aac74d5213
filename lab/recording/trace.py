"""Sends one request through a lab, and collects the switches' events for it and its coherence packets."""

from __future__ import annotations

import json
import re
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, field

from distcache.clients import operations
from distcache.clients.exchange import Exchange
from distcache.clients.operations import Operation
from distcache.clients.socket_pool import PooledSocket, check_timing
from distcache.core.errors import DistCacheError
from distcache.core.protocol import wire
from distcache.core.protocol.keys import Hashing, digest_function
from distcache.core.protocol.messages import FramePattern, Recorded
from distcache.core.protocol.wire import Op, Packet
from distcache.lab.record import LabRecord
from distcache.lab.recording.reader import recording
from distcache.tofino.soft.events import Event

# Ethernet, IPv4 and UDP. Switches refuse IPv4 options.
_HEADERS = 42
_ETHERNET_BYTES = 14
# What a frame at an appliance has more: the outer IPv4 and UDP headers, and the tunnel's.
_OUTER_BYTES = 40
# How such a frame goes on after the outer UDP header: the tunnel's header, and a packet to the service port.
_WRAPPED = re.compile(
    rb"\x01\x01\0\0.{6}\0\0\x45.{21}" + re.escape(wire.SERVICE_PORT.to_bytes(2, "big")), re.DOTALL
)
_COHERENCE_CLASS, _CLASS_MASK = 0x80, 0xC0
# Longer than a client's, so that a lab on a busy machine shows one transmission and not several.
RESEND_SECONDS = 1.0
# How long to wait, after the reply, for the updates that follow an invalidation.
UPDATE_SECONDS = 2.0


def ip_packet_in(frame: bytes) -> bytes:
    """Return the IPv4 packet that a frame carries, which at an appliance is the inner one."""
    return frame[_ETHERNET_BYTES + _OUTER_BYTES * bool(_WRAPPED.match(frame, _HEADERS)) :]


def packet_in(frame: bytes) -> Packet:
    return wire.decode(ip_packet_in(frame)[_HEADERS - _ETHERNET_BYTES :])


@dataclass
class Path:
    """One datagram's way from a host, through the switches, to a host or to where it was lost."""

    events: list[Event]

    @property
    def sent(self) -> Packet:
        return packet_in(self.events[0].frame)

    @property
    def is_coherence(self) -> bool:
        return self.sent.op & _CLASS_MASK == _COHERENCE_CLASS


@dataclass
class Traced:
    """A request's outcome, and the paths of its datagrams in the order in which they began."""

    digest: bytes
    # A read's value, or None.
    value: bytes | None = None
    error: str = ""
    seconds: float = 0.0
    paths: list[Path] = field(default_factory=list)
    dropped_events: int = 0


def get(lab: LabRecord, key: bytes, timeout: float) -> Traced:
    return _follow(lab, operations.get(key), timeout)


def set_(lab: LabRecord, key: bytes, value: bytes | None, timeout: float) -> Traced:
    """Trace a write. Without a value it is a bare GETEX, which counts as a write and changes nothing."""
    operation = operations.execute("GETEX", key) if value is None else operations.set_(key, value)
    return _follow(lab, operation, timeout)


def _follow(lab: LabRecord, operation: Operation[object], timeout: float) -> Traced:
    check_timing(timeout, RESEND_SECONDS)
    hashing, (request,) = Hashing(), operation.requests
    hashing.digest_of = digest_function(lab.topology.hash_tags)
    traced, pooled = Traced(hashing.digest_of(request.key)), PooledSocket(lab.service, hashing)
    patterns = [_pattern(client=(pooled.identity.client, 2**64 - 1))]
    if request.op != Op.GET:
        patterns.append(_pattern(op=(_COHERENCE_CLASS, _CLASS_MASK), digest=(traced.digest, b"\xff" * 16)))
    if any(spine.appliance for spine in lab.topology.spines):
        outer = bytes(_OUTER_BYTES)
        patterns += [FramePattern(outer + pattern.value, outer + pattern.mask) for pattern in patterns]
    exchange = Exchange(
        pooled.identity, [request], str(lab.service), timeout, RESEND_SECONDS, hashing=hashing
    )
    with closing(pooled.socket), recording(lab, lambda switches: switches.start_trace(patterns)) as read:
        start = time.monotonic()
        try:
            pooled.complete(exchange)
            result = operation.read(exchange.results)
            traced.value = result if isinstance(result, bytes) else None
        except DistCacheError as error:
            traced.error = str(error)
        traced.seconds = time.monotonic() - start
        _collect(traced, read)
    return traced


def _pattern(
    op: tuple[int, int] = (0, 0), client: tuple[int, int] = (0, 0), digest: tuple[bytes, bytes] = (b"", b"")
) -> FramePattern:
    """Return the pattern of the datagrams with these fields, each given as a value and a mask."""
    value, mask = (
        bytes(_HEADERS) + wire.request(op[part], client[part], 0, digest[part], b"") for part in (0, 1)
    )
    length = len(mask.rstrip(b"\0"))
    return FramePattern(value[:length], mask[:length])


def _collect(traced: Traced, read: Callable[[], Recorded]) -> None:
    events: list[Event] = []
    deadline = time.monotonic() + UPDATE_SECONDS
    while True:
        recorded = read()
        events += map(Event.from_json, json.loads(recorded.data))
        traced.paths, is_complete = own_paths(paths_of(events))
        traced.dropped_events = recorded.dropped
        if is_complete or time.monotonic() > deadline:
            return
        time.sleep(0.02)


def paths_of(events: list[Event]) -> list[Path]:
    """Join events into paths: the packet that one event sent out is that of the next."""
    paths: list[Path] = []
    awaiting: dict[bytes, Path] = {}
    for event in events:
        try:
            packet_in(event.frame)
        except wire.MalformedError:
            continue  # Other traffic can match a pattern by chance.
        if (path := awaiting.pop(ip_packet_in(event.frame), None)) is None:
            paths.append(path := Path([]))
        path.events.append(event)
        if event.out:
            awaiting[ip_packet_in(event.out)] = path
    return paths


def own_paths(paths: list[Path]) -> tuple[list[Path], bool]:
    """Leave out the coherence packets of other writes to the key, and say whether ours have all been seen.

    Ours are those between the request and its reply, and then the update of each copy that they left invalid.
    """
    ours = [at for at, path in enumerate(paths) if not path.is_coherence]
    if not ours:
        return [], True
    is_answered = paths[ours[-1]].sent.op == Op.REPLY
    end = ours[-1] + 1 if is_answered else len(paths)
    kept: list[Path] = []
    invalid: set[wire.InvalidationPath] = set()
    for at, path in enumerate(paths[ours[0] :], ours[0]):
        if path.is_coherence:
            copies, invalidates = wire.decode_coherence(path.sent)[1], path.sent.op == Op.INVALIDATE
            mended = {other for other in invalid if not invalidates and _overlap(copies, other)}
            if at >= end and not mended:
                continue
            invalid = invalid | {copies} if invalidates else invalid - mended
        kept.append(path)
    return kept, not (invalid and is_answered)


def _overlap(update: wire.InvalidationPath, invalidation: wire.InvalidationPath) -> bool:
    if invalidation.spine_generation:
        return bool(update.spine_generation) and update.spine == invalidation.spine
    return bool(update.leaf_generation)
