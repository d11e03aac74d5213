"""Turns a scenario's `workload` into the requests to send."""

from __future__ import annotations

import dataclasses
import importlib.util
from pathlib import Path

from distcache.clients.workloads import traces, workload
from distcache.clients.workloads.paced import VALUE_BYTES
from distcache.clients.workloads.replay import Script
from distcache.clients.workloads.workload import Workload, spread_writes
from distcache.core.documents.validation import FieldError
from distcache.core.errors import ConfigError
from distcache.core.protocol import wire
from distcache.drills.scenarios.reader import Scenario
from distcache.drills.scenarios.spec import WorkloadSpec

# A script has at most this many requests, and then starts again. Each of its keys is stored beforehand.
MAX_REQUESTS = 100_000
_KEYS, _EXPONENT, _WRITES = 1000, 0.99, 0.05


def script_of(scenario: Scenario) -> Script | None:
    """Read the files that the workload names. A mistake in one is reported at its line of the scenario."""
    if (spec := scenario.spec.workload) is None:
        return None
    try:
        requests, value_bytes = _requests(spec, scenario.path.parent)
    except ConfigError as error:
        where = ("workload", "trace" if spec.trace else "ycsb")
        raise scenario.document.error([FieldError(where, str(error))]) from None
    if spec.writes is not None:
        requests = dataclasses.replace(requests, writes=spread_writes(len(requests.keys), spec.writes))
    return Script.of(requests, spec.rate, spec.value_bytes or min(value_bytes, wire.MAX_VALUE))


def _requests(spec: WorkloadSpec, folder: Path) -> tuple[Workload, int]:
    """Return the requests, and the size of the values for which they give none."""
    if spec.trace is not None:
        path, known = folder / spec.trace, traces.Format(spec.trace_format) if spec.trace_format else None
        recorded, summary = traces.first_requests(
            traces.Source(path, known, spec.trace_columns), MAX_REQUESTS
        )
        return workload.recorded(
            path.name, recorded, not spec.value_bytes
        ), summary.mean_value_bytes or VALUE_BYTES
    if spec.ycsb is not None:
        if importlib.util.find_spec("numpy") is None:
            raise ConfigError(
                "a YCSB workload needs numpy; in DistCache's checkout, run: pip install '.[eval]'"
            )
        from distcache.clients.workloads import loads_files

        load = loads_files.ycsb(folder / spec.ycsb, spec.keys)
        return load.workload(MAX_REQUESTS, 0), load.stated_value_bytes or load.value_bytes
    keys, exponent = spec.keys or _KEYS, _EXPONENT if spec.zipf is None else spec.zipf
    drawn = workload.zipf(keys, MAX_REQUESTS, exponent, 0).keys
    name = f"Zipf {exponent:g} over {keys:,} keys"
    return Workload(name, drawn, spread_writes(MAX_REQUESTS, _WRITES)), VALUE_BYTES
