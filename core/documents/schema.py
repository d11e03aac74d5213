"""Builds a format's JSON Schema, for editors. It has keys and types; the parser checks more."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel

_KEPT = (
    *("$ref", "additionalProperties", "default", "description", "enum", "required", "type"),
    *("maximum", "maxItems", "minimum", "minItems"),
)


def json_schema(
    model: type[BaseModel], title: str, overrides: Mapping[str, dict[str, Any]]
) -> dict[str, Any]:
    """`overrides` has keywords for the keys and sections that have a short form too, by their names."""

    def described(given: dict[str, Any], name: str = "") -> dict[str, Any]:
        # A value that may be left out is given as a choice between it and null.
        merged = {**given.get("anyOf", [{}])[0], **given}
        result = {key: merged[key] for key in _KEPT if merged.get(key) is not None}
        if "properties" in merged:
            result["properties"] = {key: described(value, key) for key, value in merged["properties"].items()}
        if "items" in merged:
            result["items"] = described(merged["items"])
        if result.get("type") == "string" and "enum" not in result:
            # We read every value as text, where an editor sees a number in 132 and a boolean in `no`.
            result["type"] = ["string", "number", "boolean"]
        return result | overrides.get(name, {})

    made = model.model_json_schema()
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": title,
        **described(made),
        "$defs": {name: described(section, name) for name, section in sorted(made["$defs"].items())},
    }
