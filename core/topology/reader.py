"""Reads a topology file, and reports all its validation errors together, each with its line."""

from __future__ import annotations

import difflib
import json
import re
import unicodedata
from pathlib import Path
from typing import Any, cast, get_args

import yaml
from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from distcache.core.errors import ConfigError
from distcache.core.files import decode_text, line_at, read_bytes
from distcache.core.topology import spec
from distcache.core.topology.model import Topology
from distcache.core.topology.resolve import resolve
from distcache.core.topology.validation import FieldError, Location, format_errors

# Aliases can make a small file stand for a huge or endless one.
_MAX_VALUES = 500_000
_MAX_DEPTH = 16
# Outside a comment. Web pages and word processors put these in.
_ODD_SPACE = re.compile(r"^[^#\n]*?([\xa0\u2000-\u200b\u202f\u3000])", re.MULTILINE)


def load(path: Path, previous: Topology | None = None, *, pinned: bool = False) -> Topology:
    """Read a topology file. Ports, addresses and MACs that it leaves open stay as they were in `previous`.

    Where one cannot stay, as the file gives it to another node, it gets a new default. If `pinned`, that is
    an error instead.
    """
    return _parse(decode_text(read_bytes(path), path), str(path), previous, strict=True, pinned=pinned)


def parse(text: str, source: str = "topology", previous: Topology | None = None) -> Topology:
    """Read a topology's text as `load` does. A ConfigError lists the errors, each under `source`."""
    return _parse(text, source, previous, strict=True)


def restore(document: object, source: str) -> Topology:
    """Read a `Topology.document()` that was stored, perhaps by an earlier release.

    Its ports and stores are taken as they are: that release may have accepted some that `parse` refuses.
    """
    return _parse(json.dumps(document), source, None, strict=False)


def _parse(text: str, source: str, previous: Topology | None, strict: bool, pinned: bool = False) -> Topology:
    document = _Document(text, source)
    errors = document.errors
    try:
        topology, more = resolve(spec.TopologySpec.model_validate(document.content), previous, strict, pinned)
    except ValidationError as invalid:
        errors += [FieldError(details["loc"], _explain(details)) for details in invalid.errors()]
        errors += _certain_errors(document.content, [details["loc"] for details in invalid.errors()])
    else:
        errors += more
        if not errors:
            return topology
    raise ConfigError(format_errors(errors, source, document.line))


class _Document:
    """A YAML document with every scalar left as text, so that `no` stays a name and a MAC is no number."""

    def __init__(self, text: str, source: str) -> None:
        self.errors: list[FieldError] = []
        self._source = source
        self._lines: dict[Location, int] = {}
        self._values = 0
        root = _compose(text, source)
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
            key = _printable(key_node.value) if isinstance(key_node, yaml.ScalarNode) else "?"
            # The key is then a piece of the URL, and maybe of its password.
            if node.flow_style and list(own)[-1:] == ["store"] and _is_bare(key_node, value_node):
                raise ConfigError(
                    f"{self._source}:{key_node.start_mark.line + 1}: "
                    "inside { }, a comma ends the URL of a `store`; put the URL in quotes"
                )
            if key == "<<":
                for base in value_node.value if isinstance(value_node, yaml.SequenceNode) else [value_node]:
                    merged = self._read(base, location, depth + 1)
                    inherited = {**(merged if isinstance(merged, dict) else {key: merged}), **inherited}
                continue
            if key in own:
                first = self._lines[(*location, key)]
                self.errors.append(FieldError((*location, key), f"is already set on line {first}; keep one"))
            self._lines[(*location, key)] = key_node.start_mark.line + 1
            own[key] = self._read(value_node, (*location, key), depth + 1)
        return {**inherited, **own}


def _is_bare(key: yaml.Node, value: yaml.Node) -> bool:
    """Return whether the key has neither a colon nor a value, as `b` in `{a: 1,b}`."""
    return bool(value.value == "" and value.end_mark.index == key.end_mark.index)


def _compose(text: str, source: str) -> yaml.Node | None:
    def wrong(position: int, problem: str) -> ConfigError:
        return ConfigError(f"{source}:{line_at(text, position)}: this is not YAML: {problem}")

    try:
        loader = yaml.BaseLoader(text)
    except yaml.reader.ReaderError as error:
        raise wrong(error.position, f"remove the character {text[error.position]!a}") from None
    try:
        return loader.get_single_node()
    except yaml.MarkedYAMLError as error:
        position = error.problem_mark.index if error.problem_mark else 0
        # YAML takes it for a letter, and stumbles only later.
        if odd := _ODD_SPACE.search(text, 0, position + 1):
            name = unicodedata.name(odd[1]).lower()
            raise wrong(odd.start(1), f"replace the {name} ({odd[1]!a}) by a plain space") from None
        context = error.context
        if error.context_mark and (start := line_at(text, error.context_mark.index)) != line_at(
            text, position
        ):
            context = f"{context} on line {start}"
        hint = "; indent with spaces, not tabs" if "'\\t'" in str(error.problem) else ""
        if error.context == "while parsing a flow mapping" and text[position : position + 1] in ("?", "["):
            hint = "; inside { }, put a value such as a URL in quotes"
        raise wrong(position, ", ".join(part for part in (context, error.problem) if part) + hint) from None
    except RecursionError:
        raise wrong(loader.index, "it nests too deeply") from None
    except (ValueError, OverflowError):
        raise wrong(loader.index, "an escape or a number is out of range") from None


def _certain_errors(content: dict[str, Any], wrong: list[Location]) -> list[FieldError]:
    """Find the errors among the valid values, so that one run shows them too.

    It removes the values at the `wrong` locations from `content`.
    """
    for *path, last in wrong:
        section: Any = content
        for step in path:
            section = section[step]
        if isinstance(last, int):
            section[last] = {}
        else:
            section.pop(last, None)
    try:
        _, errors = resolve(
            spec.TopologySpec.model_validate({**content, "version": str(spec.FORMAT_VERSION)}),
            None,
            strict=True,
        )
    except ValidationError:
        return []
    # The rest may only follow from what was taken out.
    return [error for error in errors if error.is_certain]


def _printable(text: str) -> str:
    return text if text.isprintable() else ascii(text)


def _section(location: Location) -> type[BaseModel]:
    section: Any = spec.TopologySpec
    for name in location:
        if isinstance(name, str):
            section = section.model_fields[name].annotation
            # Inside any list, or union with None.
            while arguments := get_args(section):
                section = arguments[0]
    return cast(type[BaseModel], section)


def _explain(details: ErrorDetails) -> str:
    location, kind = details["loc"], details["type"]
    if kind == "extra_forbidden":
        known = list(_section(location[:-1]).model_fields)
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
        "int_type": "write a whole number, in digits only",
        "float_parsing": "write a number, such as 2.5",
        "bool_parsing": "write true or false",
        "too_short": "at least one is needed",
        "too_long": f"the limit is {details.get('ctx', {}).get('max_length')}",
    }.get(kind, details["msg"].removeprefix("Value error, ").replace("Input should", "it should"))
    # A store's URL may hold a password.
    if not isinstance(given := details["input"], str) or location[-1:] == ("store",):
        return remedy
    return f"{given[:80]!r}{'...' * (len(given) > 80)} will not do: {remedy}"
