"""The BF Runtime messages that we use, with the field numbers of the SDE's protocol.

They live in a descriptor pool of their own: the SDE's stubs register the same names in protobuf's default
pool, and both may be loaded in one process. Fields that are left out here are skipped when parsing.
"""

from __future__ import annotations

from collections.abc import Mapping
from enum import IntEnum
from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

Message = Any  # The classes are made at run time, so a type checker cannot know their fields.

SERVICE = "bfrt_proto.BfRuntime"
DETAILS_KEY = "grpc-status-details-bin"
ERROR_TYPE_URL = "type.googleapis.com/bfrt_proto.Error"

BIND = 0
CONTINUE_ON_ERROR = 0
BOTH_DIRECTIONS = 0xFF
ALL_PARSERS = 0xFF


class UpdateType(IntEnum):
    INSERT = 1
    MODIFY = 2
    MODIFY_INC = 3
    DELETE = 4
    INSERT_OR_MODIFY = 5
    RESET = 6


# A field is "number name type", where "[]" marks a repeated one and a fourth word names its oneof.
# Enumerations are int32, as on the wire. A message that is passed over unread is bytes, likewise.
_ANY = {"Any": "1 type_url string, 2 value bytes"}
_RPC = {"Status": "1 code int32, 2 message string, 3 details .google.protobuf.Any[]"}
_BFRT = {
    "Error": "1 canonical_code int32, 2 message string, 3 space string, 4 code int32",
    "TargetDevice": "1 device_id uint32, 2 pipe_id uint32, 3 direction uint32, 4 prsr_id uint32",
    "WriteRequest": """1 target TargetDevice, 2 client_id uint32, 3 updates Update[], 4 atomicity int32,
        5 p4_name string""",
    "WriteResponse": "1 status Error[]",
    "ReadRequest": "1 target TargetDevice, 2 client_id uint32, 3 entities Entity[], 4 p4_name string",
    "ReadResponse": "1 entities Entity[], 2 status Error[]",
    "Update": "1 type int32, 2 entity Entity",
    "Entity": """1 table_entry TableEntry entity, 2 table_usage TableUsage entity,
        3 table_attribute bytes entity, 4 table_operation TableOperation entity,
        5 object_id bytes entity, 6 handle bytes entity""",
    "TableEntry": """1 table_id uint32, 2 key TableKey value, 7 handle_id uint32 value, 3 data TableData,
        4 is_default_entry bool, 5 table_read_flag TableReadFlag, 8 entry_tgt TargetDevice,
        9 table_flags TableFlags""",
    "TableUsage": "1 table_id uint32, 2 usage uint32",
    "TableOperation": "1 table_id uint32, 2 table_operations_type string",
    "TableReadFlag": "1 from_hw bool, 2 key_only bool",
    "TableFlags": "1 from_hw bool, 2 key_only bool, 5 reset_stats bool",
    "TableKey": "1 fields KeyField[]",
    "KeyField": """1 field_id uint32, 2 exact KeyField.Exact match_type,
        3 ternary KeyField.Ternary match_type, 4 lpm KeyField.LPM match_type,
        5 range KeyField.Range match_type, 6 optional KeyField.Optional match_type""",
    "KeyField.Exact": "1 value bytes",
    "KeyField.Ternary": "1 value bytes, 2 mask bytes",
    "KeyField.LPM": "1 value bytes, 2 prefix_len int32",
    "KeyField.Range": "1 low bytes, 2 high bytes",
    "KeyField.Optional": "1 value bytes, 2 is_valid bool",
    "TableData": "1 action_id uint32, 2 fields DataField[]",
    "DataField": """1 field_id uint32, 2 stream bytes value, 3 float_val float value, 4 str_val string value,
        5 int_arr_val DataField.IntArray value, 6 bool_arr_val DataField.BoolArray value,
        8 bool_val bool value""",
    "DataField.IntArray": "1 val uint32[]",
    "DataField.BoolArray": "1 val bool[]",
    "StreamMessageRequest": "1 client_id uint32, 2 subscribe Subscribe update, 3 digest_ack bytes update",
    "StreamMessageResponse": """1 subscribe Subscribe update, 2 digest DigestList update,
        5 set_forwarding_pipeline_config_response SetForwardingPipelineConfigResponse update""",
    "Subscribe": "2 device_id uint32, 3 notifications Subscribe.Notifications, 4 status .google.rpc.Status",
    "Subscribe.Notifications": "1 enable_learn_notifications bool",
    "DigestList": "1 digest_id uint32, 2 list_id uint32, 3 data TableData[], 4 target TargetDevice",
    "SetForwardingPipelineConfigRequest": """1 device_id uint32, 2 client_id uint32, 3 action int32,
        6 config ForwardingPipelineConfig[]""",
    "SetForwardingPipelineConfigResponse": "1 set_forwarding_pipeline_config_response_type int32",
    "GetForwardingPipelineConfigRequest": "1 device_id uint32, 2 client_id uint32",
    "GetForwardingPipelineConfigResponse": "1 config ForwardingPipelineConfig[], 2 non_p4_config NonP4Config",
    "ForwardingPipelineConfig": "1 p4_name string, 2 bfruntime_info bytes",
    "NonP4Config": "1 bfruntime_info bytes",
}

