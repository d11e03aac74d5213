"""Reads a topology file, and reports all its validation errors together, each with its line."""

from __future__ import annotations

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from distcache.core.documents.reader import Document, field_errors
from distcache.core.documents.validation import FieldError, Location
from distcache.core.files import read_text
from distcache.core.topology import spec
from distcache.core.topology.model import Topology
from distcache.core.topology.resolve import resolve


def load(path: Path, previous: Topology | None = None, *, pinned: bool = False) -> Topology:
    """Read a topology file. Ports, addresses and MACs that it leaves open stay as they were in `previous`.

    Where one cannot stay, as the file gives it to another node, it gets a new default. If `pinned`, that is
    an error instead.
    """
    return _parse(read_text(path), str(path), previous, strict=True, pinned=pinned)


def parse(text: str, source: str = "topology", previous: Topology | None = None) -> Topology:
    """Read a topology's text as `load` does. A ConfigError lists the errors, each under `source`."""
    return _parse(text, source, previous, strict=True)


def restore(document: object, source: str) -> Topology:
    """Read a `Topology.document()` that was stored, perhaps by an earlier release.

    Its ports and stores are taken as they are: that release may have accepted some that `parse` refuses.
    """
    # Reading it as YAML takes ten times as long, and only errors need the lines.
    with suppress(ValidationError, RecursionError):
        topology, errors = resolve(spec.TopologySpec.model_validate(_as_text(document)), None, strict=False)
        if not errors:
            return topology
    return _parse(json.dumps(document), source, None, strict=False)


def _as_text(value: object) -> object:
    """Return JSON data with every scalar as text, as a `Document` has it."""
    if isinstance(value, dict):
        return {key: _as_text(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_text(item) for item in value]
    return value if isinstance(value, str) else json.dumps(value)


def _parse(text: str, source: str, previous: Topology | None, strict: bool, pinned: bool = False) -> Topology:
    document = Document(text, source, "a topology needs the keys version, spines and leaves")
    errors = document.errors
    try:
        topology, more = resolve(spec.TopologySpec.model_validate(document.content), previous, strict, pinned)
    except ValidationError as invalid:
        errors += field_errors(invalid, spec.TopologySpec, spec.FORMAT_VERSION)
        errors += _certain_errors(document.content, [details["loc"] for details in invalid.errors()])
    else:
        errors += more
        if not errors:
            return topology
    raise document.error(errors)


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
