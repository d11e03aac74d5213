"""Feeds the proxy's read threads mutated commands and replies. test_sanitizers.py runs it.

What a thread answers must be what Python's parser and fast path would answer, and it must give back the rest.
"""

import asyncio
import json
import random
import socket
import threading
import time
from collections import Counter
from contextlib import closing, suppress

import hiredis

from distcache.clients import fast_path
from distcache.clients.dispatcher import Dispatcher, Settings
from distcache.clients.proxy import resp
from distcache.clients.proxy.read_threads import ReadThreads
from distcache.core.address import Address
from distcache.core.protocol import slots, wire
from distcache.core.protocol.keys import tagged_digest_of
from distcache.core.protocol.wire import Status
from support.fuzzing import SEED, cases, mutate

AT_ONCE = 40
ODD_KEYS = [b"", b"{}", b"{a}b", b"a}{b", b"a{b}{c}", b"a\r\nb", b"k" * 1024, b"k" * 1025, b"__distcache__:x"]


def replies_to(request):
    """Return the datagrams that answer a GET. They depend only on its key."""
    rng = random.Random(b"%d %b" % (SEED, request.key))
    value = rng.randbytes(rng.choice((0, 1, 9, 10, 64, 100, 1000, wire.MAX_PAYLOAD)))
    status, value = rng.choice(
        [(Status.OK, value)] * 40
        + [(Status.ABSENT, b""), (Status.ABSENT, slots.pack_envelope(value[:100], 2**40))] * 10
        + [(Status.ABSENT, slots.pack_envelope(value[:300], rng.choice((None, 1)))), (Status.RETRY, b"later")]
    )
    good = wire.reply(request, status, value)
    if rng.random() < 0.2:
        # A mutation must not make it the reply to another read.
        bad = mutate(rng, good[:8] + bytes(8) + good[16:])
        return [bad[:8] + good[8:16] + bad[16:] if len(bad) >= 16 else bad, good]
    return [good] if rng.random() > 0.005 else []


def expected_reply(key, protocol):
    request = wire.decode(fast_path.build_get(1, tagged_digest_of(key), key))
    for datagram in replies_to(request):
        with suppress(wire.MalformedError):
            if (reply := wire.decode(datagram)).op == wire.Op.REPLY and reply.digest == request.digest:
                result = fast_path.plain_result(reply, time.time)
                assert result is not False, key
                return resp.bulk(result) if result is not None else b"_\r\n" if protocol == 3 else resp.NULL
    raise AssertionError(f"{key} has no reply")


def serve(udp):
    while datagram := (received := udp.recvfrom(wire.MTU))[0]:
        request = wire.decode(datagram)
        if datagram == fast_path.build_get(request.client, tagged_digest_of(request.key), request.key):
            for reply in replies_to(request):
                udp.sendto(reply, received[1])


def commands_of(rng):
    def command():
        key = (
            rng.choice(ODD_KEYS) if rng.random() < 0.03 else b"key:%d" % rng.randrange(rng.choice((3, 9999)))
        )
        packed = hiredis.pack_command((rng.choice((b"GET", b"get")), key))
        return mutate(rng, packed)[:2000] if rng.random() < 0.02 else packed

    return b"".join(command() for _ in range(rng.choice((1, 5, 70, 300)))) + b"PING\r\n"


def drain(stream):
    received = b""
    with suppress(BlockingIOError):
        while chunk := stream.recv(1 << 20, socket.MSG_DONTWAIT):
            received += chunk
    return received


class Connection:
    def __init__(self):
        self.returned = asyncio.get_running_loop().create_future()
        self.take_back = self.returned.set_result


async def run_case(threads, rng, seen):
    protocol, prefix = rng.choice((2, 3)), wire.database_prefix(rng.choice((0, 0, 15)))
    stream, connection = commands_of(rng), Connection()
    near, far = socket.socketpair()
    with near, far:
        near.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, rng.choice((4096, 1 << 20)))
        cut = rng.choice((len(stream), rng.randrange(len(stream))))
        far.sendall(stream[:cut])
        assert threads.lend(connection, near, protocol, prefix)
        await asyncio.sleep(0)
        far.sendall(stream[cut:])
        returned = await asyncio.wait_for(connection.returned, 60)
        left, replies = returned.commands + drain(near), drain(far) + returned.unsent
    assert stream.endswith(left)
    (parser := resp.Parser()).feed(stream[: len(stream) - len(left)])
    answered = list(iter(parser.take, None))
    assert len(answered) == returned.served and not parser.waiting
    assert all(name.lower() == b"get" and not wire.validation_error(key, b"") for name, key in answered)
    assert replies == b"".join(expected_reply(prefix + key, protocol) for _, key in answered)
    seen.update(served=returned.served, unsent=len(returned.unsent), commands=len(returned.commands))


async def main():
    seen, all_cases = Counter(), cases(200)
    dispatcher = Dispatcher("fuzz", Settings(3, 0.1, 256, 256, fail_fast=True), Counter())
    dispatcher.detector.hashing.digest_of = tagged_digest_of

    async def work():
        for rng in all_cases:
            await run_case(threads, rng, seen)

    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.bind(("127.0.0.1", 0))
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
        threading.Thread(target=serve, args=(udp,), daemon=True).start()
        with closing(ReadThreads(2, Address(*udp.getsockname()), 0.1, dispatcher)) as threads:
            await asyncio.gather(*(work() for _ in range(AT_ONCE)))
            seen.update({name: count for name, count in threads.tally().items() if isinstance(name, str)})
        print(json.dumps(seen))


asyncio.run(main())
