"""Stores results. A folder has `points/`, with a file for each measurement, and each experiment's report."""

from __future__ import annotations

import csv
import dataclasses
import hashlib
import io
import json
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, TypeVar, get_args

import pydantic

from distcache.core import files
from distcache.core.errors import ConfigError, SetupError
from distcache.core.protocol.coherence_protocols import DEFAULT_COHERENCE, CoherenceProtocol
from distcache.core.protocol.mechanisms import Mechanism
from distcache.experiments.evaluation.setting import Point, Setting, Timeline

VERSION = 1
SOFTWARE_SWITCH = "software switch"
Experiment = Literal["skew", "cache-size", "scale", "writes", "headline", "spines", "layers", "failure"]
# What may lose at most 0.1%: the reads and the writes each, or, in the first release, all together.
Criterion = Literal["reads-and-writes", "all-requests"]
CRITERION: Criterion = "reads-and-writes"
_PERCENTILES = ("p50", "p99", "p99.9")
_LATER_SETTINGS = ("coherence", "uniform_writes", "spines", "spine_speed")
_MEASURE_AGAIN = "delete it, and the point is measured again"
_FINITE = pydantic.ConfigDict(allow_inf_nan=False)
_Stored = TypeVar("_Stored")


@dataclass(frozen=True)
class TestbedId:
    """Identifies a testbed by its file's name and content."""

    name: str
    digest: str

    @classmethod
    def of(cls, path: Path) -> TestbedId:
        return cls(path.stem, hashlib.sha256(files.read_bytes(path)).hexdigest()[:16])


@dataclass(frozen=True)
class Measurement:
    """One measurement. Once it is made, it has one of `point`, `timeline` and `overload`."""

    __pydantic_config__ = _FINITE

    kind: Literal["point", "timeline"]
    setting: Setting
    load: dict[str, Any]
    """What `Load.identity` returns."""
    testbed: TestbedId | None
    point: Point | None = None
    timeline: Timeline | None = None
    overload: str | None = None
    """Why there is no figure: the machine that measured was the bottleneck."""
    criterion: Criterion = CRITERION
    commit: str | None = None
    """The code that measured it, as `provenance.commit` names it. The first release did not record that."""

    def __post_init__(self) -> None:
        Mechanism(self.setting.mechanism)
        CoherenceProtocol(self.setting.coherence)
        if not isinstance(self.load.get("name"), str):
            raise ValueError("a load has a name")
        if self.timeline and len(self.timeline.seconds) != len(self.timeline.answered):
            raise ValueError("a timeline has a rate for each time")

    @property
    def clock(self) -> str:
        return "virtual time" if self.setting.virtual_time else "wall clock"

    @property
    def switch(self) -> str:
        return self.testbed.name if self.testbed else SOFTWARE_SWITCH

    def file_name(self) -> str:
        """Return a name that two measurements share only if they must come out the same."""
        setting = dataclasses.replace(
            self.setting,
            write_ratio=float(self.setting.write_ratio),
            uniform_writes=self.setting.uniform_writes and self.setting.write_ratio > 0,
            spines=self.setting.spines_a_layer,
            spine_speed=float(self.setting.spine_capacity),
        )
        if not Mechanism(setting.mechanism).caches:
            setting = dataclasses.replace(setting, cache_size=0, coherence=DEFAULT_COHERENCE.value)
        fields = dataclasses.asdict(setting)
        # Points that were stored before there was this field keep their names.
        if setting.layers == Setting.layers:
            del fields["layers"]
        given = [
            self.kind,
            fields,
            self.load,
            self.testbed and self.testbed.digest,
            self.criterion,
        ]
        digest = hashlib.sha256(json.dumps(given, sort_keys=True).encode()).hexdigest()
        return f"{Mechanism(setting.mechanism).value}-{digest[:16]}.json"


@dataclass(frozen=True)
class ExperimentReport:
    """The measurements of one experiment."""

    __pydantic_config__ = _FINITE

    experiment: Experiment
    records: list[Measurement]

    def __post_init__(self) -> None:
        if not self.records:
            raise ValueError("a report has records")


def prepare(folder: Path) -> None:
    """Create the folder, and check that it is writable before anything is measured."""
    try:
        (folder / "points").mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder / "points").close()
    except OSError as error:
        raise SetupError(f"{folder}: cannot hold results: {error.strerror}; choose another --out") from None


def save_record(folder: Path, record: Measurement) -> None:
    files.save_state(folder / "points" / record.file_name(), VERSION, dataclasses.asdict(record))


