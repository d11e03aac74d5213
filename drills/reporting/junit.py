"""Writes a drill's result as JUnit XML, for CI."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from distcache.core import junit
from distcache.core.errors import SetupError
from distcache.core.junit import Case, Status
from distcache.drills.report import DrillReport
from distcache.drills.reporting import wording


def prepare(path: Path, drill: str) -> None:
    """Write an error case before the drill starts.

    A path that cannot be written then fails early, and a drill that is killed leaves no earlier run's result.
    """
    write_error(drill, "the drill has not finished", path)


def write(report: DrillReport, path: Path) -> None:
    """Write a case for the verdict, and one for each objective, step, guarantee and check of values."""
    properties = {"started": report.started, **report.cluster, **report.machine}
    if report.seed is not None:
        properties["seed"] = report.seed
    timeline = "\n".join(f"{e.seconds:8.2f} s  {e.source:<10}  {e.text}" for e in report.events)
    cases = list(_numbered(_cases(report)))
    title = _title(report.drill)
    _store(path, junit.document(title, cases, properties, seconds=report.duration, output=timeline))


def write_error(drill: str, message: str, path: Path) -> None:
    """Write one error case, for a drill that could not start or finish."""
    _store(path, junit.document(_title(drill), [_verdict("error", message)], {}))


def _cases(report: DrillReport) -> Iterator[Case]:
    # This one also fails for the causes that have no case of their own, such as a crash or an interruption.
    yield _verdict(_status(report.passed), "\n".join(report.failures) or report.verdict, report.duration)
    for objective in report.objectives:
        yield Case("objectives", objective.name, _status(objective.met), wording.objective_result(objective))
    for step in report.timings:
        status = _status(step.seconds is not None and step.met is not False)
        yield Case("steps", step.what, status, wording.step_result(step))
    for guarantee in report.promises:
        message = "" if guarantee.kept else f"a guarantee is broken: {guarantee.what}"
        yield Case("guarantees", guarantee.what, _status(guarantee.kept), message)
    for check in wording.value_checks(report):
        if check.count is None:
            yield Case("values", f"no {check.what}", "skipped", "the stores could not be read")
        else:
            yield Case("values", f"no {check.what}", _status(not check.count), f"{check.what}: {check.count}")


def _numbered(cases: Iterator[Case]) -> Iterator[Case]:
    """Number the repeats of a name, since CI systems merge cases whose names are equal."""
    seen: Counter[tuple[str, str]] = Counter()
    for case in cases:
        seen[case.group, case.name] += 1
        number = seen[case.group, case.name]
        yield replace(case, name=f"{case.name} #{number}") if number > 1 else case


def _verdict(status: Status, message: str, seconds: float = 0.0) -> Case:
    return Case("verdict", "the drill passes", status, message, seconds)


def _status(passed: bool) -> Status:
    return "passed" if passed else "failed"


def _title(drill: str) -> str:
    return f"drill.{drill}"


def _store(path: Path, document: bytes) -> None:
    # Not by renaming a temporary file, which would replace a link or a device such as /dev/stdout.
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(document)
    except OSError as error:
        raise SetupError(f"cannot write {path}: {error.strerror}; give --junit another path") from None
