"""`distcache bench`: run the benchmarks of experiments/bench, and print their figures."""

from __future__ import annotations

import dataclasses
import functools
import os
import sys
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Annotated

import typer

from distcache.cli import output
from distcache.cli.extras import require
from distcache.cli.load_options import Trace, TraceColumns, TraceFormat, trace_source
from distcache.cli.output import JsonFlag
from distcache.core.errors import ConfigError, SetupError

if TYPE_CHECKING:
    from distcache.clients.workloads.traces import Source
    from distcache.experiments.bench.method import Effort, Figure

_DEFAULT_BENCHMARKS = ("latency", "shim", "proxy", "switch", "skew")


def bench(
    names: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[NAME]...",
            help=f"By default {', '.join(_DEFAULT_BENCHMARKS)}. "
            "Also writes (pipelines and a hot counter), growth (ten times the size), "
            "control (a spine's death, and 1,024 shims), shim-threads (one and two), "
            "hits (a cache node beside Redis), "
            "trouble (a failing server), copying (import and export), nodes (cache nodes before slow "
            "stores), stale (reads after a write, beside client-side caching), tunnels (their cost) "
            "and replay (all of --trace, which makes it the default).",
        ),
    ] = None,
    rounds: Annotated[
        int, typer.Option(min=1, max=1000, help="Alternating runs of DistCache and its peer.")
    ] = 5,
    seconds: Annotated[float, typer.Option(min=0.01, max=60, help="About the length of one run.")] = 1.0,
    trace: Trace = None,
    trace_format: TraceFormat = None,
    trace_columns: TraceColumns = None,
    virtual_rate: Annotated[
        int | None,
        typer.Option(
            min=100,
            max=200_000,
            metavar="N",
            help="Replay --trace at N requests a second in virtual time, for its hit ratio alone.",
        ),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Measure each part beside its peer, on labs of its own. A missed goal is no failure."""
    if sys.platform != "linux":
        raise SetupError("the benchmarks need Linux")
    from distcache.experiments.bench import (
        control,
        copying,
        fixture,
        growth,
        latency,
        method,
        node_hits,
        servers,
        shim_threads,
        skew,
        stale_reads,
        switch,
        trouble,
        tunnels,
        writes,
    )

    known: dict[str, Callable[[Effort], Iterator[Figure]]]
    known = {"latency": latency.figures, "shim": servers.shim, "proxy": servers.proxy}
    known |= {"switch": switch.figures, "skew": skew.figures, "growth": growth.figures}
    known |= {"trouble": trouble.figures, "writes": writes.figures, "copying": copying.figures}
    known |= {"nodes": _cache_nodes, "stale": stale_reads.figures, "tunnels": tunnels.figures}
    known |= {"control": control.figures, "shim-threads": shim_threads.figures}
    known |= {"hits": node_hits.figures}
    source = trace_source(trace, trace_format, trace_columns)
    chosen = names or (["replay"] if source else list(_DEFAULT_BENCHMARKS))
    if ("replay" in chosen) != (source is not None):
        raise ConfigError("the benchmark replay and --trace FILE go together; give both, or --trace alone")
    if virtual_rate and source is None:
        raise ConfigError("--virtual-rate and --trace FILE go together; give both")
    if source is not None:
        known["replay"] = _replay(source, virtual_rate)
    if unknown := [name for name in chosen if name not in known]:
        raise ConfigError(f"there is no benchmark {unknown[0]!r}; choose from {', '.join(known)}")
    if {"shim", "proxy", "skew", "trouble", "writes", "nodes"} & set(chosen):
        fixture.twemproxy_program()
    if "nodes" in chosen:
        require("eval", "numpy")
    machine = {"cores": os.cpu_count(), "load": round(os.getloadavg()[0], 1)}
    figures: list[Figure] = []
    for name in chosen:
        output.progress(f"Measuring: {name}")
        for figure in known[name](method.Effort(rounds, seconds)):
            output.progress(f"  {figure.what}: {figure.ratio:.2f}")
            figures.append(figure)
    if as_json:
        output.print_json(
            {
                "version": 1,
                "machine": machine,
                "durability": fixture.STORES.durability,
                "figures": list(map(dataclasses.asdict, figures)),
            }
        )
    else:
        shown = output.table("what", "ours", "peer", "ratio", "goal")
        for column in shown.columns[1:]:
            column.no_wrap = True
        for figure in figures:
            shown.add_row(*_row(figure))
        output.stdout.print(shown)
        stores = "Unless its row says otherwise, a store" if "writes" in chosen else "All stores"
        output.say(f"{stores} ran with durability {fixture.STORES.durability}, which can lose writes.")


def _cache_nodes(effort: Effort) -> Iterator[Figure]:
    """Import this benchmark only when it runs, since it alone needs numpy."""
    from distcache.experiments.bench import cache_nodes

    return cache_nodes.figures(effort)


def _replay(source: Source, virtual_rate: int | None) -> Callable[[Effort], Iterator[Figure]]:
    """Read the trace, so that a bad one is refused before anything is measured."""
    from distcache.experiments.bench import fixture, replay

    if virtual_rate is None:
        fixture.twemproxy_program()
        return functools.partial(replay.figures, replay.Trace.read(source))
    require("eval", "numpy")
    from distcache.experiments.bench import virtual_replay

    return functools.partial(virtual_replay.figures, replay.Trace.read(source), virtual_rate)


def _row(figure: Figure) -> tuple[str, ...]:
    return (
        f"{figure.what}\n  beside {figure.beside}",
        f"{_number(figure.ours)}\n{figure.unit}",
        _number(figure.peer),
        "{:.2f}\n{:.2f}-{:.2f}".format(figure.ratio, *figure.spread),
        f"{'met' if figure.met else 'MISSED'}\n{figure.goal}" if figure.goal else "",
    )


def _number(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.0f}" if value >= 100 else f"{value:.3g}"
