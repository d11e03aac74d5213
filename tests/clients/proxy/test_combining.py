"""Combined writes are answered as if each had gone to the store by itself."""

import random

import hiredis
import pytest

from distcache.clients.proxy import combining, resp, write_runs
from distcache.servers.stores import semantics
from distcache.servers.stores.arithmetic import LARGEST, SMALLEST

STARTS = [None, b"0", b"x", *(b"%d" % n for n in (LARGEST, LARGEST - 3, SMALLEST, SMALLEST + 3))]
AMOUNTS = [b"0", b"2", b"-2", b"01", b"x", b"9" * 18, b"-" + b"9" * 18, b"%d" % LARGEST, b"%d" % SMALLEST]


def one_by_one(writes, entry):
    replies = []
    for write in writes:
        reply, entry = semantics.execute(write[1:], entry, 0)
        replies.append(reply)
    return replies, entry


@pytest.mark.parametrize("seed", range(5))
def test_replies_and_values_are_those_of_single_writes(seed):
    rng, merged, refused = random.Random(seed), 0, 0
    for _ in range(2000):
        forms = [
            (b"incr",),
            (b"decr",),
            (b"set", rng.choice(AMOUNTS)),
            (b"set", b"1", b"nx"),
            (b"incr", b"1"),
        ]
        forms += [(name, rng.choice(AMOUNTS)) for name in (b"incrby", b"decrby", b"set")]
        writes = [(b"k", *form) for form in rng.choices(rng.sample(forms, 2), k=12)]
        entry = None if (start := rng.choice(STARTS)) is None else semantics.Entry(start)
        kind, end = combining.leading(writes, 0)
        (reply,), after = one_by_one([combining.merge(kind, writes[:end])], entry)
        if (replies := combining.split(kind, writes[:end], reply)) is None:
            assert after == entry
            refused += 1
        else:
            assert (replies, after) == one_by_one(writes[:end], entry)
            merged += end > 1
    assert merged > 100 and refused > 20


def test_only_a_single_increment_is_remembered_and_the_memory_is_bounded():
    known = combining.KnownIncrements()
    known.learn(b"set", [(b"k", b"set", b"v")])
    known.learn(b"two", [(b"k", b"incr")] * 2)
    assert known == {}
    for number in range(combining.MAX_KNOWN_INCREMENTS + 1):
        known.learn(b"%d" % number, [(b"%d" % number, b"decr")])
    assert 0 < len(known) <= combining.MAX_KNOWN_INCREMENTS


def test_what_bypasses_the_parser_is_what_the_parser_would_give():
    rng, bypassed = random.Random(0), 0
    words = (b"k", b"", b"\r\n", b"$1", b"*3", b"GET", b"v\r\n*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$1\r\nv")
    for _ in range(5000):
        name, length = rng.choice((b"SET", b"set", b"INCR", b"DEL", b"GET")), rng.randint(0, 3)
        commands = [(name, *rng.choices(words, (9, 1, 1, 1, 1, 1, 1), k=length)) for _ in range(3)]
        data = bytearray(b"".join(map(hiredis.pack_command, commands)))
        if rng.random() < 0.5:
            data[rng.randrange(len(data))] = rng.choice(b"*$\r\n-0129x")
        if (writes := write_runs.only_writes(bytes(data))) is not None:
            parser = resp.Parser()
            parser.feed(bytes(data))
            assert [*map(write_runs.as_write, iter(parser.take, None))] == writes and not parser.waiting
            bypassed += 1
    assert bypassed > 500
