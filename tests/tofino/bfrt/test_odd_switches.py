"""Both drivers against states of bf_switchd that the software switch is never in."""

import json
import queue
import threading
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest

from distcache.tofino.bfrt import connect, messages
from distcache.tofino.bfrt.losses import Loss
from distcache.tofino.driver import DisconnectedError, DriverError
from support.bfrt_bench import TIMEOUT, sde_client

pytestmark = [pytest.mark.switch]

EMPTY = json.dumps({"tables": []}).encode()
CLEARABLE = {"name": "t", "id": 1, "table_type": "Register", "size": 1, "key": [], "data": []}
ONE_TABLE = json.dumps(
    {"tables": [CLEARABLE | {"attributes": [], "supported_operations": ["Sync"]}]}
).encode()


class Scripted:
    """It has the programs that it is told to, sends what is put in `outbox`, and fails every write."""

    def __init__(self):
        self.programs = {"first": ONE_TABLE}
        self.write_status = grpc.StatusCode.UNKNOWN
        self.binds = []
        self.metadata = {}
        self.outbox = queue.Queue()
        self.in_session = lambda: None
        # The method that fails before any write, with its status and text.
        self.failing = (None, None, None)
        unary = grpc.unary_unary_rpc_method_handler
        methods = {
            "StreamChannel": grpc.stream_stream_rpc_method_handler(self.stream),
            "GetForwardingPipelineConfig": unary(self.get_config),
            "SetForwardingPipelineConfig": unary(self.bind),
            "Write": unary(self.write),
            "Read": grpc.unary_stream_rpc_method_handler(self.read),
        }
        handler = grpc.method_handlers_generic_handler(messages.SERVICE, methods)
        self.server = grpc.server(ThreadPoolExecutor(4), [handler])
        self.address = f"127.0.0.1:{self.server.add_insecure_port('127.0.0.1:0')}"

    def fail_if_told(self, method, context):
        if self.failing[0] == method:
            context.abort(*self.failing[1:])

    def stream(self, requests, context):
        next(requests)
        self.fail_if_told("stream", context)
        yield messages.StreamMessageResponse(subscribe={"status": {}}).SerializeToString()
        for message in iter(self.outbox.get, None):
            yield message.SerializeToString()

    def get_config(self, request, context):
        self.fail_if_told("get_config", context)
        programs = [{"p4_name": name, "bfruntime_info": schema} for name, schema in self.programs.items()]
        response = messages.GetConfigResponse(config=programs, non_p4_config={"bfruntime_info": EMPTY})
        return response.SerializeToString()

    def write(self, request, context):
        self.metadata = dict(context.invocation_metadata())
        self.fail_if_told("write", context)
        self.in_session()
        context.abort(self.write_status, "as scripted")

    def read(self, request, context):
        self.in_session()
        context.abort(self.write_status, "as scripted")

    def bind(self, request, context):
        self.fail_if_told("bind", context)
        self.binds.append(messages.SetConfigRequest.FromString(request))
        return b""


@pytest.fixture
def switch():
    made = Scripted()
    made.server.start()
    yield made
    made.outbox.put(None)
    made.server.stop(None).wait()


@pytest.fixture(params=["grpc", "sde"])
def dial(request, switch):
    if request.param == "sde":
        sde_client()
    drivers = []

    def dial(**options):
        drivers.append(connect(switch.address, request.param, **options))
        return drivers[-1]

    yield dial
    switch.outbox.put(None)
    for driver in drivers:
        driver.close()


@pytest.mark.parametrize(
    ("programs", "error", "words"),
    [
        ({"$SHARED": EMPTY}, DisconnectedError, "no P4 program yet"),
        ({"a": EMPTY, "b": EMPTY}, DriverError, r"several programs \(a, b\)"),
        ({"a": b"{"}, DriverError, "malformed"),
    ],
)
def test_it_binds_only_to_a_single_sound_program(switch, dial, programs, error, words):
    switch.programs = programs
    with pytest.raises(error, match=words):
        dial()
    assert switch.binds == []


def test_the_bind_names_the_device_and_an_id_of_24_bits(switch, dial):
    dial(device=1)
    (bind,) = switch.binds
    assert (bind.device_id, bind.config[0].p4_name) == (1, "first")
    assert 0 < bind.client_id < 2**24


