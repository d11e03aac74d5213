"""`distcache demo`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from distcache.cli import output
from distcache.cli.output import JsonFlag
from distcache.core.errors import DistCacheError


def demo(
    trace: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Replay a .trace.xz file, or text with a key a line.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Run a skewed workload without and with the cache, on a lab of its own."""
    from distcache.cli import demo_screen
    from distcache.clients import traces, workloads
    from distcache.lab import demo

    workload = workloads.Workload(trace.name, traces.load(trace)) if trace else demo.default_workload()
    with demo_screen.Screen() as screen:
        result = demo.run(workload, screen)
    if as_json:
        output.print_json(result.summary())
    else:
        demo_screen.print_result(result)
    if result.wrong or result.failed:
        raise DistCacheError(f"{result.wrong} values were wrong and {result.failed} requests failed")
