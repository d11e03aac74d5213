"""Takes the datagrams that reach a shim: checks each, and refuses it or passes it on. No I/O."""

from __future__ import annotations

from typing import TYPE_CHECKING

from distcache.core.protocol import commands, link_probes, slots, wire
from distcache.core.protocol.keys import digest_function, server_bucket
from distcache.core.protocol.probes import ProbeReport
from distcache.core.protocol.wire import Op, Packet, Status
from distcache.servers import batches
from distcache.servers.calls import CALL_OPS
from distcache.servers.coherence.hints import hint_for
from distcache.servers.responder import Responder
from distcache.servers.transfers import Transfers
from distcache.servers.write_log import WriteLog

if TYPE_CHECKING:
    from distcache.servers.shim import Shim

# The most requests that may await the store. Further ones are shed.
MAX_COMMANDS = 4096
# The keys of recent reads are kept in two generations of this size, so that a new holder is filled at once.
RECENT_KEYS = 2048

# These are plain numbers, since every datagram is compared with them.
_GET, _BATCH, _REPLY, _ACK = int(Op.GET), int(Op.BATCH), int(Op.REPLY), int(Op.ACK)
# The requests that are complete and valid if their key and value are.
_SIMPLE = frozenset(map(int, (Op.GET, Op.SET, Op.DELETE)))
_FOR_THE_STORE = frozenset((Op.GET, Op.SET, Op.DELETE, Op.COMMAND, Op.QUERY, Op.BATCH, *CALL_OPS))


