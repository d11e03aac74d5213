"""Decides which column of delimited text holds what: by --trace-columns, the header, or the values."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import pairwise

from distcache.clients.workloads.traces import cells
from distcache.clients.workloads.traces.model import Format, Source
from distcache.clients.workloads.traces.sample import Sample
from distcache.core.errors import ConfigError

Roles = dict[str, int]
"""For each of `cells.NAMES` that a table has, the index of its column."""

# Twitter's also has the time first, and the client in the fifth column.
_TWITTER = {"key": 1, "key_size": 2, "size": 3, "op": 5, "ttl": 6}
_TWITTER_WIDTH = 7
# Without their header, the generations of CacheLib's traces are told by their width.
_CACHELIB_UNTIMED = {"key": 0, "op": 1, "size": 2, "count": 3, "key_size": 4}
_CACHELIB_TIMED = {"key": 1, "key_size": 2, "op": 3, "count": 4, "size": 5, "ttl": 7}
_CACHELIB = {5: _CACHELIB_UNTIMED, 6: _CACHELIB_UNTIMED | {"ttl": 5}, 8: _CACHELIB_TIMED, 10: _CACHELIB_TIMED}
_DATE_OR_TIME = re.compile(
    r"[0-9]{1,4}[-/.][0-9]{1,2}[-/.][0-9]{2,4}([ T].*)?|[0-9]{1,2}:[0-9]{2}:[0-9]{2}.*"
)
_ADDRESS = re.compile(r"([0-9]{1,3}\.){3}[0-9]{1,3}(:[0-9]+)?")
# The share of the rows that must fit a guess.
_MOST = 0.9


def choose(source: Source, sample: Sample) -> tuple[Format, Roles, int]:
    """Return the table's format, its columns, and the most cells that a row should have."""
    given = _given(source, sample)
    format_ = source.format or _format(sample)
    width = sample.width
    if format_ is Format.TWITTER:
        found, width = _TWITTER, _TWITTER_WIDTH
    elif format_ is Format.CACHELIB and not sample.header:
        if width not in _CACHELIB:
            raise ConfigError(f"{source.path}: has {width} columns, unlike CacheLib's traces; add its header")
        found = _CACHELIB[width]
    else:
        found = _named(source, sample, given)
        if "op" not in found and len(ops := _op_columns(sample)) == 1:
            found["op"] = ops[0]
        if "key" not in found and "key" not in given:
            found = _guessed(source, sample, {*found.values(), *given.values()}) | found
    found = {role: index for role, index in found.items() if index not in given.values()}
    chosen = {role: index for role in cells.NAMES if (index := (found | given).get(role)) is not None}
    if "key" not in chosen:
        raise _unclear(source, sample)
    return format_, chosen, width


def _format(sample: Sample) -> Format:
    if sample.header:
        names = set(map(cells.plain_name, sample.header))
        return Format.CACHELIB if names >= {"key", "op", "size", "opcount"} else Format.DELIMITED
    # Some of Twitter's keys hold commas, so the other columns are counted from the ends.
    fits = [
        len(row) >= _TWITTER_WIDTH
        and row[-2].lower() in cells.COMMON_OPS
        and all(cells.is_number(row[index]) for index in (0, -5, -4, -1))
        for row in sample.rows
    ]
    narrow = any(len(row) == _TWITTER_WIDTH for row in sample.rows)
    return Format.TWITTER if narrow and _mostly(fits) else Format.DELIMITED


def _given(source: Source, sample: Sample) -> dict[str, int | None]:
    """Parse `--trace-columns`. None stands for a column that is not to be read."""
    given: dict[str, int | None] = {}
    names = [cells.plain_name(name) for name in sample.header or ()]
    for part in source.columns.split(",") if source.columns is not None else ():
        role, _, column = (word.strip() for word in part.partition("="))
        if role not in cells.NAMES or role in given or not column:
            raise ConfigError(
                f"--trace-columns has {part!r}; write pairs such as key=2,size=3, "
                f"with at most one for each of {', '.join(cells.NAMES)}"
            )
        if names.count(cells.plain_name(column)) == 1:
            given[role] = names.index(cells.plain_name(column))
        elif re.fullmatch("[0-9]{1,6}", column) and 1 <= int(column) <= sample.width:
            given[role] = int(column) - 1
        elif column == "none":
            given[role] = None
        else:
            raise ConfigError(
                f"{source.path}: has no single column {column!r} for --trace-columns; "
                f"choose from {_listed(sample, range(sample.width))}"
            )
    return given


