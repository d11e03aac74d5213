"""A child of test_sanitizers.py: the shim's fast path gets mutated requests, and mutated replies from Redis.

Every datagram must be answered or reach Python. While the replies are intact, the C must read only what
Python would, and answer as Python would. Prints what became of the datagrams.
"""

import asyncio
import itertools
import json
import socket
from collections import Counter
from contextlib import suppress

import hiredis

from distcache.core.address import Address
from distcache.core.protocol import wire
from distcache.core.protocol.keys import BUCKETS, digest_function
from distcache.core.protocol.wire import Op, Status
from distcache.core.runtime.datagrams import Datagrams
from distcache.servers.data_socket import Port, open_socket
from distcache.servers.fast_path.selector import ServingSelector
from distcache.servers.fast_path.workers import Workers
from support.fuzzing import cases, mutate

LOOPBACK = Address("127.0.0.1", 0)
STARTS = (b"", b"k", b"{tag}", b"a{}b", b"{", b"\r\n", wire.RESERVED_PREFIX, wire.RESERVED_PREFIX[:-1])
# After a value that is too long the next reads go to Python, so those are few.
LENGTHS = (*(None, 0, 1, 64, 64, 64, 1500, wire.MAX_PAYLOAD) * 6, wire.MAX_PAYLOAD + 1, 70_000)
sequences = itertools.count(1)
seen = Counter()


def value_of(key):
    length = LENGTHS[sum(key) % len(LENGTHS)]
    return None if length is None else (key + b"\r\n$" * length)[:length]


def request(rng, digest_of):
    key = rng.choice(STARTS) + rng.randbytes(rng.choice((0, 1, 8, 8, 100, 250, 255, 1025)))
    datagram = wire.request(Op.GET, 1, next(sequences), digest_of(key), key)
    return mutate(rng, datagram) if rng.randrange(3) == 0 else datagram


def redis_reply(rng, key):
    if rng.randrange(40) == 0:
        return b"-WRONGTYPE no\r\n"
    return b"$-1\r\n" if (value := value_of(key)) is None else b"$%d\r\n%b\r\n" % (len(value), value)


def expected_replies(requests, digest_of):
    for datagram in requests:
        with suppress(wire.MalformedError):
            read = wire.decode(datagram)
            is_valid = read.digest == digest_of(read.key) and not wire.validation_error(read.key, b"")
            if (
                read.op == Op.GET
                and is_valid
                and len((value := value_of(read.key)) or b"") <= wire.MAX_PAYLOAD
            ):
                yield wire.reply(read, Status.ABSENT if value is None else Status.OK, value or b"")


async def one_case(rng, workers, fabric, handed):
    hash_tags, is_intact = rng.randrange(2), rng.randrange(3)
    digest_of = digest_function(hash_tags)
    workers.allow(range(BUCKETS), hash_tags)
    requests = [request(rng, digest_of) for _ in range(rng.choice((1, 10, 24)))]
    ours, redis = socket.socketpair()
    redis.setblocking(False)
    reader, unsent, replies, repeats = hiredis.Reader(), b"", [], workers.total("repeats")

    def is_done():
        replies.extend(fabric.receive())
        return len(replies) + len(handed) + workers.total("repeats") - repeats == len(requests)

    with ours, redis, workers.connected(0, ours):
        fabric.send(requests)
        while not is_done():
            await asyncio.sleep(0)
            with suppress(BlockingIOError):
                reader.feed(redis.recv(1 << 16))
            while words := reader.gets():
                assert (words[0], len(words)) == (b"GET", 2)
                reply = redis_reply(rng, words[1])
                unsent += reply if is_intact or rng.randrange(4) else mutate(rng, reply)
            if unsent:
                with suppress(BlockingIOError):
                    unsent = unsent[redis.send(unsent[: rng.choice((1, 3, 100, 1 << 16, 1 << 17))]) :]
            elif not is_intact:
                # A mutated length may announce more than will ever come.
                redis.shutdown(socket.SHUT_WR)
                while not is_done():  # noqa: ASYNC110
                    await asyncio.sleep(0)
    assert not is_intact or set(replies) <= set(expected_replies(requests, digest_of))
    for datagram in requests:
        for key in workers.recent_keys(datagram[20:36].ljust(16)):
            assert len(key) < 256
    seen.update({"answered": len(replies), "handed over": len(handed)})
    handed.clear()


async def main(selector):
    with open_socket(LOOPBACK, None) as near, open_socket(LOOPBACK, None) as far:
        data, service, handed = near.getsockname(), Address(*far.getsockname()), []
        workers = Workers(Port(near, service, Datagrams(near, service)), selector, 1)
        fabric = Datagrams(far, data)
        with workers.running(handed.extend, lambda _: seen.update(["lost"])):
            for rng in cases(300):
                await asyncio.wait_for(one_case(rng, workers, fabric, handed), 30)


if __name__ == "__main__":
    selector = ServingSelector()
    asyncio.SelectorEventLoop(selector).run_until_complete(main(selector))
    print(json.dumps(seen))
