"""What a drill found, and the files that it leaves."""

from __future__ import annotations

import dataclasses
import itertools
import json
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from distcache.core.errors import SetupError

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Event:
    seconds: float
    # "fault", "repair", "controller", "client", "checker" or "drill".
    source: str
    text: str


@dataclass(frozen=True)
class Sample:
    """Requests a second, since the sample before."""

    seconds: float
    spine_hits: int
    leaf_hits: int
    server_reads: int
    writes: int
    failed_requests: int
    stale_reads: int

    @property
    def answered(self) -> int:
        return self.spine_hits + self.leaf_hits + self.server_reads + self.writes


@dataclass(frozen=True)
class Timing:
    what: str
    since: str
    # None if the drill gave up waiting.
    seconds: float | None
    target: float | None
    met: bool | None


@dataclass(frozen=True)
class Promise:
    what: str
    kept: bool


@dataclass(frozen=True)
class Memory:
    """One process over its longest life."""

    process: str
    # Seconds into the soak, and resident MiB.
    samples: list[tuple[float, float]]
    # Both None for a life too short to judge.
    growth_mib: float | None
    flat: bool | None


@dataclass
class Report:
    drill: str
    started: str
    cluster: dict[str, Any]
    machine: dict[str, Any]
    passed: bool = False
    # Why it has not passed.
    failures: list[str] = field(default_factory=list)
    interrupted: bool = False
    reads: int = 0
    writes: int = 0
    failed_requests: int = 0
    stale_reads: int = 0
    permitted_stale_reads: int = 0
    wrong_values: int = 0
    # None if the stores could not be read afterwards.
    lost_writes: int | None = None
    detection_seconds: float | None = None
    recovery_seconds: float | None = None
    timings: list[Timing] = field(default_factory=list)
    promises: list[Promise] = field(default_factory=list)
    errors: dict[str, int] = field(default_factory=dict)
    # Of a soak.
    seed: int | None = None
    memory_flat: bool | None = None
    memory: list[Memory] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    samples: list[Sample] = field(default_factory=list)

    @property
    def missed_targets(self) -> list[str]:
        return [timing.what for timing in self.timings if timing.met is False]

    @property
    def verdict(self) -> str:
        """Never a plain "passed" if a time target was missed, or a soak has not judged memory."""
        if not self.passed:
            return "FAILED"
        caveats = []
        if missed := len(self.missed_targets):
            caveats.append(f"MISSED {missed} time target{'s' * (missed > 1)}")
        if self.seed is not None and self.memory_flat is None:
            caveats.append("did not judge memory")
        return f"passed, but {' and '.join(caveats)}" if caveats else "passed"

    def document(self) -> dict[str, Any]:
        return {"version": FORMAT_VERSION, **dataclasses.asdict(self), "missed_targets": self.missed_targets}

    def summary(self) -> dict[str, Any]:
        """The document without its series."""
        document = self.document()
        del document["events"], document["samples"]
        for process in document["memory"]:
            del process["samples"]
        return document


def prepare(folder: Path) -> None:
    """Fails before a drill, rather than after it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise SetupError(
            f"cannot keep reports in {folder}: {error.strerror}; choose another with --out"
        ) from None


def save(report: Report, plot: str, folder: Path) -> tuple[Path, Path]:
    """Returns the report's file and the plot's. Earlier ones stay."""
    stem = f"{report.drill}-{report.started.replace('-', '').replace(':', '')}"
    names = (folder / f"{stem}{f'-{n}' if n > 1 else ''}.json" for n in itertools.count(1))
    path = next(name for name in names if not name.exists())
    path.write_text(json.dumps(report.document(), indent=1) + "\n", encoding="utf-8")
    path.with_suffix(".svg").write_text(plot, encoding="utf-8")
    return path, path.with_suffix(".svg")
