import socket

import pytest
import redis

from distcache.clients.workloads.traces import Request
from distcache.core.errors import ConfigError
from distcache.core.protocol.wire import Op
from support.traces import read


def lines(*commands):
    return "".join(f"100.000000 [0 [::1]:5] {command}\n" for command in commands)


def test_what_a_real_redis_prints(lab, tmp_path):
    odd = b'monitor: "q" \\" \\x41\\\n\r\t\a\b\0\xff \\'
    host, port = lab.nodes("store")[0]["address"].rsplit(":", 1)
    # The lab's own data is in database 0.
    store = redis.Redis(host, int(port), db=9)
    with socket.create_connection((host, int(port)), 60) as watcher, watcher.makefile("rb") as printed:
        watcher.sendall(b"MONITOR\r\n")
        assert printed.readline() == b"+OK\r\n"
        store.set(odd, odd * 2, px=1500)
        store.mset({"a": " ", "b": "1234"})
        store.mget("a", odd)
        store.eval("return redis.call('incr', KEYS[1])", 1, "b")
        store.hget("h", "field")
        store.delete("a", "b", odd)
        store.echo("the end")
        seen = []
        while b"the end" not in (line := printed.readline()):
            seen += [line] if b" [9 " in line else []
    requests, summary = read(tmp_path, b"".join(seen))
    assert [(one.key[-one.key_bytes :], *one[1:4]) for one in requests] == [
        (odd, Op.SET, 2 * len(odd), 1.5),
        *[(b"a", Op.SET, 1, 0), (b"b", Op.SET, 4, 0), (b"a", Op.GET, 0, 0), (odd, Op.GET, 0, 0)],
        *[(b"b", Op.SET, 0, 0), (b"h", Op.GET, 0, 0)],
        *[(key, Op.DELETE, 0, 0) for key in (b"a", b"b", odd)],
    ]
    assert summary.notes[-1].endswith("count as plain reads and writes: 1 HGET.")


@pytest.mark.parametrize(
    ("command", "size", "ttl"),
    [
        ('"SET" "k" "ex" "NX" "ex" "7"', 2, 7),
        ('"set" "k" "EX"', 2, 0),
        ('"SET" "k" "v" "PXAT" "102500"', 1, 2.5),
        ('"SETEX" "k" "9" "abc"', 3, 9),
        ('"PEXPIRE" "k" "250"', 0, 0.25),
        ('"EXPIREAT" "k" "160"', 0, 60),
        ('"GETEX" "k" "EX" "3"', 0, 3),
        ('"SETEX" "k"', 0, 0),
    ],
)
def test_sizes_and_times_to_live(tmp_path, command, size, ttl):
    assert read(tmp_path, lines(command))[0] == [Request(b"k", Op.SET, size, ttl, 1)]


def test_what_is_left_out_is_said_and_databases_keep_their_keys_apart(tmp_path):
    text = lines('"PING"', '"PING"', '"AUTH" "secret"', '"GET" "__distcache__:1:x"', '"GET" "k"')
    requests, summary = read(tmp_path, f'$ redis-cli monitor\nOK\n{text}1.5 [3 unix:/a b] "GET" "k"\n^C')
    assert len(set(requests)) == 2
    assert summary.notes == (
        "Commands with no known key were left out: 2 PING, 1 AUTH.",
        "Requests for reserved or overlong keys were left out: 1.",
    )


@pytest.mark.parametrize("bad", [lines('"AUTH" "secret'), "secret\n"])
def test_a_broken_line_is_named_and_not_quoted(tmp_path, bad):
    with pytest.raises(ConfigError, match=":2: is no whole line") as caught:
        read(tmp_path, lines('"GET" "k"') + bad)
    assert "secret" not in str(caught.value)
