"""A failure detector for servers, without I/O. It learns by probes which buckets share a server.

Nothing is probed until a request has trouble, or writes could share a batch. Buckets that no shim has claimed
count as one server without a name, so a shim that was dead from the start ends up with just its own buckets.
"""

from __future__ import annotations

import itertools
import math
import random
from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum, auto

from distcache.core.protocol import calls, probes, wire
from distcache.core.protocol.keys import BUCKETS, Hashing, digest_function, digest_of, key_text, server_bucket
from distcache.core.protocol.wire import Op, Packet, Status

PROBE_INTERVAL = 0.1
# The least time between two surveys of a server.
SURVEY_INTERVAL = 5.0
_MIN_ROUNDS = 3
# Probes in one round. Unclaimed buckets may belong to many servers.
_PROBES_FOR_A_SERVER, _PROBES_FOR_UNCLAIMED = 2, 8


class ServerState(Enum):
    """What the probes have shown of a server."""

    UP = auto()
    # The shim answers, and says that it has lost its store.
    NO_STORE = auto()
    # The shim, the way to it, or its store has stopped answering.
    SILENT = auto()


@dataclass(eq=False)
class Server:
    """A shim with its store, as far as probes have shown it. Unclaimed buckets have one without a name."""

    name: str
    buckets: set[int]
    state: ServerState = ServerState.UP
    # Why it is not up.
    reason: str = ""
    # Rounds of probes since it was last heard. Counting them, and not seconds, discounts our own pauses.
    unanswered: int = 0
    # The key of a request that has had trouble since the last round.
    suspect: bytes | None = None
    next_round: float = -math.inf
    # Whether one of its shims is of a release that knows no probe.
    predates_probes: bool = False
    # Whether its shim has said that it knows the op BATCH, and when it may next be asked.
    takes_batches: bool = False
    next_survey: float = -math.inf
    takes_calls: bool = False
    # Zero until it is needed, and again when the buckets change.
    known_fingerprint: int = 0

    @property
    def fingerprint(self) -> int:
        """The fingerprint of its buckets, by which a shim tells whether it still has just those."""
        self.known_fingerprint = self.known_fingerprint or calls.fingerprint_of(self.buckets)
        return self.known_fingerprint


