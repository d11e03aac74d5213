"""Starting and stopping the server, and the order of subscribing and binding."""

import gc
import subprocess
import sys
import weakref
from pathlib import Path

import pytest

import support.bfrt_bench
from distcache.core.errors import ConfigError, SetupError
from distcache.tofino.bfrt import messages
from distcache.tofino.driver import DisconnectedError
from distcache.tofino.soft.bfrt import BfRuntimeServer
from support.bfrt_bench import FORWARD, PROGRAM, REPORT, TIMEOUT, Bench, once_released, route
from support.bfrt_wire import Wire, outcome

pytestmark = [pytest.mark.switch, pytest.mark.process]


def test_a_port_in_use_is_named_and_nothing_else_is_printed(bench, capfd):
    with pytest.raises(SetupError, match=f"{bench.server.address}: Address already in use"):
        BfRuntimeServer(bench.switch, bench.server.address).start()
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("address", ["50052", ":50052", "127.0.0.1:port", "127.0.0.1:65536"])
def test_an_address_needs_a_host_and_a_port(bench, address):
    with pytest.raises(ConfigError, match="not host:port"):
        BfRuntimeServer(bench.switch, address)


def test_switches_of_one_fabric_are_served_and_failed_apart(bench):
    other = bench.fabric.add_switch("other", bench.switch.program)
    first = bench.connect("grpc")
    bench.server = bench.enter_context(BfRuntimeServer(other))
    second = bench.connect("grpc")
    first.write([route(1)])
    bench.switch.fail()
    with pytest.raises(DisconnectedError):
        first.read(FORWARD)
    assert second.read(FORWARD) == []


def test_a_process_exits_although_a_server_runs_and_a_client_is_bound():
    script = "from support.bfrt_bench import Bench; bench = Bench(); print(bench.connect('grpc').program)"
    tests = Path(support.bfrt_bench.__file__).parents[1]
    done = subprocess.run([sys.executable, "-c", script], cwd=tests, capture_output=True, timeout=6 * TIMEOUT)
    assert (done.returncode, done.stdout.decode().strip()) == (0, PROGRAM)


def test_serving_a_switch_does_not_keep_it_alive():
    with Bench() as bench:
        bench.connect("local").write([route(1)])
        switch = weakref.ref(bench.switch)
    del bench
    gc.collect()
    assert switch() is None


def test_binding_comes_after_subscribing_and_names_the_one_program(wire):
    assert outcome(wire.bind) == "UNAVAILABLE"
    wire.subscribe()
    assert outcome(lambda: wire.bind(())) == "INVALID_ARGUMENT"
    assert outcome(lambda: wire.bind((PROGRAM, PROGRAM))) == "INVALID_ARGUMENT"
    assert outcome(lambda: wire.bind(("other",))) == "NOT_FOUND"
    assert outcome(lambda: wire.bind(device_id=1)) == "NOT_FOUND"
    assert outcome(lambda: wire.bind(action=3)) == "UNIMPLEMENTED"
    assert outcome(wire.bind) == "OK"
    assert outcome(wire.bind) == "ALREADY_EXISTS"


def test_an_id_in_use_ends_the_new_stream_only(bench, wire):
    wire.subscribe()
    assert outcome(Wire(bench, wire.client_id).subscribe) == "INVALID_ARGUMENT"
    assert outcome(wire.bind) == "OK"


def test_only_the_bound_client_may_leave_out_the_programs_name(wire):
    def write(**fields):
        return outcome(lambda: wire.write((messages.UpdateType.DELETE, wire.entity(FORWARD)), **fields))

    assert (write(), write(p4_name="other"), write(p4_name="")) == ("OK", "NOT_FOUND", "NOT_FOUND")
    wire.subscribe()
    assert (write(), write(p4_name="")) == ("OK", "UNKNOWN")
    wire.bind()
    assert (write(p4_name=""), write(p4_name="", target={"device_id": 1})) == ("OK", "INVALID_ARGUMENT")


def test_a_client_that_vanishes_is_released(bench, wire):
    wire.subscribe()
    wire.bind()
    wire.vanish()
    assert once_released(lambda: bench.connect("local")).program == PROGRAM


def test_acknowledging_a_digest_ends_the_stream_and_keeps_the_binding(bench, wire):
    stream = wire.subscribe()
    wire.bind()
    bench.send(5, report=1)
    digest = next(stream).digest
    assert (digest.digest_id, digest.list_id) == (wire.schema.digests.named(REPORT).id, 0)
    assert [field.stream for field in digest.data[0].fields] == [b"\0\0\0\5", bytes(16)]
    wire.outbox.put(messages.StreamMessageRequest(digest_ack=b""))
    assert outcome(lambda: next(stream)) == "UNIMPLEMENTED"
    with pytest.raises(DisconnectedError, match="bound by another client"):
        bench.connect("grpc")


def test_digests_go_only_to_a_client_that_asked_for_them(bench, wire):
    stream = wire.subscribe(digests=False)
    wire.bind()
    bench.send(report=1)
    wire.outbox.put(None)
    assert list(stream) == []
    assert bench.switch.counters().digests_lost == 1


def test_a_failed_switch_is_unavailable(bench, wire):
    bench.switch.fail()
    assert outcome(lambda: wire.entries(wire.entity(FORWARD))) == outcome(wire.subscribe) == "UNAVAILABLE"
