"""Holds the engine's string commands against a real Redis, byte for byte."""

import random
import socket
import time

import pytest

from distcache.servers.stores.semantics import MAX_VALUE, Entry, execute
from support.stores import redis_server

pytestmark = pytest.mark.store

FAR = 4_000_000_000
INTEGERS = [0, 1, -1, 7, 2**63 - 1, -(2**63), 2**63, 2**62, "+1", "01", "-0", " 1", "1\n", "", "x", "1_0"]
REALS = [
    *("0.1", "-0.1", ".5", "5.", ".", "1e3", "1E-3", "1e", "e1", "+2.5", "-0.0", "1.2.3", "1,5", "1.5\0"),
    *("1e-18", "5e-18", "-1e-30", "1e19", "1e4932", "2e4932", "1e-4950", "1e-4960", "0e99999999999"),
    *("0x10", "0x1.8p1", "0X.8", "0x", "0x1p", "0x1p-16446", "0x1p-16445"),
    *("inf", "-Infinity", "infinit", "nan", "1e" + "9" * 30, "0." + "3" * 5117, "0." + "3" * 5118),
]
# Each is far from the present, so that no reply depends on how long the test takes.
TIMES = [FAR, FAR + 1, FAR * 1000 + 499, FAR * 1000 + 500, 0, -5, 2**63 // 1000 + 1, -(2**63), 2**63, "x"]
CLOCKS = ["EX", "PX", "EXAT", "pxat"]
PLAIN = "GET STRLEN EXISTS TYPE GETDEL DEL UNLINK INCR DECR PERSIST TTL PTTL EXPIRETIME PEXPIRETIME"


def random_command(rng):
    def value():
        exact = f"{rng.uniform(-1, 1) * 10 ** rng.randint(-20, 25):.25g}"
        return rng.choice([rng.choice(INTEGERS), rng.choice(REALS), exact, "a\r\nb"])

    def options(*flags):
        choices = [[flag] for flag in flags] * 2 + [[clock, rng.choice(TIMES)] for clock in CLOCKS]
        choices += [["EX"], ["PERSIST"], ["KEEPTTL"], ["nx\0x"]] if rng.random() < 0.2 else []
        return [word for option in rng.choices(choices, k=rng.randint(0, 3)) for word in option]

    conditions = rng.choices(["NX", "xx", "GT", "LT", "GT", "LT", "a\nb\r\n"], k=rng.choice([0, 1, 1, 2]))
    expire = rng.choice(["EXPIRE", "PEXPIRE", "EXPIREAT", "PEXPIREAT"])
    words = rng.choice(
        [
            *[[name] for name in rng.sample(PLAIN.split(), 3)],
            ["SET", value(), *options("NX", "XX", "get", "KEEPTTL")],
            ["GETEX", *options("PERSIST")],
            [rng.choice(["SETEX", "psetex"]), rng.choice(TIMES), value()],
            [rng.choice(["SETNX", "GETSET", "APPEND"]), value()],
            [rng.choice(["INCRBY", "DECRBY"]), rng.choice(INTEGERS)],
            ["INCRBYFLOAT", value()],
            [expire, rng.choice(TIMES), *conditions],
        ]
    )
    if rng.random() < 0.03 and words[0] not in ("DEL", "UNLINK", "EXISTS"):
        words = words[:-1] or [*words, "extra"]
    return [str(word).encode() for word in words]


@pytest.fixture(scope="module")
def ask():
    """A function that sends a command to a real Redis, and returns the reply's bytes."""
    with (
        redis_server() as (address, _),
        socket.create_connection(address) as link,
        link.makefile("rb") as replies,
    ):

        def ask(name, *arguments):
            words = [name, b"k", *arguments]
            link.sendall(b"*%d\r\n" % len(words) + b"".join(b"$%d\r\n%s\r\n" % (len(w), w) for w in words))
            line = replies.readline()
            return line + replies.read(int(line[1:]) + 2) if line[:1] == b"$" and line[1:2] != b"-" else line

        yield ask


def milliseconds():
    return time.time_ns() // 1_000_000


@pytest.mark.requires("redis-server")
@pytest.mark.parametrize("seed", range(4))
def test_replies_and_entries_are_those_of_a_real_redis(ask, seed):
    rng, entry = random.Random(seed), None
    ask(b"DEL")
    for _ in range(1500):
        words = random_command(rng)
        before = milliseconds()
        reply = ask(*words)
        after = milliseconds()
        state = ask(b"GET"), ask(b"PEXPIRETIME")
        # Redis read its clock at some moment between ours.
        results = (execute(words, entry, now) for now in range(before, after + 1))
        seen = {
            (ours, *(execute([name], new, after)[0] for name in (b"GET", b"PEXPIRETIME"))): new
            for ours, new in results
        }
        assert (reply, *state) in seen, (words, entry)
        entry = seen[(reply, *state)]


@pytest.mark.parametrize("old", ["0", "0.1", "-1e4932", "1e4932", "inf"])
def test_floats_are_added_as_redis_adds_them(ask, old):
    for step in REALS:
        ask(b"SET", old.encode())
        words = [b"INCRBYFLOAT", step.encode()]
        assert execute(words, Entry(old.encode()), 0)[0] == ask(*words), step


def test_a_key_is_gone_from_its_deadline_on():
    entry = execute([b"SET", b"5", b"PX", b"10"], None, 100)[1]
    assert execute([b"PTTL"], entry, 109) == (b":1\r\n", Entry(b"5", 110))
    assert execute([b"GET"], entry, 110) == (b"$-1\r\n", None)
    assert execute([b"INCR"], entry, 110) == (b":1\r\n", Entry(b"1"))


def test_a_result_over_the_limit_is_refused_and_changes_nothing():
    full = execute([b"APPEND", b"x"], Entry(bytes(MAX_VALUE - 1), 9), 0)[1]
    assert len(full.value) == MAX_VALUE
    for words in ([b"APPEND", b"x"], [b"SET", bytes(MAX_VALUE + 1)]):
        reply, entry = execute(words, full, 0)
        assert reply.startswith(b"-ERR string exceeds") and b"1048576" in reply and entry == full


def test_an_unknown_command_is_named():
    assert execute([b"LPUSH\r\n", b"x"], None, 0) == (b"-ERR unknown command 'LPUSH  '\r\n", None)
