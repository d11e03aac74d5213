"""Arranges a report's records for its tables and plots: by panel, by series, and over seeds."""

from __future__ import annotations

import dataclasses
import json
import statistics
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import TypeVar

from distcache.core.protocol.coherence_protocols import DEFAULT_COHERENCE, CoherenceProtocol
from distcache.experiments.evaluation.results import ExperimentReport, Measurement
from distcache.experiments.evaluation.setting import Point, Setting

_Item = TypeVar("_Item")
_Key = TypeVar("_Key", bound=Hashable)


@dataclass(frozen=True)
class Sample:
    """The measurements of one setting, one for each seed."""

    records: list[Measurement]
    is_baseline: bool
    """Whether it ran the paper's protocol in a report that has another too."""

    @property
    def setting(self) -> Setting:
        return self.records[0].setting

    @property
    def load(self) -> str:
        return str(self.records[0].load["name"])

    @property
    def series(self) -> str:
        setting = self.setting
        return f"{setting.mechanism}, {setting.coherence}" if self.is_baseline else setting.mechanism

    @property
    def points(self) -> list[Point]:
        return [record.point for record in self.records if record.point]

    def median(self, figure: Callable[[Point], float | None]) -> float | None:
        """Return the median of a figure over the seeds, or None if no seed has it."""
        figures = [found for found in map(figure, self.points) if found is not None]
        return statistics.median(figures) if figures else None

    def span(self) -> tuple[float, float] | None:
        """Return the lowest and the highest throughput, or None unless several seeds have one."""
        rates = [point.throughput for point in self.points]
        return (min(rates), max(rates)) if len(rates) > 1 else None


def grouped(items: Iterable[_Item], key: Callable[[_Item], _Key]) -> dict[_Key, list[_Item]]:
    groups: dict[_Key, list[_Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups


def samples(report: ExperimentReport) -> list[Sample]:
    def without_seed(record: Measurement) -> Hashable:
        return dataclasses.replace(record.setting, seed=0), json.dumps(record.load, sort_keys=True)

    mixed = len({record.setting.coherence for record in report.records}) > 1
    return [
        Sample(records, mixed and records[0].setting.coherence == CoherenceProtocol.TWO_PHASE)
        for records in grouped(report.records, without_seed).values()
    ]


def panels(report: ExperimentReport) -> dict[str, list[Sample]]:
    """Return the samples of each scenario, by its title. An experiment with one scenario has no title."""

    def title(sample: Sample) -> str:
        if report.experiment == "writes":
            uniform = ", uniform writes" if sample.setting.uniform_writes else ""
            return f"{sample.load}, {sample.setting.cache_size} keys a switch{uniform}"
        return sample.load if report.experiment in ("spines", "layers") else ""

    return grouped(samples(report), title)


def upper_layers(setting: Setting) -> str:
    """Return the spines of each upper layer, such as "32" or "32 + 32"."""
    return " + ".join([str(setting.spines_a_layer)] * (setting.layers - 1))


def percent(ratio: float) -> str:
    return f"{100 * ratio:g}%"


def describe(setting: Setting, load: str) -> str:
    """Return a setting in one line."""
    parts = [
        setting.mechanism,
        load,
        f"{setting.racks}x{setting.rack_servers} servers",
        f"{setting.layers} layers" if setting.layers != Setting.layers else "",
        f"{setting.spine_count} spine(s)" if setting.spines_a_layer != setting.racks else "",
        f"cache {setting.cache_size}",
        f"{percent(setting.write_ratio)} {'uniform ' * setting.uniform_writes}writes"
        if setting.write_ratio
        else "",
        setting.coherence if setting.coherence != DEFAULT_COHERENCE else "",
        f"seed {setting.seed}",
    ]
    return ", ".join(filter(None, parts))
