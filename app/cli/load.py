"""`distcache load`."""

from __future__ import annotations

import asyncio
import dataclasses
from typing import Annotated

import typer

from distcache.cli import eval_common, output
from distcache.cli.extras import require
from distcache.cli.keys import Service, service_address
from distcache.cli.lab import DEFAULT_FOLDER, Folder
from distcache.cli.output import JsonFlag
from distcache.core import wire
from distcache.core.errors import DistCacheError


def load(
    zipf: eval_common.Zipf = None,
    trace: eval_common.Trace = None,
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
    seed: Annotated[int, typer.Option(min=0)] = 0,
    service: Service = None,
    folder: Folder = DEFAULT_FOLDER,
    as_json: JsonFlag = False,
) -> None:
    """Run a workload on a cluster, on keys of its own, and check every value."""
    require("eval", "numpy")
    import numpy as np

    from distcache.clients import workloads

    address = service_address(service, folder)
    shape = eval_common.choose(zipf, trace, ycsb, twitter, cluster, keys, write_ratio)
    ranks = shape.draw(requests + requests // 2, np.random.default_rng(seed)).tolist()
    workload = workloads.Workload(
        shape.name,
        workloads.own_keys(ranks, shape.key_bytes),
        round(1 / shape.write_ratio) if shape.write_ratio else 0,
    )
    size = value_bytes or shape.stated_value_bytes or shape.value_bytes
    found = asyncio.run(workloads.try_out(address, workload, requests // 2, size, output.progress))
    if as_json:
        output.print_json({"workload": shape.name, "value_bytes": size, **dataclasses.asdict(found)})
    else:
        output.say(
            f"{shape.name}, {size:,}-byte values: switches answered {found.hit_ratio:.0%} of the reads.\n"
            f"{found.requests:,} requests, {found.requests_per_second:,} a second, every value checked: "
            f"{found.wrong:,} wrong, {found.failed:,} failed."
        )
    if found.wrong or found.failed:
        raise DistCacheError(f"{found.wrong} values were wrong and {found.failed} requests failed")