def find_record(folder: Path, wanted: Measurement) -> Measurement | None:
    """Return `wanted` with the figure that an earlier run got, or None if there is none."""
    path = folder / "points" / wanted.file_name()
    found = _load(path, Measurement, _MEASURE_AGAIN)
    if found is None or not (found.point or found.timeline):
        return None
    return dataclasses.replace(wanted, point=found.point, timeline=found.timeline, commit=found.commit)


def save_report(folder: Path, report: ExperimentReport) -> list[Path]:
    """Write a report as JSON and as CSV, and return the two paths."""
    paths = [folder / f"{report.experiment}.{suffix}" for suffix in ("json", "csv")]
    files.save_state(paths[0], VERSION, dataclasses.asdict(report))
    text = io.StringIO()
    rows = [row for record in report.records for row in _rows(record)]
    writer = csv.DictWriter(text, rows[0], lineterminator="\n")
    writer.writeheader()
    writer.writerows({name: _cell(value) for name, value in row.items()} for row in rows)
    files.write_atomically(paths[1], text.getvalue().encode(errors="backslashreplace"))
    return paths


def load_reports(folder: Path) -> list[ExperimentReport]:
    paths = (folder / f"{experiment}.json" for experiment in get_args(Experiment))
    found = [
        report for path in paths if (report := _load(path, ExperimentReport, "run its experiment again"))
    ]
    if not found:
        raise ConfigError(f"{folder}: has no results, such as skew.json; `distcache eval skew` writes one")
    return found


def load_points(folder: Path) -> list[Measurement]:
    """Return every measurement that the folder holds, whichever release or experiment made it."""
    paths = sorted((folder / "points").glob("*.json"))
    found = [record for path in paths if (record := _load(path, Measurement, _MEASURE_AGAIN))]
    if not found:
        raise ConfigError(f"{folder}: has no points; `distcache eval point --out {folder}` stores one")
    return found


def _load(path: Path, kind: type[_Stored], remedy: str) -> _Stored | None:
    damaged = ConfigError(f"{path}: is damaged; {remedy}")
    try:
        state = files.load_state(path, VERSION)
        return None if state is None else pydantic.TypeAdapter(kind).validate_python(_upgraded(state))
    except pydantic.ValidationError:
        raise damaged from None
    except ConfigError as error:
        raise (damaged if error.args == files.damaged(path).args else error) from None


def _upgraded(stored: Any) -> Any:
    """Return a stored record or report, with what the first release left unsaid."""
    match stored:
        case {"records": list(records)}:
            return {**stored, "records": list(map(_upgraded, records))}
        case {"setting": dict(setting)} if "criterion" not in stored:
            setting = {"coherence": CoherenceProtocol.TWO_PHASE.value, **setting}
            return {**stored, "setting": setting, "criterion": "all-requests"}
    return stored


def _rows(record: Measurement) -> Iterator[dict[str, Any]]:
    """Yield a record's rows. The first release's columns keep their places, and later ones follow them."""
    later = {
        **{name: getattr(record.setting, name) for name in _LATER_SETTINGS},
        "criterion": record.criterion,
        "commit": record.commit,
    }
    last = {"layers": record.setting.layers}
    given = {
        **{
            name: value
            for name, value in dataclasses.asdict(record.setting).items()
            if name not in later | last
        },
        "load": record.load["name"],
        "keys": record.load.get("keys"),
        "switch": record.switch,
    }
    if record.kind == "point":
        point = dataclasses.asdict(record.point) if record.point else {}
        figures = ("throughput", "bound", "bottleneck", "hit_ratio", "extra_copies", "server_rate")
        yield {
            **given,
            **{name: point.get(name) for name in figures},
            **{f"{name}_ms": point.get("latency_ms", {}).get(name) for name in _PERCENTILES},
            "overload": record.overload,
            **later,
            "write_through_limit": point.get("write_through_limit"),
            **{
                f"{kind}_{name}_{unit}": (point.get(f"{kind}_latency") or {}).get(unit, {}).get(name)
                for kind in ("read", "write", "idle_write")
                for unit in ("ms", "service_times")
                for name in _PERCENTILES
            },
            **last,
        }
    elif (timeline := record.timeline) is None:
        yield {**given, "overload": record.overload, **later, **last}
    else:
        events = list(timeline.events)
        for seconds, answered in zip(timeline.seconds, timeline.answered, strict=True):
            past = [name for when, name in events if when <= seconds]
            events = [event for event in events if event[0] > seconds]
            yield {
                **given,
                "seconds": seconds,
                "offered": timeline.offered,
                "answered": answered,
                "events": " ".join(past),
                **later,
                **last,
            }


def _cell(value: Any) -> Any:
    """Format a CSV cell. Text that starts like a formula is quoted, or a spreadsheet would run it."""
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"
    return f"{value:.6g}" if isinstance(value, float) else value
