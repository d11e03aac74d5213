"""Builds loads from files: traces, YCSB's property files, and the table of Twitter's cache clusters."""

from __future__ import annotations

import csv
import dataclasses
import difflib
import io
import math
import re
from dataclasses import dataclass
from pathlib import Path

from distcache.clients.workloads import key_counts, loads, traces
from distcache.clients.workloads.loads import Load
from distcache.core.errors import ConfigError
from distcache.core.files import read_text
from distcache.core.protocol import wire
from distcache.core.protocol.slots import SLOT_BYTES, longest_value

# The properties of YCSB's CoreWorkload that bear on a cache, with its defaults.
_YCSB = {
    "recordcount": "",
    "readproportion": "0.95",
    "updateproportion": "0.05",
    "insertproportion": "0",
    "scanproportion": "0",
    "readmodifywriteproportion": "0",
    "requestdistribution": "uniform",
    "hotspotdatafraction": "0.2",
    "hotspotopnfraction": "0.8",
    "fieldcount": "10",
    "fieldlength": "100",
}
_YCSB_EXPONENT = 0.99
_TWITTER = ("cluster", "mean_key_bytes", "mean_value_bytes", "read_share", "zipf_alpha")


@dataclass(frozen=True)
class _Field:
    """A named value in a file. `place` is the file and line, for error messages."""

    place: str
    name: str
    text: str

    def invalid(self, remedy: str) -> ConfigError:
        found = repr(self.text[:40]) if self.text else "empty"
        return ConfigError(f"{self.place}: {self.name} is {found}; {remedy}")

    def number(self, most: float = math.inf) -> float:
        plain = re.fullmatch(r"\+?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]{1,2})?", self.text)
        if not plain or not float(self.text) <= most or math.isinf(float(self.text)):
            limit = "up" if math.isinf(most) else f"to {most:g}"
            raise self.invalid(f"write a number from 0 {limit}, with no commas")
        return float(self.text)

    def size(self, most: float = math.inf) -> int:
        """Parse a mean number of bytes, and round it."""
        if re.fullmatch(r"\+?[1-9][0-9]{0,2}\.[0-9]{3}", self.text):
            raise self.invalid(
                "its point may mark thousands or a fraction; write whole bytes, in digits only"
            )
        return round(self.number(most))

    def with_point(self) -> _Field:
        """Return the field with a decimal comma made a point. Its number must never reach a thousand."""
        return dataclasses.replace(self, text=self.text.replace(",", "."))

    def integer(self, least: int, most: int) -> int:
        # 1.000 may be one or a thousand.
        found = re.fullmatch(r"\+?([0-9]{1,18})(\.00?)?", self.text)
        if not found or not least <= int(found[1]) <= most:
            raise self.invalid(f"write a whole number from {least} to {most}, in digits only")
        return int(found[1])


def trace(source: traces.Source, most: int = traces.MOST_HELD) -> Load:
    """Return the first requests of a trace in order, with its mean sizes and its share of writes."""
    with traces.opened(source) as reader:
        load = loads.replay(source.path.name, (request.key for request in reader.requests(most)))
        summary = reader.summary()
    load = dataclasses.replace(
        load,
        key_bytes=max(loads.SHORTEST_KEY, min(summary.mean_key_bytes, wire.MAX_KEY)),
        write_ratio=summary.writes / summary.requests,
        notes=("Every key gets the trace's mean share of writes, and none expires.",)
        if summary.writes
        else (),
        trace=summary,
    )
    return _sized(load, summary.mean_value_bytes or load.value_bytes)