class FailureDetector:
    """Probes the servers that requests have trouble with, and keeps the state of each.

    A server counts as silent after `silence` seconds without an answer. Probes carry the number `client`.
    """

    def __init__(self, client: int, service: str, silence: float) -> None:
        self.client = client
        self.hashing = Hashing()
        self.by_bucket = [Server("", set(range(BUCKETS)))] * BUCKETS
        # When `poll` has work next.
        self.wake_at = math.inf
        # Whether buckets have changed servers, and whose state has changed. The caller resets both.
        self.regrouped = False
        self.changed: list[Server] = []
        self._service = service
        self._silence = silence
        self._rounds = max(_MIN_ROUNDS, round(silence / PROBE_INTERVAL))
        self._named: dict[str, Server] = {}
        self._watched: dict[Server, None] = {}
        self._sequence = 0
        self._random = random.Random(client)
        # A key for each bucket, as far as found. A shim drops a datagram whose digest is not its key's.
        self._keys: dict[int, bytes] = {}
        self._candidates = (b"probe:%d" % number for number in itertools.count())

    @property
    def down(self) -> list[Server]:
        return [server for server in self._watched if server.state is not ServerState.UP and server.buckets]

    def outage(self, keys: Iterable[bytes]) -> str:
        """Return why the server of one of these keys is down, or nothing if none is."""
        if not self.down:
            return ""
        return next(filter(None, (self.server_of(self.hashing.digest_of(key)).reason for key in keys)), "")

    def server_of(self, digest: bytes) -> Server:
        return self.by_bucket[server_bucket(digest)]

    def suspect(self, server: Server, key: bytes) -> None:
        """Have the server of that key probed, until it answers and is up."""
        server.suspect = key
        self._watched[server] = None
        self.wake_at = min(self.wake_at, server.next_round)

    def survey(self, server: Server, key: bytes, now: float) -> None:
        """Find out which buckets the key's server has and whether it takes batches, unless asked lately."""
        if now >= server.next_survey:
            server.next_survey = now + SURVEY_INTERVAL
            self.suspect(server, key)

    def poll(self, now: float) -> list[bytes]:
        """Return the probes to send now."""
        datagrams = []
        for server in [server for server in self._watched if server.next_round <= now]:
            settled = server.state is ServerState.UP and server.suspect is None and not server.unanswered
            if settled or not server.buckets:
                del self._watched[server]
                continue
            if server.unanswered >= self._rounds:
                whose = server.name or "the key's server"
                reason = f"no answer from {whose}, through {self._service}, in {self._silence:.2g} s"
                self._set_state(server, ServerState.SILENT, f"{reason}, so it counts as down")
            datagrams += self._round(server)
            server.next_round = now + self._silence / self._rounds
        self.wake_at = min((server.next_round for server in self._watched), default=math.inf)
        return datagrams

    def take(self, reply: Packet) -> None:
        """Learn from the reply to a probe."""
        bucket = server_bucket(reply.digest)
        if reply.status == Status.INVALID:
            server = self.by_bucket[bucket]
            server.unanswered, server.predates_probes, server.takes_batches = 0, True, False
            self._set_state(server, ServerState.UP)
            return
        if reply.status != Status.OK:
            return
        try:
            report = probes.unpack(reply.value)
        except wire.MalformedError:
            return
        self._learn(report, bucket)

    def learn(self, report: probes.ProbeReport, key: bytes) -> None:
        """Learn from the answer to a probe that another part of the client has sent with that key."""
        self._learn(report, server_bucket(digest_function(report.hash_tags)(key)))

    def keys_in(self, server: Server, count: int) -> list[bytes]:
        """Return keys that lead to this server, as far as its buckets are known."""
        buckets = self._random.choices(list(server.buckets), k=count)
        return [self._key_in(server, bucket) for bucket in buckets]

    def _learn(self, report: probes.ProbeReport, bucket: int) -> None:
        if report.buckets:
            self.hashing.digest_of = digest_function(report.hash_tags)
        name = key_text(report.name.encode())
        # A shim without a configuration claims nothing, but the switches have sent it this bucket.
        server = self._claim(name, report.buckets | {bucket}, complete=bool(report.buckets))
        server.unanswered, server.takes_batches, server.takes_calls = (
            0,
            report.takes_batches,
            report.takes_calls,
        )
        if report.outage:
            self._set_state(server, ServerState.NO_STORE, f"{name}: {report.outage}")
        elif report.stall >= self._silence:
            self._set_state(server, ServerState.SILENT, f"{name}: its store has stopped answering")
        else:
            self._set_state(server, ServerState.UP)

    def _round(self, server: Server) -> list[bytes]:
        """Return one round of probes, for random buckets of the server and for its suspect key."""
        keys = self.keys_in(server, _PROBES_FOR_A_SERVER if server.name else _PROBES_FOR_UNCLAIMED)
        if server.suspect is not None and self.server_of(self.hashing.digest_of(server.suspect)) is server:
            keys[0] = server.suspect
        server.suspect = None
        server.unanswered += 1
        self._sequence = self._sequence % wire.MAX_SEQUENCE + 1
        digests = map(self.hashing.digest_of, keys)
        return [
            wire.request(Op.PROBE, self.client, self._sequence, *each)
            for each in zip(digests, keys, strict=True)
        ]

    def _key_in(self, server: Server, bucket: int) -> bytes:
        """Return a key of that bucket if one is known, and else the next that turns up for the server."""
        if bucket in self._keys:
            return self._keys[bucket]
        while True:
            key = next(self._candidates)
            self._keys[found := server_bucket(digest_of(key))] = key
            if found in server.buckets:
                return key

    def _claim(self, name: str, buckets: frozenset[int], complete: bool) -> Server:
        """Give these buckets to the named server. If the list is `complete`, it loses all others."""
        server = self._named.setdefault(name, Server(name, set()))
        if complete and (left := server.buckets - buckets):
            self._move(left, Server("", set()))
        self._move(set(buckets - server.buckets), server)
        return server

    def _move(self, buckets: set[int], server: Server) -> None:
        for bucket in buckets:
            former, self.by_bucket[bucket] = self.by_bucket[bucket], server
            former.buckets.discard(bucket)
            former.known_fingerprint = server.known_fingerprint = 0
            if not former.name:
                # The search goes on at once, until what is left is claimed or gives no answer.
                former.next_round = -math.inf
                former.unanswered = 1
                self.wake_at = -math.inf
            self.regrouped = True
        server.buckets |= buckets

    def _set_state(self, server: Server, state: ServerState, reason: str = "") -> None:
        if state is not server.state:
            self.changed.append(server)
        server.state, server.reason = state, reason
        if state is not ServerState.UP:
            self._watched[server] = None
            self.wake_at = min(self.wake_at, server.next_round)
