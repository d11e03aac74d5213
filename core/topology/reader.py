"""Reads a topology file, and reports its mistakes together, each with its line."""

from __future__ import annotations

import difflib
from pathlib import Path
from typing import Any

import yaml
from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from distcache.core.errors import ConfigError
from distcache.core.files import decode_text, read_bytes
from distcache.core.topology import spec
from distcache.core.topology.model import Topology
from distcache.core.topology.resolve import Location, Mistake, resolve

# Aliases can make a small file stand for a huge or endless one.
_MAX_VALUES = 500_000
_MAX_DEPTH = 16
_SECTIONS: dict[str | int, type[BaseModel]] = {
    "spines": spec.SwitchSpec,
    "leaves": spec.LeafSpec,
    "servers": spec.ServerSpec,
    "clients": spec.ClientSpec,
    "uplinks": spec.UplinkSpec,
}


def load(path: Path, previous: Topology | None = None) -> Topology:
    """Ports and addresses that the file leaves open stay as they were in `previous`."""
    return parse(decode_text(read_bytes(path), path), str(path), previous)


def parse(text: str, source: str = "topology", previous: Topology | None = None) -> Topology:
    document = _Document(text, source)
    mistakes = document.mistakes
    try:
        topology, more = resolve(spec.TopologySpec.model_validate(document.content), previous)
    except ValidationError as error:
        mistakes += [Mistake(details["loc"], _explain(details)) for details in error.errors()]
    else:
        mistakes += more
        if not mistakes:
            return topology
    lines = sorted((document.line(location), _spell(location) + message) for location, message in mistakes)
    raise ConfigError("\n".join(f"{source}:{line}: {message}" for line, message in lines))


class _Document:
    """YAML with every scalar left as text: so `no` stays a name, and a MAC is never a number."""

    def __init__(self, text: str, source: str) -> None:
        self.mistakes: list[Mistake] = []
        self._source = source
        self._lines: dict[Location, int] = {}
        self._values = 0
        try:
            root = yaml.compose(text, yaml.BaseLoader)
        except yaml.MarkedYAMLError as error:
            line = error.problem_mark.line + 1 if error.problem_mark else 1
            hint = "; indent with spaces, not tabs" if "'\\t'" in str(error.problem) else ""
            problem = ", ".join(part for part in (error.context, error.problem) if part)
            raise ConfigError(f"{source}:{line}: this is not YAML: {problem}{hint}") from None
        except (yaml.YAMLError, RecursionError) as error:
            raise ConfigError(f"{source}: this is not YAML: {str(error).splitlines()[0]}") from None
        if not isinstance(root, yaml.MappingNode):
            raise ConfigError(f"{source}:1: a topology needs the keys version, spines and leaves")
        self.content = self._read(root, ())

    def line(self, location: Location) -> int:
        while location and location not in self._lines:
            location = location[:-1]
        return self._lines.get(location, 1)

    def _read(self, node: yaml.Node, location: Location, depth: int = 0) -> Any:
        self._values += 1
        if self._values > _MAX_VALUES or depth > _MAX_DEPTH:
            raise ConfigError(
                f"{self._source}:{node.start_mark.line + 1}: nests or repeats too much; check the aliases"
            )
        self._lines.setdefault(location, node.start_mark.line + 1)
        if isinstance(node, yaml.SequenceNode):
            return [self._read(item, (*location, index), depth + 1) for index, item in enumerate(node.value)]
        if not isinstance(node, yaml.MappingNode):
            return node.value
        inherited: dict[str, Any] = {}
        own: dict[str, Any] = {}
        for key_node, value_node in node.value:
            key = key_node.value if isinstance(key_node, yaml.ScalarNode) else "?"
            if key == "<<":
                for base in value_node.value if isinstance(value_node, yaml.SequenceNode) else [value_node]:
                    merged = self._read(base, location, depth + 1)
                    inherited = {**(merged if isinstance(merged, dict) else {key: merged}), **inherited}
                continue
            if key in own:
                first = self._lines[(*location, key)]
                self.mistakes.append(Mistake((*location, key), f"is already set on line {first}; keep one"))
            self._lines[(*location, key)] = key_node.start_mark.line + 1
            own[key] = self._read(value_node, (*location, key), depth + 1)
        return {**inherited, **own}


def _spell(location: Location) -> str:
    path = "".join(f"[{part}]" if isinstance(part, int) else f".{_printable(part)}" for part in location)
    return f"{path.removeprefix('.')}: "


def _printable(text: str) -> str:
    return text if text.isprintable() else ascii(text)


def _explain(details: ErrorDetails) -> str:
    location, kind = details["loc"], details["type"]
    if kind == "extra_forbidden":
        known = list((_SECTIONS[location[-3]] if len(location) > 2 else spec.TopologySpec).model_fields)
        close = difflib.get_close_matches(str(location[-1]).lower(), known, n=1)
        return (
            f"unknown key; did you mean {close[0]}?"
            if close
            else f"unknown key; use one of {', '.join(known)}"
        )
    if kind == "missing":
        return (
            f"is missing; add `version: {spec.FORMAT_VERSION}`"
            if location == ("version",)
            else "is missing; add it"
        )
    remedy = {
        "model_type": "write keys and values, such as `name: a`",
        "list_type": "write a list",
        "string_type": "write a single value",
        "int_parsing": "write a whole number, in digits only",
        "float_parsing": "write a number, such as 2.5",
        "bool_parsing": "write true or false",
        "too_short": "at least one is needed",
    }.get(kind, details["msg"].removeprefix("Value error, ").replace("Input should", "it should"))
    return f"{details['input']!r} will not do: {remedy}" if isinstance(details["input"], str) else remedy
