"""Reads a scenario file, and reports all its mistakes together, each with its line."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from pydantic import ValidationError

from distcache.core.documents.reader import Document, field_errors
from distcache.core.documents.validation import FieldError, Location
from distcache.core.errors import ConfigError
from distcache.core.files import read_text
from distcache.drills import checks
from distcache.drills.faults import victims
from distcache.drills.faults.model import SETTINGS, Kind
from distcache.drills.scenarios import placeholders, units
from distcache.drills.scenarios.spec import (
    FORMAT_VERSION,
    LONGEST,
    FaultSpec,
    ScenarioSpec,
    ScheduledSpec,
    StepSpec,
    WorkloadSpec,
)

_EXPECTED = "a scenario needs the keys version and faults"


@dataclass(frozen=True)
class Scenario:
    """A scenario that is right as far as that can be told without a cluster."""

    name: str
    path: Path
    text: str
    spec: ScenarioSpec
    # It knows the lines, for the mistakes that only a cluster shows.
    document: Document

    @property
    def description(self) -> str:
        faults = (f"{entry.kind} {', '.join(entry.victim)}" for entry in self.spec.faults)
        return self.spec.description or "; ".join(faults) or "random faults"


def load(path: Path) -> Scenario:
    return parse(read_text(path), path)


def parse(text: str, path: Path) -> Scenario:
    """Read a scenario's text. A ConfigError lists the mistakes."""
    document = Document(text, str(path), _EXPECTED)
    try:
        spec = ScenarioSpec.model_validate(document.content)
    except ValidationError as invalid:
        errors = field_errors(invalid, ScenarioSpec, FORMAT_VERSION)
        raise document.error([*document.errors, *errors, *_in_valid_entries(document)]) from None
    if errors := [*document.errors, *_in_scenario(spec)]:
        raise document.error(errors)
    name = spec.name or re.sub(r"[^A-Za-z0-9._-]+", "-", path.stem).strip("._-")[:63] or "scenario"
    return Scenario(name, path, text, spec, document)


def from_arguments(kind: str, victim: list[str], options: dict[str, str]) -> ScheduledSpec:
    """Read one fault from the command line, by the rules of a file."""
    try:
        spec = ScheduledSpec.model_validate({"kind": kind, "victim": victim, **options})
        errors = list(_in_fault(spec, ()))
    except ValidationError as invalid:
        errors = field_errors(invalid, ScheduledSpec, FORMAT_VERSION)
    for location, message, _ in errors:
        raise ConfigError(f"--{location[0]}: {message}" if location[0] in options else message)
    return spec


def fault_specs(entry: ScheduledSpec, at: Location) -> list[tuple[FaultSpec, Location]]:
    """Return an entry and the faults along with it, each with its place in the file."""
    return [(entry, at), *((one, (*at, "along_with", index)) for index, one in enumerate(entry.along_with))]


def _in_valid_entries(document: Document) -> Iterator[FieldError]:
    """Find the further mistakes of the entries whose values are valid, so that one run shows them too."""
    entries = document.content.get("faults")
    for index, content in enumerate(entries if isinstance(entries, list) else ()):
        try:
            yield from _in_entry(ScheduledSpec.model_validate(content), ("faults", index))
        except ValidationError:
            continue


def _in_scenario(spec: ScenarioSpec) -> Iterator[FieldError]:
    if not spec.faults and spec.soak is None:
        yield FieldError(("faults",), "is missing or empty; list at least one fault")
    if spec.faults and spec.soak is not None:
        yield FieldError(("soak",), "a soak chooses its own faults; keep `soak` or `faults`")
    if spec.workload is not None:
        yield from _in_workload(spec.workload)
    end = 0.0
    for index, entry in enumerate(spec.faults):
        yield from _in_entry(entry, ("faults", index))
        duration = entry.duration or 0
        end = (end if entry.start is None else entry.start) + duration
        end += (entry.repeat - 1) * (entry.every or duration)
        if end > units.seconds(LONGEST, "0", LONGEST):
            yield FieldError(
                ("faults", index), f"it would end after {LONGEST}, the longest that a drill lasts"
            )


def _in_workload(spec: WorkloadSpec) -> Iterator[FieldError]:
    given = spec.model_fields_set
    if len(sources := [name for name in ("zipf", "trace", "ycsb") if name in given]) > 1:
        yield FieldError(("workload", sources[1]), f"{' and '.join(sources)} each choose the keys; keep one")
    if spec.trace is not None and spec.keys is not None:
        yield FieldError(("workload", "keys"), "a trace has its own keys; leave this out")
    for name in sorted(given & {"trace_format", "trace_columns"}) if spec.trace is None else ():
        yield FieldError(("workload", name), "it describes a trace; add `trace`")


def _in_entry(entry: ScheduledSpec, at: Location) -> Iterator[FieldError]:
    for fault, place in fault_specs(entry, at):
        yield from _in_fault(fault, place)
    if entry.duration is None and not entry.during:
        yield FieldError(
            (*at, "duration"), "is missing; say how long the fault lasts, such as `duration: 5s`"
        )
    if entry.every is not None and entry.repeat == 1:
        yield FieldError((*at, "every"), "the fault happens only once; add `repeat`")
    elif entry.every is not None and entry.every < (entry.duration or 0):
        yield FieldError((*at, "every"), "it is shorter than `duration`, so the fault would overlap itself")
    for phase, steps in (("during", entry.during), ("after", entry.after)):
        for index, step in enumerate(steps):
            yield from _in_step(step, steps[:index], (*at, phase, index))
            if phase == "during" and checks.CHECKS[step.check].only_after_healing:
                yield FieldError(
                    (*at, phase, index), f"`{step.check}` follows the healing; move it to `after`"
                )


def _in_fault(fault: FaultSpec, at: Location) -> Iterator[FieldError]:
    kind = Kind(fault.kind)
    for index, text in enumerate(fault.victim):
        try:
            for name in victims.parse(kind, text):
                placeholders.check(name)
        except ConfigError as error:
            yield FieldError(_victim_location(fault, at, index), str(error))
    for setting in sorted(fault.model_fields_set):
        kinds = [other.value for other, (name, _) in SETTINGS.items() if name == setting]
        if kinds and kind.value not in kinds:
            yield FieldError((*at, setting), f"it is for `{'` and `'.join(kinds)}`, not for `{kind.value}`")
    if fault.loss == 0:
        yield FieldError((*at, "loss"), "that is no fault; write more than 0%")


def _victim_location(fault: FaultSpec, at: Location, index: int) -> Location:
    return (*at, "victim", index) if len(fault.victim) > 1 else (*at, "victim")


def _in_step(step: StepSpec, earlier: list[StepSpec], at: Location) -> Iterator[FieldError]:
    taken = checks.CHECKS[step.check].settings
    for setting in sorted(step.model_fields_set - taken - {"check", "since", "when"}):
        yield FieldError((*at, setting), f"the check `{step.check}` takes no `{setting}`; leave it out")
    for name in step.of or ():
        try:
            placeholders.check(name)
        except ConfigError as error:
            yield FieldError((*at, "of"), str(error))
    if step.since not in (None, "fault") and not any(
        other.check == step.since and set(other.when or ()) <= set(step.when or ()) for other in earlier
    ):
        yield FieldError(
            (*at, "since"),
            f"no step before this one checks `{step.since}` whenever this one applies; add one",
        )
