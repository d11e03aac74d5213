"""The proxy bounds its memory and descriptors, and stays fair, whatever connections ask for."""

import os
import resource
import select
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import psutil
import pytest

from distcache.clients.proxy import keyed, reads, resp
from distcache.core.protocol import wire
from support import proxies
from support.labs import eventually
from support.proxies import Raw

BOUND = 256
LARGE = os.urandom(wire.MAX_VALUE)


@pytest.fixture
def bounded(lab):
    """A proxy of the test's own, which has to stay within its memory."""
    with proxies.running(lab.service, "--timeout", "60") as (address, process, _):
        yield address
        assert proxies.peak_mebibytes(process) < BOUND
        eventually(lambda: proxies.counters(address)["buffered_bytes"] == 0)


@pytest.mark.parametrize("as_mget", [True, False])
def test_a_reply_beyond_the_bound_is_streamed(bounded, as_mget):
    count = BOUND + 20
    with Raw(bounded) as ask:
        ask("SET", "streamed", LARGE)
        ask.send([("MGET", *["streamed"] * count)] if as_mget else [("GET", "streamed")] * count)
        assert not as_mget or ask.file.readline() == b"*%d\r\n" % count
        assert all(ask.reply() == resp.bulk(LARGE) for _ in range(count))
        assert ask("DEL", "streamed") == b":1\r\n"


def test_values_of_every_size_keep_their_places(bounded):
    values = {f"mixed:{n}": bytes([n]) * (0, 5, 600, 8000, 20_000, 900_000)[n % 6] for n in range(48)}
    keys = [*values, "mixed:unset", *reversed(values), *["mixed:5"] * 9]
    wanted = [resp.bulk(values[key]) if key in values else resp.NULL for key in keys]

    def read(_):
        with Raw(bounded) as ask:
            return (
                ask("MGET", *keys) == resp.array(wanted)
                and ask.pipeline([("GET", k) for k in keys]) == wanted
            )

    with Raw(bounded) as ask, ThreadPoolExecutor(3) as pool:
        ask.pipeline([("SET", *pair) for pair in values.items()])
        assert all(pool.map(read, range(3)))
        assert ask("DEL", *values) == b":48\r\n"


def test_a_failure_replaces_an_mgets_reply_until_that_has_begun_and_then_ends_the_connection(bounded):
    many = (keyed.MAX_WITHHELD_BYTES + reads.MAX_SLICE_BYTES) // len(LARGE) + 8
    with Raw(bounded) as ask:
        ask("SET", "begun", LARGE)
        assert ask("MGET", *["begun"] * 6, "__distcache__:x").startswith(b"-ERR keys that start")
        ask.send([("MGET", *["begun"] * many, "__distcache__:x")])
        received = b""
        with suppress(ConnectionResetError):
            received = ask.file.read()
        assert (b"*%d\r\n" % (many + 1) + resp.bulk(LARGE) * many).startswith(received)


def test_connections_that_do_not_read_leave_room_for_others(bounded):
    with ExitStack() as stack, Raw(bounded) as ask:
        ask("SET", "unread", LARGE)
        for _ in range(200):
            stack.enter_context(Raw(bounded)).send([("GET", "unread")] * 200)
        eventually(lambda: proxies.counters(bounded)["buffered_bytes"] > 32 << 20, 120)
        assert ask("INCR", "unread:other") == b":1\r\n" and ask("GET", "unread") == resp.bulk(LARGE)


def test_one_that_writes_without_end_and_never_reads_is_closed(bounded):
    key = b"e" * 1000
    with Raw(bounded) as endless, Raw(bounded) as ask:
        ask("SET", key, LARGE)
        with pytest.raises(ConnectionError):
            for _ in range(BOUND):
                endless.send([("GET", key)] * 1000)
        assert ask("DEL", key) == b":1\r\n" and proxies.counters(bounded)["shed_connections"] == 1


def test_a_pipeline_that_is_written_whole_before_it_is_read_gets_more_than_the_bound(bounded):
    key, value, count = b"k" * 1000, LARGE[:30_000], 10_000
    with Raw(bounded) as ask:
        ask("SET", key, value)
        ask.send([("GET", key)] * count)
        assert all(ask.reply() == resp.bulk(value) for _ in range(count))


def test_large_commands_take_turns(bounded):
    def write(n):
        with Raw(bounded) as ask:
            return ask("SET", f"turns:{n % 2}", LARGE)

    with ThreadPoolExecutor(200) as pool:
        assert list(pool.map(write, range(200))) == [resp.OK] * 200
    assert proxies.counters(bounded)["shed_connections"] == 0


