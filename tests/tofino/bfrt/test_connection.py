"""How the drivers connect, receive digests, time out and close."""

import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from distcache.core.errors import ConfigError
from distcache.tofino.bfrt import connect, inbox
from distcache.tofino.bfrt.link import Link
from distcache.tofino.bfrt.losses import Loss
from distcache.tofino.driver import BatchError, Digest, DisconnectedError
from distcache.tofino.soft.bfrt.device import Device
from support.bfrt_bench import FORWARD, KEY, REPORT, TIMEOUT, gather_digests, route, sde_client

pytestmark = [pytest.mark.switch]


@pytest.fixture(params=["grpc", "sde"])
def remote(request):
    if request.param == "sde":
        sde_client()
    return request.param


@pytest.fixture
def quiet_port():
    """A loopback port that refuses connections, or accepts them and says nothing once it listens."""
    with socket.socket() as sock:
        sock.bind(("127.0.0.1", 0))
        yield sock


def address_of(sock):
    return f"127.0.0.1:{sock.getsockname()[1]}"


def test_digests_arrive_in_order_and_a_quiet_switch_is_no_error(bench, driver):
    assert driver.digests(0.01) == []
    for key in range(100):
        bench.send(key, report=1, wide=2**127 + key)
    expected = [Digest(REPORT, {"key": key, "wide": 2**127 + key}) for key in range(100)]
    assert gather_digests(driver, 100) == expected


def test_digests_from_before_the_binding_are_lost(bench, kind):
    bench.open_ports()
    bench.send(1, report=1)
    driver = bench.connect(kind)
    bench.send(2, report=1)
    assert [digest.fields["key"] for digest in gather_digests(driver, 1)] == [2]


def test_a_full_inbox_keeps_the_newest():
    box = inbox.Inbox()
    box.put(Digest(REPORT, {"key": key}) for key in range(inbox.CAPACITY + 5))
    assert [digest.fields["key"] for digest in box.take(0)] == list(range(5, inbox.CAPACITY + 5))


@pytest.mark.parametrize("second", ["grpc", "sde", "local"])
def test_one_client_is_bound_at_a_time_and_its_state_outlives_it(bench, driver, second):
    driver.write([route(1)])
    with pytest.raises(DisconnectedError, match="bound by another client"):
        bench.connect(second)
    driver.write([route(2)])
    driver.close()
    successor = bench.connect(second)
    driver.close()
    assert [entry.key for entry in successor.read(FORWARD)] == [{KEY: 1}, {KEY: 2}]
    bench.send(report=1)
    assert len(gather_digests(successor, 1)) == 1
    with pytest.raises(DisconnectedError, match="close"):
        driver.read(FORWARD)


@pytest.mark.parametrize("ending", ["close", "fail", "restart"])
def test_the_end_wakes_a_thread_that_waits_for_digests(bench, driver, ending):
    with ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(driver.digests, 2 * TIMEOUT)
        getattr(driver if ending == "close" else bench.switch, ending)()
        assert isinstance(waiting.exception(TIMEOUT), DisconnectedError)


def test_an_old_driver_cannot_write_to_a_restarted_switch(bench, driver, kind):
    driver.write([route(1)])
    bench.switch.fail()
    with pytest.raises(DisconnectedError):
        bench.connect(kind)
    bench.switch.restart()
    with pytest.raises(DisconnectedError):
        driver.write([route(2)])
    fresh = bench.connect(kind)
    driver.close()
    assert fresh.read(FORWARD) == []
    bench.open_ports()
    bench.send(report=1)
    assert len(gather_digests(fresh, 1)) == 1


def test_a_switch_that_loses_power_is_described_alike_at_each_retry(bench, driver, kind):
    bench.switch.fail()
    with pytest.raises(DisconnectedError, match=Loss.DROPPED.value):
        driver.digests(TIMEOUT)
    for _ in range(2):
        with pytest.raises(DisconnectedError, match=f"{Loss.UNREACHABLE.value}$"):
            bench.connect(kind)


