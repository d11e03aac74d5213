"""The topology file's JSON Schema."""

from __future__ import annotations

from typing import Any

from distcache.core.documents.schema import json_schema
from distcache.core.topology import spec
from distcache.core.topology.scalars import MAX_NODES


def schema() -> dict[str, Any]:
    counted = {"type": ["array", "integer"], "minimum": 0, "maximum": MAX_NODES}
    overrides: dict[str, dict[str, Any]] = dict.fromkeys(("spines", "servers", "clients"), counted)
    overrides["maxmemory"] = {"type": ["string", "integer"]}
    return json_schema(spec.TopologySpec, "DistCache topology", overrides)
