"""The validation errors of a YAML file, and how they are shown to the user."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

Location = tuple[str | int, ...]

# How many errors are shown under the same key, such as every server's `port`.
_SHOWN_IN_A_GROUP = 3
_MAX_LINES = 30
_MAX_NAMES = 6


class FieldError(NamedTuple):
    """One validation error, with the path of keys and indexes that leads to it."""

    location: Location
    message: str
    # It stands however the file's other errors are corrected, as when two places claim the same thing.
    is_certain: bool = False


def abbreviate(names: Sequence[object]) -> str:
    """Join the first few names, and count the rest."""
    more = f" and {len(names) - _MAX_NAMES:,} more" if len(names) > _MAX_NAMES else ""
    return ", ".join(map(str, names[:_MAX_NAMES])) + more


def format_errors(errors: Iterable[FieldError], source: str, line_of: Callable[[Location], int]) -> str:
    """Return at most a screenful of lines, in the order of the file. Each starts with SOURCE:LINE."""
    groups: dict[str, list[tuple[int, FieldError]]] = {}
    for line, error in sorted(((line_of(m.location), m) for m in errors), key=lambda pair: pair[0]):
        groups.setdefault(_spell(error.location, any_index=True), []).append((line, error))
    rows: list[_Row] = []
    for key, group in groups.items():
        shown = len(group) if len(group) <= _SHOWN_IN_A_GROUP + 1 else _SHOWN_IN_A_GROUP
        rows += [_Row(line, 1, f"{_spell(m.location)}: {m.message}") for line, m in group[:shown]]
        if rest := group[shown:]:
            lines = sorted({line for line, _ in rest})
            where = f"line{'s' * (len(lines) > 1)} {abbreviate(lines)}"
            rows.append(_Row(lines[0], len(rest), f"{key}: {len(rest):,} more mistakes here, on {where}"))
    rows.sort()
    if len(rows) > _MAX_LINES:
        rows, left_out = rows[: _MAX_LINES - 1], rows[_MAX_LINES - 1 :]
        count = sum(row.errors for row in left_out)
        text = f"{count:,} more mistakes from here on; correct those above, and check again"
        rows.append(_Row(left_out[0].line, count, text))
    return "\n".join(f"{source}:{row.line}: {row.text}" for row in rows)


class _Row(NamedTuple):
    line: int
    errors: int
    text: str


def _spell(location: Location, any_index: bool = False) -> str:
    parts = (
        f"[{'*' if any_index else part}]" if isinstance(part, int) else f".{part[:80]}" for part in location
    )
    return "".join(parts).removeprefix(".")
