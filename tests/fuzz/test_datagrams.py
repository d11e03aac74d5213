"""The wire format, the shim and the client, on datagrams that are nearly right."""

from collections import Counter

from hypothesis import given, settings
from hypothesis import strategies as st

from distcache.clients.exchange import Exchange, Identity
from distcache.clients.requests import Request
from distcache.core.errors import DistCacheError
from distcache.core.protocol import wire
from distcache.core.protocol.keys import BUCKETS, digest_of
from distcache.core.protocol.messages import CacheId, CachePeer, DirectoryEntry, Layer, ShimConfig
from distcache.core.protocol.wire import Op, Status
from distcache.servers.shim import Shim
from distcache.servers.stores.base import Fill, StoreResult
from support.fuzzing import SCALE, blaming, cases, mutate

KEYS = [b"", b"hot", b"cold", b"k" * wire.MAX_KEY, wire.RESERVED_PREFIX + b"x"]
CACHES = [CacheId(Layer.LEAF, 0), CacheId(Layer.SPINE, 1)]
CONFIG = ShimConfig(1, "s", 0, [CachePeer(cache, "") for cache in CACHES], list(range(BUCKETS)))


def a_request(rng):
    op, key = rng.choice((Op.GET, Op.SET, Op.DELETE)), rng.choice(KEYS)
    value = rng.randbytes(rng.choice((0, 5, 128, 2000))) * (op == Op.SET)
    return wire.request(op, rng.randrange(3), rng.randrange(1000), digest_of(key), key, value)


@settings(derandomize=True, database=None, deadline=None, max_examples=int(100 * SCALE))
@given(st.integers(0, 255), st.integers(0, 2**64 - 1), st.integers(0, 2**32 - 1), st.binary(), st.binary())
def test_a_request_decodes_to_what_was_sent(op, client, sequence, key, value):
    packet = wire.decode(wire.request(op, client, sequence, digest_of(key), key, value))
    assert packet == (op, 0, 0, client, sequence, digest_of(key), bytes(20), key, value)


def test_a_datagram_is_refused_or_has_the_lengths_that_it_claims():
    seen = Counter()
    for rng in cases(10_000):
        datagram = mutate(rng, a_request(rng))
        with blaming(datagram):
            try:
                packet = wire.decode(datagram)
                claimed = int.from_bytes(datagram[4:6], "big"), int.from_bytes(datagram[6:8], "big")
                assert (len(packet.key), len(packet.value)) == claimed
                assert wire.HEADER_BYTES + sum(claimed) <= len(datagram) <= wire.MAX_DATAGRAM
                wire.decode_coherence(packet)
                seen["decoded"] += 1
            except wire.MalformedError:
                seen["refused"] += 1
    assert len(seen) == 2


def caching_shim():
    shim = Shim("s")
    shim.configure(CONFIG, 0)
    shim.store_connected()
    for cache in CACHES:
        shim.purges.confirm(cache, shim.purges.pending[cache])
    for cache in CACHES:
        assert not shim.register(cache, 128, [DirectoryEntry(digest_of(b"hot"), 7)])
    return shim


def test_the_shim_stores_only_sound_requests_and_sends_only_sound_datagrams():
    seen = Counter()
    for rng in cases(60):
        shim, store, acknowledgements = caching_shim(), {}, []
        for step in range(200):
            sound = acknowledgements.pop() if acknowledgements and rng.randrange(2) else a_request(rng)
            datagram, now = mutate(rng, sound) if rng.randrange(4) else sound, step / 20
            with blaming(datagram):
                shim.receive(datagram, now)
                for command in shim.take_commands(now):
                    assert digest_of(command.key) == command.digest
                    assert not command.key.startswith(wire.RESERVED_PREFIX)
                    if not isinstance(command, Fill) and command.op != Op.GET:
                        assert command.op in (Op.SET, Op.DELETE)
                        store[command.key] = command.value
                    shim.stored(command, StoreResult(Status.OK, store.get(command.key, b"")), now)
                shim.coherence.tick(now)
                while shim.out.datagrams:
                    sent = shim.out.datagrams.pop()
                    if wire.decode(sent).op != Op.REPLY:
                        acknowledgements.append(bytes([sent[0], Op.ACK]) + sent[2:])
        assert list(shim.coherence.directory) == [digest_of(b"hot")]
        seen += shim.out.counters
    assert all(seen[name] for name in ("malformed", "refused", "reads", "writes", "replacements", "updates"))


def test_the_client_takes_only_the_reply_to_its_own_request():
    seen = Counter()
    for rng in cases(10_000):
        request = Request(rng.choice((Op.GET, Op.SET, Op.DELETE)), b"key")
        exchange = Exchange(Identity(5), [request], "service", 1, 0.1)
        (sent,) = exchange.poll(0)
        reply = mutate(rng, wire.reply(wire.decode(sent), rng.choice(list(Status)), b"value"))
        with blaming(reply):
            try:
                exchange.receive(reply)
                # Out of time, unless it has its answer.
                exchange.poll(2)
            except DistCacheError as error:
                seen[type(error)] += 1
                continue
            assert exchange.finished
            assert reply[:2] == bytes([wire.VERSION, Op.REPLY]) and reply[8:36] == sent[8:36]
            assert reply[2] == (Status.ABSENT if exchange.results == [None] else Status.OK)
            seen["answered"] += 1
    assert len(seen) == 6
