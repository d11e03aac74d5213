"""Builds the topology file's JSON Schema, for editors. It has keys and types; the parser checks more."""

from __future__ import annotations

from typing import Any

from distcache.core.topology import spec

_KEPT = (
    *("$ref", "additionalProperties", "default", "description", "enum", "required", "type"),
    *("maximum", "maxItems", "minimum", "minItems"),
)
_COUNTED = ("spines", "servers", "clients")


def schema() -> dict[str, Any]:
    made = spec.TopologySpec.model_json_schema()
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "DistCache topology",
        **_described(made),
        "$defs": {name: _described(section) for name, section in sorted(made["$defs"].items())},
    }


def _described(given: dict[str, Any], name: str = "") -> dict[str, Any]:
    # A value that may be left out is given as a choice between it and null.
    merged = {**given.get("anyOf", [{}])[0], **given}
    result = {key: merged[key] for key in _KEPT if merged.get(key) is not None}
    if "properties" in merged:
        result["properties"] = {key: _described(value, key) for key, value in merged["properties"].items()}
    if "items" in merged:
        result["items"] = _described(merged["items"])
    if name in _COUNTED:
        result |= {"type": ["array", "integer"], "minimum": 0, "maximum": spec.MAX_NODES}
    elif name == "maxmemory":
        result["type"] = ["string", "integer"]
    elif result.get("type") == "string" and "enum" not in result:
        # We read every value as text, where an editor sees a number in 132 and a boolean in `no`.
        result["type"] = ["string", "number", "boolean"]
    return result
