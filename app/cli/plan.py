"""`distcache plan`: forecast each mechanism's throughput with the fluid model."""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import Annotated

import typer

from distcache.cli import eval_common, load_options, output
from distcache.cli.extras import require
from distcache.cli.output import JsonFlag
from distcache.core.errors import ConfigError


def plan(
    topology_file: Annotated[
        Path | None,
        typer.Argument(metavar="[TOPOLOGY]", help="A topology file. Default: the paper's cluster."),
    ] = None,
    zipf: load_options.Zipf = None,
    trace: load_options.Trace = None,
    trace_format: load_options.TraceFormat = None,
    trace_columns: load_options.TraceColumns = None,
    ycsb: load_options.Ycsb = None,
    twitter: load_options.Twitter = None,
    cluster: load_options.Cluster = None,
    keys: load_options.Keys = None,
    write_ratio: load_options.WriteRatio = None,
    uniform_writes: load_options.UniformWrites = False,
    coherence: eval_common.Coherence = None,
    racks: Annotated[
        int | None,
        typer.Option(min=1, max=16384, metavar="N", help="Racks. Default: 32."),
    ] = None,
    rack_servers: eval_common.RackServers = None,
    spines: eval_common.Spines = None,
    spine_speed: eval_common.SpineSpeed = None,
    layers: eval_common.Layers = None,
    cache_size: Annotated[
        int | None, typer.Option(min=0, metavar="K", help="Keys a switch. Default: the topology's, or 100.")
    ] = None,
    pipes: Annotated[
        int,
        typer.Option(min=1, max=4, metavar="N", help="Pipes over which a switch's connectors are spread."),
    ] = 4,
    as_json: JsonFlag = False,
) -> None:
    """Model what each mechanism would carry, what limits it, and how many keys to cache."""
    require("eval", "numpy", "scipy")
    from rich.progress import track

    from distcache.cli import plan_recirculation
    from distcache.clients.workloads import loads_files
    from distcache.core import topology
    from distcache.core.protocol.mechanisms import Mechanism
    from distcache.core.protocol.slots import SLOT_BYTES
    from distcache.experiments.evaluation.setting import Setting
    from distcache.experiments.planner import recirculation
    from distcache.experiments.planner.forecast import NEAR_BEST, Planner
    from distcache.experiments.planner.shape import ClusterShape

    source = load_options.trace_source(trace, trace_format, trace_columns)
    options = load_options.LoadOptions(zipf, source, ycsb, twitter, cluster, keys, write_ratio)
    eval_common.check_spine_speed(spine_speed)
    if topology_file is None:
        protocol = eval_common.coherence_protocol(coherence)
        shape = ClusterShape.even(
            racks or Setting.racks,
            rack_servers or Setting.rack_servers,
            spines,
            spine_speed,
            layers or Setting.layers,
        )
        size = Setting.cache_size if cache_size is None else cache_size
        width = SLOT_BYTES
        limits = recirculation.of_full_switches(pipes, protocol, width)
    elif racks or rack_servers:
        raise ConfigError("a topology file has its own racks; leave out --racks and --rack-servers")
    elif spines or spine_speed:
        raise ConfigError("a topology file has its own spines; leave out --spines and --spine-speed")
    elif layers:
        raise ConfigError(
            "a topology file has its own layers; leave out --layers, and give spines `layer: 3`"
        )
    else:
        layout = topology.load(topology_file)
        protocol = eval_common.coherence_protocol(coherence, layout.coherence)
        shape, width = ClusterShape.of(layout), max(map(layout.value_bytes_of, layout.switches))
        limits = recirculation.of_topology(layout, pipes, protocol)
        size = layout.cache_size if cache_size is None else cache_size
        if size > layout.cache_slots:
            raise ConfigError(
                f"{size:,} keys do not fit the chip's {layout.cache_slots:,} slots; lower --cache-size"
            )
    with output.stderr.status("Reading the load"):
        load = loads_files.profile(source, write_ratio, width) if source else options.load(width)
    load_options.check_uniform_writes(uniform_writes, load.write_ratio)
    planner = Planner(shape, load, load.write_ratio, protocol, uniform_writes)
    runnable = [mechanism for mechanism in Mechanism if mechanism.runs_with(shape.layers)]
    quiet = not output.stderr.is_terminal
    mechanisms = track(runnable, "Modelling", console=output.stderr, transient=True, disable=quiet)
    forecasts = [planner.forecast(mechanism, size) for mechanism in mechanisms]
    notes = [*load.notes, *shape.notes()]
    if load.write_ratio:
        notes.append(
            f"Coherence is {protocol.value}. Its cost is an estimate, so these figures are no bounds."
        )
    if as_json:
        output.print_json(
            {
                "model": "fluid",
                "measured": False,
                **{
                    name: getattr(shape, name)
                    for name in ("layers", "spines", "racks", "servers", "placements")
                },
                "load": load.name,
                "keys": load.keys,
                "write_ratio": load.write_ratio,
                "uniform_writes": uniform_writes,
                "coherence": protocol.value,
                **load_options.trace_json(load.trace),
                "cache_size": size,
                "mechanisms": {
                    one.mechanism: {
                        **dataclasses.asdict(one.expected),
                        "advised_cache_size": one.advised.cache_size,
                        "advised_throughput": one.advised.throughput,
                        "larger_may_help": one.larger_may_help,
                    }
                    for one in forecasts
                },
                "recirculation": plan_recirculation.document(limits, load.write_ratio),
                "notes": notes,
            }
        )
        return
    output.say("A fluid model, not a measurement. Throughput is in servers' worth.")
    upper = " + ".join(f"{len(layer):,}" for layer in shape.upper_layers)
    upper += " in two layers" if shape.third_layer else ""
    output.say(
        f"Spines: {upper}, racks: {shape.racks:,}, servers: {shape.servers:,}, keys a switch: {size:,}"
    )
    if load.trace:
        output.say(str(load.trace))
    spread = ", to all keys alike" if uniform_writes else ""
    output.say(f"Load: {load.name}, keys: {load.keys:,}, writes: {100 * load.write_ratio:.4g}%{spread}\n")
    output.print_table(
        ("mechanism", "throughput", "range", "limited by", "cache", "gives"),
        (
            (
                one.mechanism,
                eval_common.rate(one.expected.throughput),
                f"{eval_common.rate(one.expected.lowest)}-{eval_common.rate(one.expected.highest)}",
                one.expected.bottleneck,
                f"{one.advised.cache_size:,}{'+' if one.larger_may_help else ''}",
                eval_common.rate(one.advised.throughput),
            )
            for one in forecasts
        ),
    )
    placed = (
        f"the median of {shape.placements} random placements"
        if shape.placements > 1
        else "one random placement"
    )
    output.say(f"\nthroughput: {placed} of the keys.")
    output.say(f"cache: the fewest keys a switch that give {NEAR_BEST:.0%} of the mechanism's best.")
    if any(one.larger_may_help for one in forecasts):
        output.say("+: still rising at the largest cache that was tried.")
    for note in notes:
        output.say(note)
    plan_recirculation.print_limits(limits, load.write_ratio)