POOL = descriptor_pool.DescriptorPool()
# protobuf keeps no class alive, and a thread that meets one while it is being collected can crash.
_CLASSES: dict[str, Any] = {}
_Field = descriptor_pb2.FieldDescriptorProto


def _add_field(message: descriptor_pb2.DescriptorProto, package: str, text: str) -> None:
    number, name, kind, *oneof = text.split()
    label = _Field.LABEL_REPEATED if kind.endswith("[]") else _Field.LABEL_OPTIONAL
    field = message.field.add(name=name, number=int(number), label=label)
    kind = kind.removesuffix("[]")
    if kind.islower():
        field.type = _Field.Type.Value(f"TYPE_{kind.upper()}")
    else:
        field.type = _Field.TYPE_MESSAGE
        field.type_name = kind if kind.startswith(".") else f".{package}.{kind}"
    if oneof:
        if not message.oneof_decl:  # No message has more than one.
            message.oneof_decl.add(name=oneof[0])
        field.oneof_index = 0


def _add_package(package: str, messages: Mapping[str, str], *imports: str) -> None:
    file = descriptor_pb2.FileDescriptorProto(
        name=package, package=package, syntax="proto3", dependency=imports
    )
    made: dict[str, descriptor_pb2.DescriptorProto] = {}
    for path, fields in messages.items():
        outer, _, name = path.rpartition(".")
        made[path] = (made[outer].nested_type if outer else file.message_type).add(name=name)
        for text in fields.split(","):
            _add_field(made[path], package, text)
    POOL.AddSerializedFile(file.SerializeToString())
    for name in (f"{package}.{path}" for path in messages):
        _CLASSES[name] = message_factory.GetMessageClass(POOL.FindMessageTypeByName(name))


def _message(name: str, package: str = "bfrt_proto") -> Any:
    return _CLASSES[f"{package}.{name}"]


_add_package("google.protobuf", _ANY)
_add_package("google.rpc", _RPC, "google.protobuf")
_add_package("bfrt_proto", _BFRT, "google.rpc")

Status = _message("Status", "google.rpc")
Error = _message("Error")
WriteRequest = _message("WriteRequest")
WriteResponse = _message("WriteResponse")
ReadRequest = _message("ReadRequest")
ReadResponse = _message("ReadResponse")
StreamMessageRequest = _message("StreamMessageRequest")
StreamMessageResponse = _message("StreamMessageResponse")
SetConfigRequest = _message("SetForwardingPipelineConfigRequest")
SetConfigResponse = _message("SetForwardingPipelineConfigResponse")
GetConfigRequest = _message("GetForwardingPipelineConfigRequest")
GetConfigResponse = _message("GetForwardingPipelineConfigResponse")
