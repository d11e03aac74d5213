"""The command `distcache load`, which runs a checked workload on a cluster."""

from __future__ import annotations

import asyncio
import dataclasses
from typing import Annotated

import typer

from distcache.cli import load_options, output
from distcache.cli.cluster import DEFAULT_FOLDER, Folder, Service, service_address
from distcache.cli.extras import require
from distcache.cli.output import JsonFlag
from distcache.core.errors import ConfigError, DistCacheError
from distcache.core.protocol import wire


def load(
    zipf: load_options.Zipf = None,
    trace: load_options.Trace = None,
    trace_format: load_options.TraceFormat = None,
    trace_columns: load_options.TraceColumns = None,
    ycsb: load_options.Ycsb = None,
    twitter: load_options.Twitter = None,
    cluster: load_options.Cluster = None,
    keys: load_options.Keys = None,
    write_ratio: load_options.WriteRatio = None,
    value_bytes: Annotated[
        int | None, typer.Option(min=1, max=wire.MAX_VALUE, metavar="N", help="Default: the file's, or 64.")
    ] = None,
    requests: Annotated[
        int, typer.Option(min=1, max=10**8, metavar="N", help="After the warm-up.")
    ] = 100_000,
    seed: Annotated[
        int | None, typer.Option(min=0, metavar="N", help="Draws other keys, or starts a trace elsewhere.")
    ] = None,
    service: Service = None,
    folder: Folder = DEFAULT_FOLDER,
    as_json: JsonFlag = False,
) -> None:
    """Run a workload on a cluster, on keys of its own, and check every value."""
    require("eval", "numpy")
    from distcache.clients.workloads import trial
    from distcache.clients.workloads.loads import VALUE_BYTES
    from distcache.clients.workloads.workload import replayed, spread_writes

    address = service_address(service, folder)
    source = load_options.trace_source(trace, trace_format, trace_columns)
    options = load_options.LoadOptions(zipf, source, ycsb, twitter, cluster, keys, write_ratio)
    warm_up, summary = requests // 2, None
    if source:
        workload, summary = replayed(source, warm_up + requests, seed, with_sizes=not value_bytes)
        output.progress(str(summary))
        size = value_bytes or min(summary.mean_value_bytes or VALUE_BYTES, wire.MAX_VALUE)
        if write_ratio is not None:
            writes = spread_writes(warm_up + requests, write_ratio)
            workload = dataclasses.replace(workload, writes=writes)
    else:
        distribution = options.load()
        workload = distribution.workload(warm_up + requests, seed or 0)
        size = value_bytes or distribution.stated_value_bytes or distribution.value_bytes
    if not 1 <= size <= wire.MAX_VALUE:
        raise ConfigError(
            f"the load's values have {size:,} bytes, and can have 1 to {wire.MAX_VALUE:,}; pass --value-bytes"
        )
    result = asyncio.run(trial.run(address, workload, warm_up, size, output.progress))
    if as_json:
        output.print_json(
            {
                "workload": workload.name,
                "value_bytes": size,
                **dataclasses.asdict(result),
                **load_options.trace_json(summary),
            }
        )
    else:
        values = f"values of {size:,} bytes on average" if workload.sizes else f"{size:,}-byte values"
        output.say(
            f"{workload.name}, {values}, {100 * result.writes / result.requests:.4g}% writes: "
            f"switches answered {result.hit_ratio:.0%} of the reads.\n"
            f"{result.requests:,} requests, {result.requests_per_second:,} a second, every value checked: "
            f"{result.wrong:,} wrong, {result.failed:,} failed."
        )
    if result.wrong or result.failed:
        raise DistCacheError(f"{result.wrong} values were wrong and {result.failed} requests failed")