def test_stalled_uploads_give_way_and_a_larger_connection_that_goes_on_reading_does_not(lab):
    with proxies.proxy(lab.service, "--timeout", "4") as address, ExitStack() as stack:
        watcher, ask = (stack.enter_context(Raw(address)) for _ in range(2))
        eventually(lambda: watcher("WATCH", *(b"%01000d" % number for number in range(400))) == resp.OK)
        for _ in range(63):
            stack.enter_context(Raw(address)).socket.sendall(b"*2\r\n$4\r\nECHO\r\n$1048576\r\n")
        eventually(lambda: proxies.counters(address)["buffered_bytes"] > 64 << 20)
        echo = stack.enter_context(ThreadPoolExecutor(1)).submit(ask, "ECHO", LARGE)
        eventually(lambda: watcher("GET", "unset") == resp.NULL and echo.done())
        assert echo.result() == resp.bulk(LARGE)
        counted = proxies.counters(address)
        assert (counted["shed_connections"], counted["thread_reads"]) == (1, 0)


def test_a_huge_mget_lets_other_connections_in(bounded):
    with Raw(bounded) as huge, Raw(bounded) as ask:
        huge.send([("MGET", *(f"huge:{n}" for n in range(20_000)))])
        eventually(lambda: proxies.counters(bounded)["reads"])
        for _ in range(20):
            assert ask("GET", "huge:other") == resp.NULL
        assert select.select([huge.socket], [], [], 0)[0] == []
        assert huge.reply() == resp.array([resp.NULL] * 20_000)


def test_each_of_many_connections_increments_once(bounded):
    count = min(5000, resource.getrlimit(resource.RLIMIT_NOFILE)[0] - 200)
    with ExitStack() as stack:
        connections = [stack.enter_context(Raw(bounded)) for _ in range(count)]
        for each in connections:
            each.send([("INCR", "crowd")])
        assert sorted(int(each.reply()[1:]) for each in connections) == list(range(1, count + 1))


@pytest.mark.parametrize("lowered_later", [False, True])
def test_out_of_descriptors_a_client_is_told_so_and_the_log_stays_short(lab, lowered_later):
    with proxies.running(lab.service, ulimit="-n 80") as (address, process, log):
        with ExitStack() as stack:
            first = stack.enter_context(Raw(address))
            assert first("PING") == b"+PONG\r\n"
            if lowered_later:
                # The process now has more of its own than it reserves.
                limit = psutil.Process(process.pid).num_fds() + 2
                resource.prlimit(process.pid, resource.RLIMIT_NOFILE, (limit, 80))
            others = [stack.enter_context(Raw(address)) for _ in range(200)]
            assert {each.reply() for each in others[100:]} == {b"-ERR max number of clients reached\r\n"}
            assert first("GET", "unset") == resp.NULL

        def is_served():
            with suppress(ConnectionError), Raw(address) as ask:
                return ask("PING") == b"+PONG\r\n"

        eventually(is_served)
        assert 1 <= log().count("ulimit -n") < 10


def test_a_low_soft_limit_of_descriptors_is_raised(lab):
    with proxies.running(lab.service, ulimit="-S -n 80") as (address, _, _), ExitStack() as stack:
        connections = [stack.enter_context(Raw(address)) for _ in range(200)]
        assert {ask("PING") for ask in connections} == {b"+PONG\r\n"}


@pytest.mark.process
def test_a_pipeline_for_a_refusing_service_shares_one_timeout():
    """A shim that knows no probe cannot say that it is down."""
    with socket.socket(type=socket.SOCK_DGRAM) as service:
        service.bind(("127.0.0.1", 0))
        with proxies.proxy(f"127.0.0.1:{service.getsockname()[1]}", "--timeout", "1") as at, Raw(at) as ask:
            ask.send([("SET", n, "v") for n in range(30)])
            written = set()
            while (
                service in select.select([service, ask.socket], [], [], 60)[0]
                or len(ask.socket.recv(1 << 16, socket.MSG_PEEK).splitlines()) < 30
            ):
                with suppress(BlockingIOError):
                    datagram, peer = service.recvfrom(9000, socket.MSG_DONTWAIT)
                    request = wire.decode(datagram)
                    is_write = request.op == wire.Op.SET
                    written |= {request.key} if is_write else set()
                    status = wire.Status.RETRY if is_write else wire.Status.INVALID
                    service.sendto(wire.reply(request, status, b"not now"), peer)
            assert all(ask.reply().startswith(b"-ERR") for _ in range(30))
            assert written <= {b"0"}


@pytest.mark.process
@pytest.mark.parametrize("status", [wire.Status.OK, wire.Status.STORE_ERROR])
def test_slow_answers_cost_the_commands_behind_them_no_time_even_if_they_are_errors(status):
    def serve():
        while (received := service.recvfrom(9000))[0]:
            request = wire.decode(received[0])
            time.sleep(0.02 if request.op == wire.Op.SET else 0)
            service.sendto(wire.reply(request, status, b"full"), received[1])

    with socket.socket(type=socket.SOCK_DGRAM) as service, ThreadPoolExecutor(1) as pool:
        service.bind(("127.0.0.1", 0))
        pool.submit(serve)
        try:
            with (
                proxies.proxy(f"127.0.0.1:{service.getsockname()[1]}", "--timeout", "5") as at,
                Raw(at) as ask,
            ):
                replies = ask.pipeline([("SET", n, "v") for n in range(300)])
        finally:
            service.sendto(b"", service.getsockname())
    assert replies[-1].startswith(resp.OK if status == wire.Status.OK else b"-ERR full")
