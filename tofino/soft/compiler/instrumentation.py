"""Emits the C by which an instrumented build notes each table and extern that a frame uses."""

from __future__ import annotations

from collections.abc import Mapping

from distcache.tofino.soft.compiler import operators
from distcache.tofino.soft.compiler.context import Function
from distcache.tofino.soft.compiler.values import Scalar
from distcache.tofino.soft.layout import Site, StepKind


def note_step(
    out: Function, kind: StepKind, name: str, action: str | None = None, **groups: Mapping[str, Scalar]
) -> list[str]:
    """Return C that notes a step with these groups of values. For a plain build, return none."""
    if (sites := out.unit.sites) is None:
        return []
    words = [word for group in groups.values() for value in group.values() for word in operators.words(value)]
    widths = {
        group: {field: value.type.width for field, value in values.items()}
        for group, values in groups.items()
    }
    sites.append(Site(kind, name, action, widths))
    return [f"*state->step++ = {word};" for word in (len(sites) - 1, *words)]
