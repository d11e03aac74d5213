"""Finds the scenario that the user has named, and makes a drill of it."""

from __future__ import annotations

import secrets
from dataclasses import dataclass
from pathlib import Path

from distcache.clients.workloads.replay import Script
from distcache.core.errors import ConfigError
from distcache.drills.scenarios import reader, workloads
from distcache.drills.scenarios.reader import Scenario

SOAK = "soak"
NAMES = (
    *("spine", "spines", "silent-spine", "storage-leaf", "client-leaf", "link", "partition"),
    *("driver", "agent", "shim", "store", "store-failover", "controller", "all-controllers"),
)
MAX_MINUTES = 720
MAX_SLACK = 1000
_FOLDER = Path(__file__).with_name("builtin")


@dataclass(frozen=True)
class DrillOptions:
    """What the command line adds to a scenario."""

    # The factor by which every limit of the scenario is wider.
    slack: float = 1.0
    # Only a soak has these.
    minutes: float | None = None
    seed: int | None = None


@dataclass(frozen=True)
class Drill:
    """A scenario that is ready to run. A soak's options are filled in."""

    scenario: Scenario
    options: DrillOptions
    # The scenario's own workload, if it has one.
    script: Script | None


def scenario_named(name: str) -> Scenario:
    """Return a built-in scenario, or else the one in that file."""
    if name in (*NAMES, SOAK):
        return reader.parse((_FOLDER / f"{name}.yaml").read_text(), Path(name))
    if Path(name).suffix or "/" in name or Path(name).exists():
        return reader.load(Path(name))
    raise ConfigError(
        f"there is no drill {name!r}; choose from {', '.join(NAMES)}, or {SOAK}, or name a file"
    )


def drill_of(scenario: Scenario, options: DrillOptions) -> Drill:
    if not 1 <= options.slack <= MAX_SLACK:
        raise ConfigError(f"--slack is {options.slack:g}; it must be from 1 to {MAX_SLACK}")
    if (soak := scenario.spec.soak) is not None:
        minutes = soak.duration / 60 if options.minutes is None else options.minutes
        if not 0 < minutes <= MAX_MINUTES:
            raise ConfigError(f"--minutes is {minutes:g}; it must be above 0 and at most {MAX_MINUTES}")
        seed = next(seed for seed in (options.seed, soak.seed, secrets.randbelow(10**6)) if seed is not None)
        options = DrillOptions(options.slack, minutes, seed)
    elif (options.minutes, options.seed) != (None, None):
        raise ConfigError("--minutes and --seed are for `distcache drill soak`")
    return Drill(scenario, options, workloads.script_of(scenario))
