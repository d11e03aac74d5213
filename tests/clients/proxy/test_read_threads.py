"""The threads that serve plain GETs in C. tests/fuzz gives them bad input, and test_outages.py outages."""

import random
import socket
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from urllib.request import urlopen

import pytest

from distcache.clients.proxy import resp
from distcache.clients.proxy.read_threads import Backoff
from distcache.clients.workloads.checkers import linearizability
from distcache.clients.workloads.checkers.linearizability import Operation
from distcache.core.protocol.wire import Op, Status
from distcache.lab.ports import PortReservations
from support import labs, lossy, proxies
from support.proxies import Raw


@pytest.fixture(scope="module")
def threaded(tagged_lab):
    with proxies.proxy(tagged_lab.service, "--timeout", "30", "--threads", "2") as address:
        yield address


@pytest.mark.lab
@pytest.mark.parametrize(("protocol", "database"), [(2, 0), (3, 15)])
def test_replies_are_those_of_a_proxy_without_threads(tagged_lab, threaded, protocol, database):
    values = {"empty": "", "short": "v", "{tag}ged": "t", "wide": "w" * 400, "jumbo": "j" * 8000}
    values["long"] = "l" * 100_000
    keys = [*values, "expiring", "list", "absent", "", "k" * 1024, "k" * 1025, "__distcache__:x"]
    with (
        proxies.proxy(tagged_lab.service, "--timeout", "30", "--threads", "0") as plain,
        Raw(plain) as reference,
        Raw(threaded) as ask,
    ):
        for each in (ask, reference):
            each.pipeline([("HELLO", protocol), ("SELECT", database)])
        ask.pipeline([("SET", *pair) for pair in values.items()])
        ask.pipeline([("SET", "expiring", "e", "EX", 900), ("RPUSH", "list", "x")])
        proxies.heat(threaded, "short", "{tag}ged", "wide", "expiring", database=database)
        for key in keys:
            proxies.lend(threaded, ask)
            commands = [("GET", "short"), ("get", key), ("GET", "absent"), ("GET", key), ("STRLEN", "short")]
            assert ask.pipeline(commands) == reference.pipeline(commands), key
        for key in ("empty", "{tag}ged", "jumbo", "expiring"):
            proxies.lend(threaded, ask, key)
        assert "thread_reads" not in proxies.counters(plain)


@pytest.mark.lab
def test_reads_on_two_threads_are_linearizable_beside_writers(threaded):
    keys, history = [f"threads:{n}" for n in range(4)], defaultdict(list)

    def work(name):
        rng = random.Random(name)
        with Raw(threaded) as ask:
            for number in range(150):
                commands = [("GET", key) for key in rng.choices(keys, k=rng.choice((1, 3)))]
                if rng.random() < 0.1:
                    commands = [("SET", rng.choice(keys), f"{name}:{number}".encode())]
                began, replies, ended = time.monotonic(), ask.pipeline(commands), time.monotonic()
                for (command, key, *value), reply in zip(commands, replies, strict=True):
                    assert not reply.startswith(b"-")
                    seen = (value or reply.split()[1:] or [None])[0]
                    history[key].append(Operation(str(name), command == "SET", seen, began, ended))

    proxies.heat(threaded, *keys[:2])
    before = proxies.counters(threaded)
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(work, range(8)))
    assert all(map(linearizability.is_linearizable, history.values()))
    counted = proxies.counters(threaded) - before
    assert counted["reads"] == sum(not each.writes for operations in history.values() for each in operations)
    assert counted["thread_reads"] > 0 < counted["spine_hits"] + counted["leaf_hits"]


@pytest.mark.lab
def test_a_client_that_reads_late_or_has_half_closed_gets_every_reply(threaded):
    values = {f"late:{n}": bytes([65 + n]) * (8000 - n) for n in range(5)}
    with Raw(threaded) as ask:
        ask.pipeline([("SET", *pair) for pair in values.items()])
        proxies.lend(threaded, ask)
        # That is far more than the sockets hold.
        ask.send([("GET", key) for key in values] * 600)
        labs.eventually(lambda: proxies.counters(threaded)["buffered_bytes"])
        assert all(ask.reply() == resp.bulk(value) for value in [*values.values()] * 600)
        proxies.lend(threaded, ask)
        ask.send([("GET", "late:0")] * 3)
        ask.socket.shutdown(socket.SHUT_WR)
        assert ask.file.read() == resp.bulk(values["late:0"]) * 3
    labs.eventually(lambda: proxies.counters(threaded)["connections"] == 1)


def test_a_lost_read_is_sent_again_and_a_threads_answer_makes_the_proxy_healthy(lab):
    def is_healthy():
        return b"distcache_healthy 1" in urlopen(f"http://127.0.0.1:{port}/metrics").read()

    def lose_one(request):
        path.on_request = lambda _: True
        return request.op != Op.GET

    with PortReservations() as ports, lossy.path_to(lab.service) as path:
        (port,) = ports.take(1)
        flags = ("--timeout", "30", "--metrics", f"127.0.0.1:{port}")
        with proxies.proxy(path.service, *flags) as address, Raw(address) as ask, Raw(address) as writer:
            proxies.lend(address, ask)
            path.on_request = lose_one
            assert ask("GET", "threads:lost") == resp.NULL
            assert proxies.counters(address)["resends"] >= 1
            labs.eventually(lambda: path.ops[Op.PROBE])
            proxies.lend(address, ask)
            path.on_request = lambda request: (
                request.op in (Op.GET, Op.PROBE) or path.answer(request, Status.STORE_ERROR, b"full")
            )
            assert writer("SET", "threads:refused", "v").startswith(b"-") and not is_healthy()
            assert ask("GET", "lend") == resp.NULL and is_healthy()


def test_without_a_compiler_python_serves_unless_threads_are_asked_for(lab, monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    with proxies.running(lab.service) as (address, _, log), Raw(address) as ask:
        assert [ask("GET", "threads:unset") for _ in range(9)] == [resp.NULL] * 9
        assert "without a read thread" in log() and "no-such-compiler" in log()
    with PortReservations() as ports:
        flags = ("--service", lab.service, "--listen", f"127.0.0.1:{ports.take(1)[0]}", "--threads", "1")
        assert "cannot build the read threads" in labs.distcache("proxy", *flags, status=1).stderr


@pytest.mark.process
def test_threads_are_refused_with_tls():
    flags = ("--threads", "2", "--tls-cert", "cert.pem", "--tls-key", "key.pem")
    assert "without TLS" in labs.distcache("proxy", *flags, status=1).stderr


def test_a_connection_whose_loans_end_early_is_lent_ever_more_rarely():
    def turns_until_due():
        for turns in range(1000):
            if backoff.is_due:
                return turns
            backoff.count_turn()
        return None

    backoff, waits = Backoff(), []
    for served in [0] * 9 + [8, 7]:
        waits.append(turns_until_due())
        backoff.restart(served)
    assert waits == [2, 4, 8, 16, 32, 64, 128, 256, 256, 256, 1]