def _named(source: Source, sample: Sample, given: dict[str, int | None]) -> Roles:
    names = [cells.plain_name(name) for name in sample.header or ()]
    found = {}
    for role in cells.NAMES.keys() - given.keys():
        sure, likely = (
            [index for index, name in enumerate(names) if name in words.split()]
            for words in cells.NAMES[role]
        )
        if role == "key":
            # An `id` may also name the rows, and then never comes again.
            likely = [index for index in likely if _repeats(sample.column(index))]
        if len(indices := sure or likely) > 1:
            raise ConfigError(
                f"{source.path}: has several columns that may hold the {role}: {_listed(sample, indices)}; "
                f"name one, as in --trace-columns {role}={indices[0] + 1}"
            )
        if indices:
            found[role] = indices[0]
    return found


def _op_columns(sample: Sample) -> list[int]:
    return [
        index
        for index in range(sample.width)
        if _mostly([cell.lower() in cells.OPS for cell in sample.column(index)])
    ]


def _guessed(source: Source, sample: Sample, taken: set[int | None]) -> Roles:
    """Find the key among columns that no name describes, if only one of them can be it."""
    narrowest = min(map(len, sample.rows), default=0)
    if narrowest != sample.width and not sample.header and 0 not in _op_columns(sample):
        raise _unclear(source, sample)
    columns = {index: sample.column(index) for index in range(narrowest) if index not in taken}
    if not sample.header and len(columns) == sample.width == 3 and _is_time_key_size(*columns.values()):
        return {"key": 1, "size": 2}
    varied = [index for index, values in columns.items() if len(set(values)) > 1]
    times = [index for index in varied if _is_time(columns[index])]
    candidates = [index for index in varied if index not in times]
    texts = [index for index in candidates if not _are_numbers(columns[index])]
    if len(texts) == 1 and _repeats(columns[texts[0]]):
        # The one column of text is the key, unless another tells more requests apart.
        distinct = {index: len(set(columns[index])) for index in candidates}
        candidates = texts if distinct[texts[0]] == max(distinct.values()) else candidates
    if len(candidates) != 1 or _are_addresses(key := columns[candidates[0]]):
        raise _unclear(source, sample)
    # Keys that are numbered as they first come rise like times, and the candidate is then their size.
    rising = [columns[index] for index in times if _are_numbers(columns[index])]
    if _are_numbers(key) and (len(rising) > 1 or any(_is_determined_by(key, values) for values in rising)):
        raise _unclear(source, sample)
    return {"key": candidates[0]}


def _is_time_key_size(times: Sequence[str], keys: Sequence[str], sizes: Sequence[str]) -> bool:
    """Tell whether these are the three columns that most cache simulators read."""
    return (
        (_is_time(times) or (len(set(times)) == 1 and _are_numbers(times)))
        and _are_numbers(sizes)
        and _is_determined_by(sizes, keys)
        and len(set(keys)) >= len(set(sizes))
        and not _are_addresses(keys)
    )


def _is_time(values: Sequence[str]) -> bool:
    """Tell whether these are dates, or numbers that rise, as times and row numbers do."""
    if all(map(_DATE_OR_TIME.fullmatch, values)):
        return True
    if not _are_numbers(values):
        return False
    numbers = [float(value.replace(",", ".")) for value in values]
    steps = [later > earlier for earlier, later in pairwise(numbers) if later != earlier]
    # A loop over keys also rises at most steps, but comes back to where it has been.
    return _mostly(steps) and len(set(numbers)) >= _MOST * len(steps)


def _repeats(values: Sequence[str]) -> bool:
    return len(set(values)) < len(values)


def _are_numbers(values: Sequence[str]) -> bool:
    return all(map(cells.is_number, values))


def _are_addresses(values: Sequence[str]) -> bool:
    return all(map(_ADDRESS.fullmatch, values))


def _is_determined_by(values: Sequence[str], keys: Sequence[str]) -> bool:
    """Tell whether keys come again, and mostly with the value that they had before."""
    last: dict[str, str] = {}
    same = []
    for key, value in zip(keys, values, strict=True):
        if key in last:
            same.append(last[key] == value)
        last[key] = value
    return _mostly(same)


def _mostly(facts: Sequence[bool]) -> bool:
    return bool(facts) and sum(facts) >= _MOST * len(facts)


def _unclear(source: Source, sample: Sample) -> ConfigError:
    return ConfigError(
        f"{source.path}: it is unclear which column holds the key: {_listed(sample, range(sample.width))}; "
        "pass --trace-columns key=N, or --trace-format lines if each whole line is a key"
    )


def _listed(sample: Sample, indices: Sequence[int]) -> str:
    """Show columns by their names, or else by their first values."""
    shown = sample.header or next(iter(sample.rows), [])
    return ", ".join(f"{index + 1} ({''.join(shown[index : index + 1])[:24]})" for index in indices[:12])