class Intake:
    """A request that it accepts goes to the store, to coherence or to the shim's calls."""

    def __init__(self, shim: Shim, responder: Responder, transfers: Transfers, writes: WriteLog) -> None:
        self._shim = shim
        self._out = shim.out
        self._responder = responder
        self._transfers = transfers
        self._writes = writes
        self._recent_keys: dict[bytes, bytes] = {}
        self._older_keys: dict[bytes, bytes] = {}

    def recent_key(self, digest: bytes) -> bytes | None:
        """Return the key of that digest, if it has been read lately."""
        return self._recent_keys.get(digest, self._older_keys.get(digest))

    def receive(self, datagram: bytes, now: float) -> None:
        """Handle a request, an acknowledgement or a link probe. Anything else is counted as malformed."""
        shim = self._shim
        try:
            packet = wire.decode(datagram)
            if packet.op >= _REPLY:
                self._came_back(packet, now)
            elif (digest := shim.digest_of(packet.key)) == packet.digest:
                if packet.op in _SIMPLE and not wire.validation_error(packet.key, packet.value):
                    self._serve(packet, now)
                else:
                    self._unwrap(packet, now)
            elif packet.op == _GET and packet.digest in slots.part_digests(digest):
                self._out.counters["part_reads"] += 1
                self._out.answer(packet, shim.coherence.part(packet.digest))
            elif packet.digest == digest_function(not shim.hash_tags)(packet.key):
                self._refuse_digest(packet)
            else:
                raise wire.MalformedError("not a request for the key that it carries")
        except wire.MalformedError:
            self._out.counters["malformed"] += 1

    def _came_back(self, packet: Packet, now: float) -> None:
        if link_probes.is_probe(packet):
            # The hit ratio compares this counter with the switches', which leave probes out.
            self._out.counters["datagrams"] -= 1
            self._shim.probe_returned(packet.sequence)
        elif packet.op == _ACK:
            self._shim.coherence.acknowledged(packet, now)
        else:
            raise wire.MalformedError("not a request")

    def _refuse_digest(self, request: Packet) -> None:
        shim = self._shim
        if shim.config is None:
            self._out.refuse(request, Status.RETRY, f"{shim.name}: waiting for the controller")
        else:
            reason = f"this cluster has {'' if shim.hash_tags else 'no '}hash tags; upgrade the client"
            self._out.refuse(request, Status.WRONG_DIGEST, reason)

    def _unwrap(self, request: Packet, now: float) -> None:
        """Answer probes and fragments, and serve any other request once it is complete and valid."""
        shim = self._shim
        if request.op == Op.PROBE:
            stall = shim.stall(now)
            features = {
                "takes_batches": True,
                "takes_calls": not shim.calls.problem,
                "hash_tags": shim.hash_tags,
            }
            report = ProbeReport(shim.name, shim.ownership.owned, shim.store_problem, stall, **features)
            self._out.answer(request, report.pack())
            return
        if request.op == Op.INTERRUPT:
            shim.calls.interrupt(request)
            return
        try:
            if request.op == Op.READ:
                request = request._replace(op=Op.GET)
            elif request.op in (Op.UPLOAD, Op.COMMIT, Op.DOWNLOAD):
                if (reassembled := self._transfers.receive(request, now)) is None:
                    return
                request = reassembled
            problem = _validation_error(request)
        except wire.MalformedError as error:
            problem = str(error)
        if problem:
            self._out.refuse(request, Status.INVALID, problem)
        else:
            self._serve(request, now)

    def _serve(self, request: Packet, now: float) -> None:
        """Send a valid request to the store, by way of coherence if a switch holds its key."""
        shim, out, digest = self._shim, self._out, request.digest
        is_get = request.op == _GET
        is_read = is_get or request.op in wire.READ_OPS
        if problem := shim.read_problem(digest, now) if is_read else shim.write_problem(now):
            return out.refuse(request, Status.RETRY, f"{shim.name}: {problem}")
        if server_bucket(digest) not in shim.ownership.served:
            return out.refuse(request, Status.RETRY, f"{shim.name}: the key is moving between servers")
        if shim.at_store + len(out.commands) >= MAX_COMMANDS:
            return out.shed(request, f"{shim.name}: the store is overloaded")
        awaited, identity = self._responder.awaited, (request.client, request.sequence)
        if identity in awaited:
            out.counters["repeats"] += 1
            return None
        if not is_read:
            self._writes.note_served(shim.ownership.served, now)
            request = self._writes.screen(request, now)
        if request.op == _BATCH:
            return self._serve_batch(request)
        if not is_get and request.op in CALL_OPS:
            return shim.calls.serve(request, now)
        awaited.add(identity)
        out.counters["reads" if is_read else "writes"] += 1
        if is_get or not is_read:
            shim.usage.note(digest, is_read)
        if is_get:
            self._recent_keys[digest] = request.key
            if len(self._recent_keys) >= RECENT_KEYS:
                self._older_keys, self._recent_keys = self._recent_keys, {}
        if (cached := shim.coherence.directory.get(digest)) is None:
            return out.commands.append(request)
        if cached.key is None:
            shim.coherence.learn_key(cached, request.key)
        if shim.coherence.needs_hint(cached, is_get, now):
            third_layer = shim.config.third_layer if shim.config else ()
            request = wire.with_spine_only_hint(request, hint_for(cached.holders, third_layer))
        return shim.coherence.submit(cached, request, now)

    def _serve_batch(self, request: Packet) -> None:
        """Send a batch to the store, without those writes that would not take effect there."""
        shim = self._shim
        try:
            cached = shim.coherence.directory.keys()
            request, digests = batches.screen(request, shim.ownership.served, cached, shim.digest_of)
        except wire.MalformedError as error:
            self._out.refuse(request, Status.INVALID, str(error))
            return
        self._responder.awaited.add((request.client, request.sequence))
        self._out.counters["batches"] += 1
        self._out.counters["writes"] += len(digests)
        for digest in digests:
            shim.usage.note(digest, False)
        self._out.commands.append(request)


def _validation_error(request: Packet) -> str | None:
    if request.op not in _FOR_THE_STORE:
        return f"this shim does not know operation {request.op}; upgrade it"
    if request.op in CALL_OPS:
        return None
    if request.op == Op.BATCH:
        # Its writes are checked as they are screened.
        return None if len(request.value) <= wire.MAX_PAYLOAD else "a batch must fit one datagram"
    words = commands.words_of(request)
    if request.op in (Op.COMMAND, Op.QUERY) and commands.op_of(words) != request.op:
        return f"operation {request.op} cannot carry the command {words[0][:64]!r}"
    return wire.validation_error(request.key, max(words, key=len))