def profile(
    source: traces.Source, write_ratio: float | None = None, width: int = SLOT_BYTES
) -> loads.Profile:
    """Count a whole trace, for slots of `width` bytes. A `write_ratio` overrides each key's own."""
    with traces.opened(source) as reader:
        counts = key_counts.count(reader.batch_counts())
        summary = reader.summary()
    longest = longest_value(width)
    too_long, wide = (counts.requests[counts.value_bytes > size].sum() for size in (longest, width))
    notes = []
    if summary.requests > 1 == counts.requests[0]:
        notes.append(
            "No key comes twice. If that is not so, pass the right --trace-format or --trace-columns."
        )
    if not counts.exact:
        notes.append(
            f"The number of keys is an estimate. The hottest {len(counts.requests):,} were counted, "
            "and the others are spread evenly."
        )
    if too_long:
        notes.append(
            f"{100 * too_long / summary.requests:.3g}% of the requests are for keys with values of more than "
            f"{longest:,} bytes, which no switch holds."
        )
    if wide > too_long:
        notes.append(
            f"{100 * (wide - too_long) / summary.requests:.3g}% of the requests are for keys with values "
            f"that take several slots. These figures are for values of one slot, or {width} bytes."
        )
    return loads.Profile(
        name=source.path.name,
        keys=counts.keys,
        write_ratio=summary.writes / summary.requests if write_ratio is None else write_ratio,
        notes=tuple(notes),
        trace=summary,
        counts=counts,
        requests=summary.requests,
        own_writes=write_ratio is None and summary.writes > 0,
        longest_cached=longest,
    )


def ycsb(path: Path, keys: int | None = None, width: int = SLOT_BYTES) -> Load:
    """Return the load of a YCSB property file. `keys` overrides its recordcount."""
    given = _properties(path)
    if not given:
        raise ConfigError(f"{path}: has no YCSB property, such as recordcount=1000 or readproportion=0.95")
    fields = {name: _Field(str(path), name, text) for name, text in _YCSB.items()} | given
    if keys is None:
        if "recordcount" not in given:
            raise ConfigError(f"{path}: has no recordcount; add one, or give --keys")
        keys = fields["recordcount"].integer(1, loads.MAX_KEYS)
    read, update, insert, scan, both = (
        fields[f"{kind}proportion"].number(100)
        for kind in ("read", "update", "insert", "scan", "readmodifywrite")
    )
    if scan:
        raise fields["scanproportion"].invalid("DistCache has no scans, so set it to 0")
    writes = update + insert + both
    if not read + writes:
        raise fields["readproportion"].invalid("so is every other proportion; raise one")
    load = dataclasses.replace(
        _distribution(fields, keys),
        name=f"YCSB {path.name}",
        write_ratio=writes / (read + both + writes),
        notes=("Inserts count as writes to existing keys.",) if insert else (),
    )
    if given.keys().isdisjoint({"fieldcount", "fieldlength"}):
        return load
    return _sized(
        load, fields["fieldcount"].integer(1, 10**6) * fields["fieldlength"].integer(0, 10**9), width
    )


def _distribution(fields: dict[str, _Field], keys: int) -> Load:
    kind = fields["requestdistribution"].text.lower()
    if kind in ("zipfian", "latest"):
        return loads.zipf(_YCSB_EXPONENT, keys)
    if kind == "uniform":
        return loads.uniform(keys)
    if kind != "hotspot":
        raise fields["requestdistribution"].invalid("write uniform, zipfian, latest or hotspot")
    hot_keys = int(keys * fields["hotspotdatafraction"].number(1))
    hot_share = fields["hotspotopnfraction"].number(1)
    if not 0 < hot_keys < keys:
        raise fields["hotspotdatafraction"].invalid(
            f"it must leave some of the {keys:,} keys hot and some cold"
        )
    if hot_share * keys < hot_keys:
        hot_keys, hot_share = keys - hot_keys, 1 - hot_share
    return loads.Hotspot(name=kind, keys=keys, hot_keys=hot_keys, hot_share=hot_share)


