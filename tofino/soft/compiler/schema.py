"""Writes a program's bfrt.json from its layout.

Names, types, widths and field ids are those of the real compiler. Object ids have its type byte above a
hash of our own. Its tables for debugging, parser configuration and dynamic hashing are left out.
"""

from __future__ import annotations

import re
import zlib
from typing import Any

from distcache.tofino.soft.layout import (
    ActionLayout,
    ArrayLayout,
    DigestLayout,
    Field,
    KeyField,
    Layout,
    ParamLayout,
    TableLayout,
)

Json = dict[str, Any]

_TYPE_BYTES = {
    "Action": 0x01,
    "MatchAction_Direct": 0x02,
    "Counter": 0x83,
    "Meter": 0x85,
    "Lpf": 0x89,
    "Register": 0x8B,
    "Digest": 0x8E,
    "PortMetadata": 0x90,
    "RegisterParam": 0x8D,
}
_FIELD_IDS = {
    "$MATCH_PRIORITY": 65537,
    "$METER_SPEC_CIR_KBPS": 65545,
    "$METER_SPEC_PIR_KBPS": 65546,
    "$METER_SPEC_CBS_KBITS": 65547,
    "$METER_SPEC_PBS_KBITS": 65548,
    "$METER_SPEC_CIR_PPS": 65549,
    "$METER_SPEC_PIR_PPS": 65550,
    "$METER_SPEC_CBS_PKTS": 65551,
    "$METER_SPEC_PBS_PKTS": 65552,
    "$COUNTER_SPEC_BYTES": 65553,
    "$COUNTER_SPEC_PKTS": 65554,
    "$METER_INDEX": 65555,
    "$COUNTER_INDEX": 65556,
    "$REGISTER_INDEX": 65557,
    "$LPF_INDEX": 65560,
    "$LPF_SPEC_TYPE": 65567,
    "$LPF_SPEC_GAIN_TIME_CONSTANT_NS": 65568,
    "$LPF_SPEC_DECAY_TIME_CONSTANT_NS": 65569,
    "$LPF_SPEC_OUT_SCALE_DOWN_FACTOR": 65570,
    "$DEFAULT_FIELD": 65576,
}
_PORT_METADATA_KEY_ID = 65575
_MATCH_TYPES = {"exact": "Exact", "ternary": "Ternary", "lpm": "LPM", "range": "Range"}
_UINT32 = {"type": "uint32"}
_LPF_SPEC: dict[str, Json] = {
    "$LPF_SPEC_TYPE": {"type": "string", "choices": ["RATE", "SAMPLE"]},
    "$LPF_SPEC_GAIN_TIME_CONSTANT_NS": {"type": "float"},
    "$LPF_SPEC_DECAY_TIME_CONSTANT_NS": {"type": "float"},
    "$LPF_SPEC_OUT_SCALE_DOWN_FACTOR": _UINT32,
}


def make_schema(layout: Layout) -> Json:
    writer = _Writer()
    tables = [
        *(
            writer.table(each) if each.actions[0].name else writer.port_metadata(each)
            for each in layout.tables
        ),
        *map(writer.array, layout.arrays),
        *map(writer.param, layout.params),
    ]
    return {
        "schema_version": "1.0.0",
        "tables": tables,
        "learn_filters": list(map(writer.digest, layout.digests)),
    }