def test_a_new_pipeline_ends_the_connection(switch, dial):
    driver = dial()
    switch.outbox.put(messages.StreamMessageResponse(set_forwarding_pipeline_config_response={}))
    with pytest.raises(DisconnectedError, match="another pipeline"):
        driver.digests(TIMEOUT)


def test_a_stream_that_ends_without_an_error_ends_the_connection(switch, dial):
    driver = dial()
    switch.outbox.put(None)
    with pytest.raises(DisconnectedError, match="has dropped the connection"):
        driver.digests(TIMEOUT)


@pytest.mark.parametrize(
    ("method", "status", "text", "loss"),
    [
        ("stream", "UNAVAILABLE", "Socket closed", Loss.UNREACHABLE),
        ("stream", "INVALID_ARGUMENT", "Can't have two clients with the same client id", Loss.SAME_ID),
        ("stream", "RESOURCE_EXHAUSTED", "Concurrent RPC limit exceeded!", Loss.NO_SESSION),
        ("stream", "UNIMPLEMENTED", "Method not found!", Loss.NOT_BF_RUNTIME),
        ("get_config", "UNAVAILABLE", "Failed to acquire read lock for client 7483129", Loss.DROPPED),
        ("get_config", "NOT_FOUND", "Error opening file /opt/leaf/bfrt.json", Loss.NO_BUILD),
        ("bind", "UNAVAILABLE", "Unknown client. Client_id:7483129", Loss.DROPPED),
        ("bind", "ALREADY_EXISTS", "Client ID 7483129 trying to bind but Client ID 9 owns it", Loss.TAKEN),
        ("bind", "NOT_FOUND", "Failed to find BfRtInfo for program first", Loss.RELOADED),
        ("write", "NOT_FOUND", "Unable to obtain BF_RT info for ()", Loss.RESTARTED),
        ("write", "UNKNOWN", "Unable to get bound_program", Loss.RESTARTED),
        ("write", "INVALID_ARGUMENT", "Unable to get session for client 7483129", Loss.NO_SESSION),
        ("write", "CANCELLED", "Cancelling all calls", Loss.DROPPED),
        ("write", "DEADLINE_EXCEEDED", "Write RPC request timed out", Loss.SILENT),
    ],
)
def test_a_status_code_decides_what_the_operator_is_told(switch, dial, method, status, text, loss):
    switch.failing = (method, grpc.StatusCode[status], text)
    with pytest.raises(DisconnectedError) as caught:
        dial().clear("t")
    assert str(caught.value) == f"the switch at {switch.address} {loss.value}"


def test_a_status_that_the_source_does_not_explain_keeps_the_servers_words(switch, dial):
    switch.write_status = grpc.StatusCode.ABORTED
    with pytest.raises(DisconnectedError, match=r"read the driver's log.*\(ABORTED: as scripted\)"):
        dial().clear("t")


def test_a_sync_tells_the_switch_to_wait_longer_than_we_do(switch, dial):
    with pytest.raises(DisconnectedError):
        dial(timeout=30).read("t")
    assert (switch.metadata["deadline_sec"], switch.metadata["deadline_nsec"]) == ("31", "999999999")


def test_a_request_that_is_refused_whole_leaves_the_connection_good(switch, dial):
    switch.write_status = grpc.StatusCode.UNIMPLEMENTED
    driver = dial()
    with pytest.raises(DriverError, match="refuses the request: as scripted"):
        driver.clear("t")
    assert driver.digests(0) == []


@pytest.mark.parametrize("second", ["write", "read"])
def test_the_calls_of_several_threads_never_meet_in_the_servers_session(switch, dial, second):
    """bf_switchd gives a client one session, whose batch has no lock."""
    switch.write_status = grpc.StatusCode.UNIMPLEMENTED
    meeting, met = threading.Barrier(2), []

    def in_session():
        try:
            met.append(meeting.wait(0.3))
        except threading.BrokenBarrierError:
            met.append(None)

    switch.in_session = in_session
    driver = dial()
    with ThreadPoolExecutor(2) as pool:
        calls = [driver.clear, driver.clear if second == "write" else driver.read_default]
        for call in [pool.submit(call, "t") for call in calls]:
            assert "as scripted" in str(call.exception(TIMEOUT))
    assert met == [None, None]
