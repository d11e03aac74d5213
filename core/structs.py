"""Between the values of core/messages.py and Thrift's binary encoding."""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import Any, TypeVar

import thriftpy2
from thriftpy2.protocol import TBinaryProtocolFactory
from thriftpy2.thrift import TPayload
from thriftpy2.transport import TMemoryBuffer

from distcache.core import messages

T = TypeVar("T")

IDL = thriftpy2.load(str(Path(__file__).with_name("distcache.thrift")), module_name="distcache_thrift")


def to_thrift(value: Any) -> Any:
    return _convert(value, IDL)


def from_thrift(value: Any) -> Any:
    return _convert(value, messages)


def _convert(value: Any, target: Any) -> Any:
    """Rebuild the structs in `value` from the classes of the same name in the module `target`."""
    if isinstance(value, list):
        return value if value and isinstance(value[0], int) else [_convert(item, target) for item in value]
    if isinstance(value, dict):
        return {key: _convert(item, target) for key, item in value.items()}
    if isinstance(value, TPayload) or dataclasses.is_dataclass(value):
        return getattr(target, type(value).__name__)(**_convert(vars(value), target))
    return value


def protocol(data: bytes = b"") -> Any:
    """Reads from `data`, or writes to `.trans.getvalue()`."""
    return TBinaryProtocolFactory().get_protocol(TMemoryBuffer(data))


def pack(value: object) -> bytes:
    writer = protocol()
    writer.write_struct(to_thrift(value))
    return bytes(writer.trans.getvalue())


def unpack(kind: type[T], data: bytes) -> T:
    payload = getattr(IDL, kind.__name__)()
    protocol(data).read_struct(payload)
    value: T = from_thrift(payload)
    return value