def _properties(path: Path) -> dict[str, _Field]:
    """Return the file's properties that `_YCSB` names.

    As in Java, a backslash continues a line, and a repeated property has its last value.
    """
    found = {}
    lines = enumerate(read_text(path, any_code_page=True).split("\n"), 1)
    for number, raw in lines:
        line = raw.strip()
        if not line or line.startswith(("#", "!")):
            continue
        while (len(line) - len(line.rstrip("\\"))) % 2:
            line = line[:-1] + next(lines, (0, ""))[1].strip()
        name, text, *_ = (*re.split(r"\s*[=:]\s*|\s+", line, maxsplit=1), "")
        if name.lower() in _YCSB:
            found[name.lower()] = _Field(f"{path}:{number}", name, text)
        elif meant := difflib.get_close_matches(name.lower(), _YCSB, 1, cutoff=0.9):
            raise ConfigError(f"{path}:{number}: {name!r} is not a property; did you mean {meant[0]}?")
    return found


def twitter(path: Path, cluster: int, keys: int = loads.PAPER_KEYS, width: int = SLOT_BYTES) -> Load:
    """Return the load of one cluster in Twitter's table, which does not state its number of `keys`."""
    rows = _clusters(path)
    chosen = [row for row in rows if re.fullmatch(rf"(?i)(cluster)?[\s_-]*0*{cluster}", row["cluster"].text)]
    if not chosen:
        first = f", of which the first is {rows[0]['cluster'].text[:40]!r}" if rows else ""
        raise ConfigError(f"{path}: has no cluster{cluster} among its {len(rows)} rows{first}")
    row, *others = chosen
    for other in others:
        if any(other[name].text != row[name].text for name in _TWITTER):
            raise ConfigError(f"{other['cluster'].place}: cluster{cluster} comes twice, with other figures")
    if not row["zipf_alpha"].text:
        raise row["zipf_alpha"].invalid("choose a cluster whose skew is known")
    load = dataclasses.replace(
        loads.zipf(row["zipf_alpha"].with_point().number(), keys),
        name=f"Twitter cluster{cluster}",
        key_bytes=max(loads.SHORTEST_KEY, row["mean_key_bytes"].size(wire.MAX_KEY)),
        write_ratio=round(1 - row["read_share"].with_point().number(1), 12),
    )
    return _sized(load, row["mean_value_bytes"].size(), width)


def _clusters(path: Path) -> list[dict[str, _Field]]:
    """Return the rows under the header, which may have a title above it and its columns in any order."""
    text = read_text(path, any_code_page=True)
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            lines = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
        except csv.Error as error:
            raise ConfigError(f"{path}:{reader.line_num}: is not CSV: {error}") from None
        for position, (number, cells) in enumerate(lines):
            header = [re.sub(r"[\s_-]+", "_", cell.lower()) for cell in cells]
            if len(set(header) & set(_TWITTER)) > 1:
                return _rows(path, number, header, lines[position + 1 :])
    raise ConfigError(f"{path}: has no header with the columns {', '.join(_TWITTER)}")


def _rows(
    path: Path, header_line: int, header: list[str], lines: list[tuple[int, list[str]]]
) -> list[dict[str, _Field]]:
    for name in _TWITTER:
        if header.count(name) != 1:
            raise ConfigError(f"{path}:{header_line}: needs one column {name}, and has {header.count(name)}")
    rows = []
    for number, cells in lines:
        if any(cells[len(header) :]):
            raise ConfigError(
                f"{path}:{number}: has more cells than the header; write numbers with a point and no commas"
            )
        if any(cells):
            named = dict(zip(header, cells, strict=False))
            rows.append({name: _Field(f"{path}:{number}", name, named.get(name, "")) for name in _TWITTER})
    return rows


def _sized(load: Load, value_bytes: int, width: int = SLOT_BYTES) -> Load:
    """Return the load with values of this size, cut to one slot with a note if they are longer."""
    if value_bytes <= width:
        return dataclasses.replace(load, value_bytes=value_bytes)
    note = (
        f"The file's values have {value_bytes:,} bytes, and one slot of a switch holds {width:,}. "
        f"These figures are for {width:,}-byte values."
    )
    return dataclasses.replace(
        load, value_bytes=width, stated_value_bytes=value_bytes, notes=(*load.notes, note)
    )