def test_a_restart_between_the_subscription_and_the_bind_is_called_a_restart(bench, remote, monkeypatch):
    choose = Link.choose_program
    monkeypatch.setattr(Link, "choose_program", lambda *given: bench.switch.restart() or choose(*given))
    with pytest.raises(DisconnectedError, match=f"{Loss.DROPPED.value}$"):
        bench.connect(remote)


@pytest.mark.process
def test_an_agents_log_has_only_its_own_words_when_the_driver_dies(bench, tmp_path, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as free:
        listen = address_of(free)
    command = [sys.executable, "-m", "distcache.agents", "--switch", bench.server.address]
    command += ["--listen", listen, "--state", tmp_path / "state.json"]
    holder = bench.connect("grpc")
    monkeypatch.delenv("GRPC_VERBOSITY")
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as agent:
        try:
            assert agent.stderr.readline().endswith(f"{Loss.TAKEN.value}\n")
            holder.close()
            assert agent.stderr.readline().endswith("switch: ok\n")
            bench.server.stop()
        finally:
            agent.terminate()
        assert agent.stderr.read() == ""


def test_a_refused_entry_names_its_table_and_a_remedy(driver):
    with pytest.raises(
        BatchError, match=rf"an entry of {FORWARD} \(already exists: .*\), and 1 more; if this"
    ):
        driver.write([route(1)] * 3)


def test_a_dead_stream_is_not_mistaken_for_a_quiet_switch(bench, remote):
    driver = bench.connect(remote)
    driver.write([route(1)])
    bench.server.stop()
    with pytest.raises(DisconnectedError, match=bench.server.address):
        driver.digests(TIMEOUT)
    bench.server.start()
    with pytest.raises(DisconnectedError):
        driver.read(FORWARD)
    assert len(bench.connect(remote).read(FORWARD)) == 1


@pytest.mark.parametrize("call", ["read", "write"])
def test_a_call_has_a_deadline(bench, remote, call):
    driver = bench.connect(remote)
    driver._link.timeout = 0.1  # Short for this call only, so that a slow machine can still connect.
    with Device.of(bench.switch).lock, pytest.raises(DisconnectedError, match="did not answer in time"):
        driver.read(FORWARD, [{KEY: 1}]) if call == "read" else driver.write([route(1)])
    with pytest.raises(DisconnectedError, match="did not answer in time"):
        driver.digests(0)


def test_an_absent_switch_is_named(remote, quiet_port):
    with pytest.raises(DisconnectedError, match=f"{address_of(quiet_port)} is unreachable"):
        connect(address_of(quiet_port), remote, timeout=TIMEOUT)


def test_an_open_port_that_says_nothing_is_not_a_switch(remote, quiet_port):
    quiet_port.listen()
    with pytest.raises(DisconnectedError, match="did not answer in time"):
        connect(address_of(quiet_port), remote, timeout=0.2)


def test_the_device_that_was_asked_for_is_the_one_tried(bench, remote):
    with pytest.raises(DisconnectedError, match="device 1"):
        bench.connect(remote, device=1)


def test_proxy_settings_are_ignored(bench, remote, quiet_port, monkeypatch):
    for name in ("no_proxy", "no_grpc_proxy", "NO_PROXY"):
        monkeypatch.delenv(name, raising=False)
    for name in ("grpc_proxy", "https_proxy", "http_proxy"):
        monkeypatch.setenv(name, f"http://{address_of(quiet_port)}")
    assert bench.connect(remote).read(FORWARD) == []


def test_closing_leaves_no_thread_behind(bench, remote):
    before = set(threading.enumerate())
    bench.connect(remote).close()
    started = set(threading.enumerate()) - before
    for thread in started:
        thread.join(TIMEOUT)
    assert [thread.name for thread in started if thread.is_alive()] == []


def test_an_unknown_driver_is_refused(quiet_port):
    with pytest.raises(ConfigError, match="'grpc' or 'sde'"):
        connect(address_of(quiet_port), "thrift")
