"""What a run of the suite found, as text, JSON and JUnit XML."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any, Literal

from distcache.core import junit

Backend = Literal["software", "model", "hardware"]
Status = Literal["passed", "failed", "skipped"]

_PLACES = {"software": "the software switch", "model": "tofino-model", "hardware": "hardware"}


@dataclass(frozen=True)
class CaseResult:
    """The result of one case. Its fields are keys of the JSON report."""

    name: str  # group.case
    status: Status
    message: str
    seconds: float

    def __str__(self) -> str:
        return f"{self.status:8}{self.name}" + (f": {self.message}" if self.message else "")


@dataclass(frozen=True)
class Report:
    """The results of one run, and what it ran on. Its fields are keys of the JSON report."""

    backend: Backend
    chip: str
    program: str
    driver: str
    outcomes: list[CaseResult]

    @property
    def passed(self) -> bool:
        """Whether no case failed and one passed. A run that skips every case has shown nothing."""
        return self.count("failed") == 0 and self.count("passed") > 0

    def count(self, status: Status) -> int:
        return sum(outcome.status == status for outcome in self.outcomes)

    def summary(self) -> str:
        return (
            f"{self.program} on {_PLACES[self.backend]} ({self.chip}, driver {self.driver}): "
            f"{self.count('passed')} passed, {self.count('failed')} failed, {self.count('skipped')} skipped"
        )

    def as_json(self) -> dict[str, Any]:
        return {"version": 1, "passed": self.passed, **asdict(self)}

    def as_junit(self) -> bytes:
        cases = []
        for outcome in self.outcomes:
            group, _, name = outcome.name.partition(".")
            cases.append(junit.Case(group, name, outcome.status, outcome.message, outcome.seconds))
        properties = {name: getattr(self, name) for name in ("backend", "chip", "program", "driver")}
        return junit.document(f"{self.backend}.{self.chip}.{self.program}", cases, properties)
