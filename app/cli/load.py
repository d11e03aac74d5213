"""`distcache load`."""

from __future__ import annotations

import asyncio
import dataclasses
import itertools
import random
from typing import TYPE_CHECKING, Annotated

import typer

from distcache.cli import eval_common, output
from distcache.cli.extras import require
from distcache.cli.keys import Service, service_address
from distcache.cli.lab import DEFAULT_FOLDER, Folder
from distcache.cli.output import JsonFlag
from distcache.core.errors import ConfigError, DistCacheError
from distcache.core.protocol import wire

if TYPE_CHECKING:
    from distcache.clients.workloads.loads import Load
    from distcache.clients.workloads.runner import Workload
    from distcache.clients.workloads.traces import Source, Summary


def load(
    zipf: eval_common.Zipf = None,
    trace: eval_common.Trace = None,
    trace_format: eval_common.TraceFormat = None,
    trace_columns: eval_common.TraceColumns = None,
    ycsb: eval_common.Ycsb = None,
    twitter: eval_common.Twitter = None,
    cluster: eval_common.Cluster = None,
    keys: eval_common.Keys = None,
    write_ratio: eval_common.WriteRatio = None,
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
    from distcache.clients.workloads import runner
    from distcache.clients.workloads.loads import VALUE_BYTES

    address = service_address(service, folder)
    source = eval_common.trace_source(trace, trace_format, trace_columns)
    options = eval_common.LoadOptions(zipf, source, ycsb, twitter, cluster, keys, write_ratio)
    warm_up, summary = requests // 2, None
    if source:
        workload, summary = _replayed(source, warm_up + requests, seed, with_sizes=not value_bytes)
        output.progress(str(summary))
        size = value_bytes or min(summary.mean_value_bytes or VALUE_BYTES, wire.MAX_VALUE)
        if write_ratio is not None:
            writes = runner.spread_writes(warm_up + requests, write_ratio)
            workload = dataclasses.replace(workload, writes=writes)
    else:
        shape = options.load()
        workload = _drawn(shape, warm_up + requests, seed or 0)
        size = value_bytes or shape.stated_value_bytes or shape.value_bytes
    if not 1 <= size <= wire.MAX_VALUE:
        raise ConfigError(
            f"the load's values have {size:,} bytes, and can have 1 to {wire.MAX_VALUE:,}; pass --value-bytes"
        )
    found = asyncio.run(runner.try_out(address, workload, warm_up, size, output.progress))
    if as_json:
        output.print_json(
            {
                "workload": workload.name,
                "value_bytes": size,
                **dataclasses.asdict(found),
                **eval_common.trace_json(summary),
            }
        )
    else:
        values = f"values of {size:,} bytes on average" if workload.sizes else f"{size:,}-byte values"
        output.say(
            f"{workload.name}, {values}, {100 * found.writes / found.requests:.4g}% writes: "
            f"switches answered {found.hit_ratio:.0%} of the reads.\n"
            f"{found.requests:,} requests, {found.requests_per_second:,} a second, every value checked: "
            f"{found.wrong:,} wrong, {found.failed:,} failed."
        )
    if found.wrong or found.failed:
        raise DistCacheError(f"{found.wrong} values were wrong and {found.failed} requests failed")


def _drawn(shape: Load, count: int, seed: int) -> Workload:
    import numpy as np

    from distcache.clients.workloads import runner

    keys = runner.own_keys(shape.draw(count, np.random.default_rng(seed)).tolist(), shape.key_bytes)
    return runner.Workload(shape.name, keys, runner.spread_writes(count, shape.write_ratio))


def _replayed(source: Source, count: int, seed: int | None, with_sizes: bool) -> tuple[Workload, Summary]:
    """Take `count` requests from a trace, which starts again if it is shorter. A seed skips up to as many."""
    from distcache.clients.workloads import runner, traces

    skipped = 0 if seed is None else random.Random(seed).randrange(count)
    requests, summary = traces.first_requests(source, skipped + count)
    replayed = list(itertools.islice(itertools.cycle(requests), skipped, skipped + count))
    return runner.recorded(source.path.name, runner.on_own_keys(replayed), with_sizes), summary
