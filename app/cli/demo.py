"""The command `distcache demo`."""

from __future__ import annotations

from distcache.cli import load_options, output
from distcache.cli.output import JsonFlag
from distcache.core.errors import DistCacheError


def demo(
    trace: load_options.Trace = None,
    trace_format: load_options.TraceFormat = None,
    trace_columns: load_options.TraceColumns = None,
    as_json: JsonFlag = False,
) -> None:
    """Run a skewed workload without and with the cache, on a lab of its own."""
    from distcache.cli import demo_screen
    from distcache.clients.workloads import traces
    from distcache.clients.workloads.workload import recorded
    from distcache.lab import demo

    workload, summary = demo.default_workload(), None
    if source := load_options.trace_source(trace, trace_format, trace_columns):
        requests, summary = traces.first_requests(source)
        output.progress(str(summary))
        workload = recorded(source.path.name, requests, with_sizes=False)
    with demo_screen.DemoScreen() as screen:
        result = demo.run(workload, screen)
    if as_json:
        output.print_json(result.summary() | load_options.trace_json(summary))
    else:
        demo_screen.print_result(result)
    if result.wrong or result.failed:
        raise DistCacheError(f"{result.wrong} values were wrong and {result.failed} requests failed")
    if trace is None and not result.hit_ratio:
        raise DistCacheError("no switch answered a read, though the workload has hot keys")
