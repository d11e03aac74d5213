"""The proxy's parsing, limits, pipelines and passwords."""

import os
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

from distcache.clients.proxy import resp
from distcache.core.protocol import wire
from support import proxies, stores
from support.labs import distcache, eventually
from support.proxies import Raw


def test_an_unknown_command_is_named_and_the_connection_lives(proxy):
    with Raw(proxy) as ask:
        for name in (b"HSETT", b"json.get", b"config|get"):
            assert ask(name, "k").startswith(b"-ERR unknown command '%b'" % name)
        assert b"'\\x1b[2J\\r\\n+OK'" in ask(b"\x1b[2J\r\n+OK")
        assert ask("SELECT", 16) == b"-ERR DB index is out of range\r\n"
        assert ask("PING") == b"+PONG\r\n"


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("BLPOP k 0", b"give it a timeout"),
        ("XREAD COUNT 1 BLOCK 0 STREAMS k $", b"give it a timeout"),
        ("XREADGROUP GROUP g c BLOCK 0 STREAMS k >", b"give it a timeout"),
        ("SUBSCRIBE news", b"no Pub/Sub"),
        ("PUBLISH news x", b"no Pub/Sub"),
        ("SWAPDB 0 1", b"cannot be swapped"),
        ("REPLICAOF no one", b"about one Redis server"),
        ("CONFIG SET maxmemory 1", b"--admin"),
        ("FUNCTION FLUSH", b"--admin"),
        ("DEBUG OBJECT k", b"--admin"),
    ],
)
def test_what_is_left_out_says_why(proxy, command, cause):
    with Raw(proxy) as ask:
        reply = ask(*command.split())
    assert reply.startswith(b"-ERR ") and cause in reply and command.split()[0].encode() in reply


@pytest.mark.requires("redis-server")
def test_odd_lengths_are_treated_as_redis_treats_them(proxy):
    counts = (
        b"-10",
        b"-0",
        b"0",
        b"3000000000",
        b"2147483648",
        b"-9223372036854775808",
        b"9" * 19,
        b"-" + b"9" * 19,
    )
    lengths = (b"-1", b"-10", b"536870913", b"2000000000", b"9" * 30, b"+1", b"")
    starts = [b"*%b\r\n" % count for count in counts] + [b"*1\r\n$%b\r\n" % length for length in lengths]
    with stores.redis_server() as (redis, _):
        for start in starts:
            with Raw(proxy) as ours, Raw(redis) as theirs:
                for each in (ours, theirs):
                    each.socket.sendall(start + b"PING\r\n")
                assert ours.reply() == theirs.reply(), start


def test_limits_are_named_and_nothing_is_changed(proxy):
    value = os.urandom(wire.MAX_VALUE)
    with Raw(proxy) as ask:
        assert ask("SET", "large", value) == resp.OK
        assert b"limit is 1048576" in ask("SET", "large", value + b"x")
        assert b"1048576" in ask("APPEND", "large", "x")
        assert b"limit is 1024" in ask("MSET", "large", "v", "k" * 1025, "v")
        assert b"limit is 1024" in ask("GET", "k" * 1025)
        assert b"16777216" in ask("MSET", *("large", value) * 17)
        assert b"reserved" in ask("MGET", "large", "__distcache__:1:changed")
        assert ask("GET", "large") == resp.bulk(value)


def test_inline_commands_and_a_half_closed_connection(proxy):
    with Raw(proxy) as ask:
        ask.socket.sendall(b"""\r\nset inline "a\\x41\\n b"\nGET 'inline'\r\nPING\r\n""")
        ask.socket.shutdown(socket.SHUT_WR)
        assert ask.file.read() == b"+OK\r\n$5\r\naA\n b\r\n+PONG\r\n"


@pytest.mark.parametrize("noise", [b"*1\r\n:5\r\n", b"*x\r\n", b"*1\r\n$-1\r\n", b'get "k\r\n'])
def test_a_broken_stream_ends_after_the_replies_that_are_due(proxy, noise):
    with Raw(proxy) as ask:
        ask.socket.sendall(b"GET nothing\r\n" + noise + b"SET nothing v\r\n")
        assert ask.file.read().startswith(b"$-1\r\n-ERR Protocol error: ")
    with Raw(proxy) as ask:
        assert ask("GET", "nothing") == resp.NULL


def test_a_web_pages_request_changes_nothing(proxy):
    with Raw(proxy) as ask:
        ask.socket.sendall(b"POST / HTTP/1.1\r\nHost: x\r\n\r\nSET posted v\r\n")
        assert ask.file.read() == b""
    with Raw(proxy) as ask:
        assert ask("EXISTS", "posted") == b":0\r\n"


def test_a_long_pipeline_that_is_read_only_afterwards(proxy):
    with Raw(proxy) as ask:
        ask("SET", "piped", b"v" * 100)
        assert ask.pipeline([("GET", "piped")] * 100_000) == [resp.bulk(b"v" * 100)] * 100_000
        assert ask("MGET", *(f"unset:{n}" for n in range(3000))) == resp.array([resp.NULL] * 3000)


def test_each_increment_counts_once_and_no_shared_read_is_older_than_it(proxy):
    def count(_):
        with Raw(proxy) as ask:
            for _ in range(200):
                assert int(ask("INCR", "counter")[1:]) <= int(ask("GET", "counter").split()[1])

    with ThreadPoolExecutor(8) as pool, Raw(proxy) as ask:
        list(pool.map(count, range(8)))
        assert ask("GET", "counter") == resp.bulk(b"1600")


def test_a_password_guards_every_command(lab, tmp_path):
    (file := tmp_path / "password").write_bytes("s3 crét\r\n".encode("utf-16"))
    with proxies.proxy(lab.service, "--password-file", file) as address:
        with Raw(address) as ask:
            for words in (("PING",), ("GET", "k"), ("GET", "k"), ("INFO",), ("HELLO", 3)):
                assert ask(*words).startswith(b"-NOAUTH")
            for words in (("AUTH", ""), ("AUTH", "root", "s3 crét"), ("HELLO", 3, "AUTH", "default", "x")):
                assert ask(*words).startswith(b"-WRONGPASS")
            assert ask("HELLO", 3, "AUTH", "default", "s3 crét").startswith(b"%7")
            assert ask("GET", "unset") == b"_\r\n"
            assert ask("RESET") == b"+RESET\r\n" and ask("GET", "unset").startswith(b"-NOAUTH")
        with Raw(address) as ask:
            ask.socket.sendall(b"*2\r\n$4\r\nAUTH\r\n$1000000\r\n" + bytes(70_000))
            assert b"before AUTH" in ask.reply()


@pytest.mark.process
def test_it_leaves_loopback_only_when_told_to():
    assert "--no-password" in distcache("proxy", "--listen", "192.0.2.1:6380", status=1).stderr


@pytest.mark.process
def test_a_silent_service_gives_errors_that_say_what_may_have_happened():
    with socket.socket(type=socket.SOCK_DGRAM) as silent:
        silent.bind(("127.0.0.1", 0))
        with proxies.proxy(f"127.0.0.1:{silent.getsockname()[1]}", "--timeout", "0.2") as at, Raw(at) as ask:
            first, read, second, ping = ask.pipeline(
                [("SET", "k", 1), ("GET", "k"), ("SET", "k", 2), ("PING",)]
            )
            assert b"may or may not" in first and b"was not applied" in second
            assert read.startswith(b"-ERR no answer") and ping == b"+PONG\r\n"
            eventually(lambda: b"failed_requests:3" in ask("INFO"))
