"""Our messages against the SDE's stubs, and finding the SDE's client."""

import os
import subprocess
import sys

import pytest
from google.protobuf.descriptor import FieldDescriptor

from distcache.tofino.bfrt import messages
from support.bfrt_bench import FORWARD, Bench, route, sde_client

pytestmark = [pytest.mark.switch, pytest.mark.process]

# What we declare in place of a type that we do not define; it is the same on the wire.
STAND_INS = {
    (FieldDescriptor.TYPE_INT32, FieldDescriptor.TYPE_ENUM),
    (FieldDescriptor.TYPE_BYTES, FieldDescriptor.TYPE_MESSAGE),
}

CONNECT = """
from distcache.core.errors import SetupError
from distcache.tofino.bfrt.sde_client import load_client
try:
    load_client()
except SetupError as error:
    print(error)
"""


def our_messages():
    for package in ("google.protobuf", "google.rpc", "bfrt_proto"):
        for message in messages.POOL.FindFileByName(package).message_types_by_name.values():
            yield message
            yield from message.nested_types


def shape(field):
    repeated = field.is_repeated if hasattr(field, "is_repeated") else field.label == field.LABEL_REPEATED
    return field.name, field.number, repeated, field.containing_oneof and field.containing_oneof.name


def test_every_field_of_ours_is_the_sdes():
    pool = sde_client().bfruntime_pb2.DESCRIPTOR.pool
    assert pool is not messages.POOL
    for message in our_messages():
        theirs = pool.FindMessageTypeByName(message.full_name).fields_by_name
        for field in message.fields:
            twin = theirs[field.name]
            assert shape(field) == shape(twin)
            assert field.type == twin.type or (field.type, twin.type) in STAND_INS, field.full_name
            if field.message_type:
                assert field.message_type.full_name == twin.message_type.full_name


def test_our_constants_are_the_sdes():
    stubs = sde_client().bfruntime_pb2
    assert {kind.name: kind.value for kind in messages.UpdateType}.items() <= set(stubs.Update.Type.items())
    assert stubs.SetForwardingPipelineConfigRequest.BIND == messages.BIND
    assert stubs.WriteRequest.CONTINUE_ON_ERROR == messages.CONTINUE_ON_ERROR
    assert stubs.DESCRIPTOR.services_by_name["BfRuntime"].full_name == messages.SERVICE


def test_both_drivers_work_side_by_side():
    with Bench() as one, Bench() as other:
        ours, theirs = one.connect("grpc"), other.connect("sde")
        for driver in (ours, theirs):
            driver.write([route(1)])
        assert ours.read(FORWARD) == theirs.read(FORWARD) != []


def run(script, install=None):
    environment = {
        name: value for name, value in os.environ.items() if name not in ("SDE_INSTALL", "PYTHONPATH")
    }
    if install:
        environment["SDE_INSTALL"] = str(install)
    done = subprocess.run(
        [sys.executable, "-c", script], env=environment, capture_output=True, text=True, check=True
    )
    return done.stdout


def test_a_missing_or_broken_client_is_explained(tmp_path):
    unset = run(CONNECT)
    if not unset:
        pytest.skip("bfrt_grpc is installed in this Python")
    assert "SDE_INSTALL is not set" in unset
    assert f"{tmp_path}/lib/python3*/site-packages/tofino" in run(CONNECT, tmp_path)
    package = tmp_path / "lib/python3.8/site-packages/tofino/bfrt_grpc"
    package.mkdir(parents=True)
    (package / "client.py").write_text("raise TypeError('stale stubs')")
    assert f"{package} does not load: stale stubs" in run(CONNECT, tmp_path)


def test_our_driver_loads_nothing_heavy_and_leaves_the_default_pool_alone():
    script = """
import sys
import distcache.tofino.bfrt.grpc_driver
from google.protobuf import descriptor_pool
print(*{"numpy", "pydantic", "cffi", "bfrt_grpc"} & sys.modules.keys())
try:
    descriptor_pool.Default().FindMessageTypeByName("bfrt_proto.Error")
except KeyError:
    print("private")
"""
    assert run(script).split() == ["private"]