class _Writer:
    def __init__(self) -> None:
        self._owners: dict[int, str] = {}

    def _id(self, kind: str, name: str) -> int:
        low = zlib.crc32(name.encode())
        while self._owners.setdefault(number := _TYPE_BYTES[kind] << 24 | low & 0xFFFFFF, name) != name:
            low += 1
        return number

    def _object(
        self, kind: str, name: str, size: int, key: list[Json], data: list[Json], **more: Any
    ) -> Json:
        common = {
            "name": name,
            "id": self._id(kind, name),
            "table_type": kind,
            "size": size,
            "annotations": [],
        }
        lists = {"depends_on": [], "key": key, "data": data, "supported_operations": [], "attributes": []}
        return {**common, **lists, **more}

    def table(self, table: TableLayout) -> Json:
        keys = [_match_key(number, key) for number, key in enumerate(table.keys, 1)]
        if any(key.match in ("ternary", "range") for key in table.keys):
            keys.append(_key("$MATCH_PRIORITY", _UINT32, mandatory=False))
        return self._object(
            "MatchAction_Direct",
            table.name,
            table.size,
            keys,
            [_count(name) for name in table.counts],
            has_const_default_action=table.const_default,
            action_specs=[self._action(action) for action in table.actions],
            supported_operations=["SyncCounters"] if table.counts else [],
            attributes=["EntryScope", "ConstTable"] if table.const_entries else ["EntryScope"],
        )

    def _action(self, action: ActionLayout) -> Json:
        marks = {"DefaultOnly": [{"name": "@defaultonly"}], "TableOnly": [{"name": "@tableonly"}]}
        return {
            "id": self._id("Action", str(action.name)),
            "name": action.name,
            "action_scope": action.scope,
            "annotations": marks.get(action.scope, []),
            "data": [{**field, "mandatory": True, "read_only": False} for field in _numbered(action.params)],
        }

    def port_metadata(self, table: TableLayout) -> Json:
        key = _key(table.keys[0].name, _type(table.keys[0]), number=_PORT_METADATA_KEY_ID)
        fields = _numbered(table.actions[0].params)
        data = [_singleton(field, mandatory=field["name"] != "$DEFAULT_FIELD") for field in fields]
        return self._object("PortMetadata", table.name, table.size, [key], data)

    def array(self, array: ArrayLayout) -> Json:
        more: Json = {"supported_operations": ["Sync"]} if array.kind in ("register", "counter") else {}
        if array.kind == "register":
            mark = {"annotations": [{"name": "$bfrt_field_class", "value": "register_data"}]}
            data = [_singleton({**field, **mark}, mandatory=True) for field in _numbered(array.fields)]
        elif array.kind == "counter":
            data = [_count(field.name) for field in array.fields]
        elif array.kind == "meter":
            unlimited = {"type": "uint64", "default_value": 2**64 - 1}
            data = [_singleton(_field(field.name, unlimited), mandatory=False) for field in array.fields]
            more = {"attributes": ["MeterByteCountAdjust"]}
        else:
            data = [_singleton(_field(name, type_), mandatory=True) for name, type_ in _LPF_SPEC.items()]
        key = _key(f"${array.kind.upper()}_INDEX", _UINT32)
        return self._object(array.kind.title(), array.name, array.size, [key], data, **more)

    def param(self, param: ParamLayout) -> Json:
        field = _field("value", {"type": "bytes", "width": param.width, "default_value": param.initial}, 1)
        return self._object("RegisterParam", param.name, 1, [], [_singleton(field, mandatory=True)])

    def digest(self, digest: DigestLayout) -> Json:
        number = self._id("Digest", digest.name)
        return {"name": digest.name, "id": number, "annotations": [], "fields": _numbered(digest.fields)}


def _type(field: Field) -> Json:
    return (
        {"type": "bool", "default_value": True} if field.boolean else {"type": "bytes", "width": field.width}
    )


def _field(name: str, type_: Json, number: int = 0) -> Json:
    return {
        "id": _FIELD_IDS.get(name, number),
        "name": name,
        "repeated": False,
        "annotations": [],
        "type": type_,
    }


def _numbered(fields: list[Field]) -> list[Json]:
    return [_field(field.name, _type(field), number) for number, field in enumerate(fields, 1)]


def _singleton(field: Json, mandatory: bool) -> Json:
    return {"mandatory": mandatory, "read_only": False, "singleton": field}


def _count(name: str) -> Json:
    return _singleton(_field(name, {"type": "uint64", "default_value": 0}), mandatory=False)


def _key(name: str, type_: Json, mandatory: bool = True, number: int = 0) -> Json:
    return {**_field(name, type_, number), "mandatory": mandatory, "match_type": "Exact"}


def _match_key(number: int, key: KeyField) -> Json:
    marks = [{"name": "isFieldSlice", "value": "true"}] if re.search(r"\[\d+:\d+]", key.name) else []
    common = _key(key.name, _type(key), mandatory=False, number=number)
    return {**common, "match_type": _MATCH_TYPES[key.match], "annotations": marks}
