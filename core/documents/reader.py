"""Reads YAML as text with line numbers, and says in plain words why a model refuses it."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections.abc import Iterable, Iterator
from typing import Any, cast, get_args

import yaml
from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from distcache.core.decoding import line_at
from distcache.core.documents.validation import FieldError, Location, format_errors
from distcache.core.errors import ConfigError

# Aliases can make a small file stand for a huge or endless one.
_MAX_VALUES = 500_000
_MAX_DEPTH = 16
# Outside a comment. Web pages and word processors put these in.
_ODD_SPACE = re.compile(r"^[^#\n]*?([\xa0\u2000-\u200b\u202f\u3000])", re.MULTILINE)


class Document:
    """A YAML document with every scalar left as text, so that `no` stays a name and a MAC is no number."""

    def __init__(self, text: str, source: str, expected: str) -> None:
        """`expected` is the error for a file that has no keys at all."""
        self.errors: list[FieldError] = []
        self._source = source
        self._lines: dict[Location, int] = {}
        self._values = 0
        root = _compose(text, source)
        if not isinstance(root, yaml.MappingNode):
            raise ConfigError(f"{source}:1: {expected}")
        self.content = self._read(root, ())

    def line(self, location: Location) -> int:
        while location and location not in self._lines:
            location = location[:-1]
        return self._lines.get(location, 1)

    def error(self, errors: Iterable[FieldError]) -> ConfigError:
        """Return one exception that lists the errors, each with its line."""
        return ConfigError(format_errors(errors, self._source, self.line))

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


def field_errors(invalid: ValidationError, model: type[BaseModel], version: int) -> list[FieldError]:
    """Return the errors that the model of a whole file has found, each with its remedy."""
    return [FieldError(details["loc"], _explain(details, model, version)) for details in invalid.errors()]


def _printable(text: str) -> str:
    return text if text.isprintable() else ascii(text)


def _section(model: type[BaseModel], location: Location) -> type[BaseModel]:
    section: Any = model
    for name in location:
        if isinstance(name, str):
            section = _innermost(section.model_fields[name].annotation)
    return cast(type[BaseModel], section)


def _innermost(annotation: Any) -> Any:
    """Return the type inside any list, or union with None."""
    while arguments := get_args(annotation):
        annotation = arguments[0]
    return annotation


def _homes_of(key: str, model: type[BaseModel], path: str = "") -> Iterator[str]:
    """Yield the sections that have this key, each by the keys that lead to it."""
    if key in model.model_fields:
        yield path or "the top of the file"
    for name, field in model.model_fields.items():
        if isinstance(inner := _innermost(field.annotation), type) and issubclass(inner, BaseModel):
            yield from _homes_of(key, inner, f"{path}.{name}".removeprefix("."))


def _explain(details: ErrorDetails, model: type[BaseModel], version: int) -> str:
    location, kind = details["loc"], details["type"]
    if kind == "extra_forbidden":
        if homes := list(_homes_of(str(location[-1]), model)):
            return f"unknown key here; it belongs in {' or '.join(homes)}"
        known = list(_section(model, location[:-1]).model_fields)
        close = difflib.get_close_matches(str(location[-1]).lower(), known, n=1)
        return (
            f"unknown key; did you mean {close[0]}?"
            if close
            else f"unknown key; use one of {', '.join(known)}"
        )
    if kind == "missing":
        return f"is missing; add `version: {version}`" if location == ("version",) else "is missing; add it"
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
