"""The commands of `distcache eval`, which measure the paper's experiments and plot them."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from distcache.cli import eval_common, load_options, output
from distcache.cli.cluster import On
from distcache.cli.deployment import Yes, fleet_of
from distcache.cli.extras import require
from distcache.cli.output import JsonFlag
from distcache.core.errors import ConfigError
from distcache.core.protocol.mechanisms import DEFAULT_MECHANISM, Mechanism

if TYPE_CHECKING:
    from distcache.experiments.evaluation.experiments import Job, Observer
    from distcache.experiments.evaluation.results import Experiment, Measurement

app = typer.Typer(help="Measure the paper's experiments on a testbed of two switches.", no_args_is_help=True)

_EXPERIMENTS: dict[Experiment, str] = {
    "skew": "Throughput under uniform and Zipf loads.",
    "cache-size": "Throughput against the keys that each switch holds.",
    "scale": "Throughput against the number of racks, up to --racks (128).",
    "writes": "Throughput against the write ratio, in three scenarios.",
    "headline": "Throughput with writes at the paper's defaults, over several seeds.",
    "spines": "Throughput with fewer, faster spines.",
    "layers": "Throughput with two layers and with three, against the keys that each switch holds.",
    "failure": "Throughput over time, as spines fail and return.",
}
_MECHANISMS = [mechanism.value for mechanism in Mechanism]

VirtualTime = Annotated[
    bool,
    typer.Option("--virtual-time", help="Run on a simulated clock, repeatably, and not on the wall clock."),
]
Learn = Annotated[bool, typer.Option("--learn", help="Start with empty caches.")]
Seed = Annotated[
    int, typer.Option(min=0, max=2**32 - 1, metavar="S", help="Decides the placement and the requests.")
]
Racks = Annotated[int | None, typer.Option(min=1, metavar="N", help="Racks. Default: 32.")]
Testbed = Annotated[
    Path | None, typer.Option(metavar="FILE", help="A testbed's file. Default: the software switch.")
]
ServerRate = Annotated[
    int | None,
    typer.Option(min=1, metavar="N", help="Requests a second that a server takes. Default: by the clock."),
]


def _add(experiment: Experiment, summary: str) -> None:
    @app.command(experiment, help=summary)
    def command(
        virtual_time: VirtualTime = False,
        quick: Annotated[bool, typer.Option("--quick", help="A small cluster, and fewer points.")] = False,
        learn: Learn = False,
        seed: Seed = 1,
        seeds: Annotated[
            int | None,
            typer.Option(
                min=1,
                max=100,
                metavar="N",
                help="How many seeds, from --seed up. Default: 1, and 3 for headline.",
            ),
        ] = None,
        racks: Racks = None,
        rack_servers: eval_common.RackServers = None,
        layers: eval_common.Layers = None,
        coherence: eval_common.Coherence = None,
        jobs: Annotated[int, typer.Option(min=1, metavar="N", help="Processes, in virtual time.")] = 1,
        out: Annotated[
            Path,
            typer.Option(metavar="DIR", help="Where results go. Points found there are not measured again."),
        ] = Path("results"),
        testbed: Testbed = None,
        on: On = None,
        yes: Yes = False,
        server_rate: ServerRate = None,
        as_json: JsonFlag = False,
    ) -> None:
        require("eval", "numpy", "scipy", "matplotlib")
        from distcache.cli import evaluation_screen as screen
        from distcache.experiments.evaluation import experiments, plots, results
        from distcache.experiments.evaluation.setting import Setting

        if experiment == "layers" and layers is not None:
            raise ConfigError("this experiment measures both two layers and three; leave out --layers")
        base = Setting(
            layers=layers or Setting.layers,
            seed=seed,
            virtual_time=virtual_time,
            learn=learn,
            server_rate=server_rate,
            coherence=eval_common.coherence_protocol(coherence).value,
        )
        base = experiments.sized(base, experiment, quick, racks, rack_servers)
        planned = experiments.jobs_of(experiment, base, quick, seeds)
        with (
            _remote_measurer(on, yes, testbed, virtual_time) as measure,
            screen.Progress(len(planned), out) as progress,
        ):
            records = experiments.run(planned, out, on or testbed, jobs, progress, measure)
        report = results.ExperimentReport(experiment, records)
        paths = [*results.save_report(out, report), plots.draw(report, out)]
        if as_json:
            output.print_json({**dataclasses.asdict(report), "files": list(map(str, paths))})
        else:
            screen.show_report(report, paths)
        screen.fail_if_overloaded(report.records)


for _experiment, _summary in _EXPERIMENTS.items():
    _add(_experiment, _summary)


@app.command()
def point(
    mechanism: Annotated[
        str,
        typer.Option(metavar="M", help=f"{', '.join(_MECHANISMS[:-1])} or {_MECHANISMS[-1]}."),
    ] = DEFAULT_MECHANISM.value,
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
    shift: Annotated[
        str | None,
        typer.Option(metavar="SECONDS:KEYS", help="Move the hot set on by so many keys, so often."),
    ] = None,
    racks: Racks = None,
    rack_servers: eval_common.RackServers = None,
    spines: eval_common.Spines = None,
    spine_speed: eval_common.SpineSpeed = None,
    layers: eval_common.Layers = None,
    cache_size: Annotated[int, typer.Option(min=0, metavar="K", help="Keys a switch.")] = 100,
    coherence: eval_common.Coherence = None,
    virtual_time: VirtualTime = False,
    learn: Learn = False,
    seed: Seed = 1,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Keep the point there, or take it from there.")
    ] = None,
    testbed: Testbed = None,
    on: On = None,
    yes: Yes = False,
    server_rate: ServerRate = None,
    as_json: JsonFlag = False,
) -> None:
    """Measure one setting."""
    require("eval", "numpy", "scipy")
    from distcache.cli import evaluation_screen as screen
    from distcache.experiments.evaluation import experiments
    from distcache.experiments.evaluation.setting import Setting

    if mechanism not in _MECHANISMS:
        raise ConfigError(f"there is no mechanism {mechanism!r}; choose one of {', '.join(_MECHANISMS)}")
    source = load_options.trace_source(trace, trace_format, trace_columns)
    load = load_options.LoadOptions(zipf, source, ycsb, twitter, cluster, keys, write_ratio).load()
    if shift is not None:
        load = dataclasses.replace(load, shift=_shift(shift))
    load_options.check_uniform_writes(uniform_writes, load.write_ratio)
    eval_common.check_spine_speed(spine_speed)
    setting = Setting(
        mechanism=mechanism,
        racks=racks or Setting.racks,
        rack_servers=rack_servers or Setting.rack_servers,
        cache_size=cache_size,
        write_ratio=load.write_ratio,
        seed=seed,
        virtual_time=virtual_time,
        learn=learn,
        server_rate=server_rate,
        coherence=eval_common.coherence_protocol(coherence).value,
        uniform_writes=uniform_writes,
        spines=spines,
        spine_speed=spine_speed,
        layers=layers or Setting.layers,
    )
    if load.trace:
        output.progress(str(load.trace))
    for note in load.notes:
        output.progress(note)
    with _remote_measurer(on, yes, testbed, virtual_time) as measure:
        [record] = experiments.run(
            [experiments.Job(setting, load)], out, on or testbed, 1, screen.Trials(), measure
        )
    if as_json:
        output.print_json(
            {
                **(dataclasses.asdict(record.point) if record.point else {"throughput": None, "bound": None}),
                "overload": record.overload,
                "switch": record.switch,
                "criterion": record.criterion,
                "commit": record.commit,
                "setting": dataclasses.asdict(setting),
                "load": record.load,
                "notes": load.notes,
                **load_options.trace_json(load.trace),
            }
        )
    elif record.point:
        screen.show_point(record, record.point)
    screen.fail_if_overloaded([record])


@app.command()
def draw(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The --out of earlier experiments.")],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where the plots go. Default: the same.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Draw the plots again from stored results."""
    require("eval", "matplotlib")
    from distcache.experiments.evaluation import plots, results

    paths = [str(plots.draw(report, out or folder)) for report in results.load_reports(folder)]
    if as_json:
        output.print_json({"files": paths})
    else:
        output.say("\n".join(paths))


@app.command()
def show(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The --out of earlier runs.")],
    as_json: JsonFlag = False,
) -> None:
    """List the stored points, each with the protocol, the criterion and the commit that made it."""
    require("eval", "numpy", "scipy")
    from distcache.cli import evaluation_screen as screen
    from distcache.experiments.evaluation import results

    records = results.load_points(folder)
    if as_json:
        output.print_json({"records": list(map(dataclasses.asdict, records))})
    else:
        screen.show_stored(records)


@contextmanager
def _remote_measurer(
    on: Path | None, yes: bool, testbed: Path | None, virtual_time: bool
) -> Iterator[Callable[[Job, Observer], Measurement] | None]:
    """Yield a function that measures on the deployment that `--on` names, or None without that flag."""
    if on is None:
        yield None
        return
    if testbed or virtual_time:
        raise ConfigError(
            "--on names the testbed, which has no virtual time; leave out --testbed and --virtual-time"
        )
    with fleet_of(on) as fleet:
        from distcache.experiments.evaluation import deployed

        deployed.check(fleet.layout)
        if not yes:
            output.confirm(
                f"The cluster of {on} serves nobody until this ends, and its switches restart then."
            )
        with deployed.taken_over(fleet, output.progress) as measure:
            yield measure


def _shift(text: str) -> tuple[float, int]:
    found = re.fullmatch(r"([0-9]{0,9}\.?[0-9]{1,9}):([0-9]{1,11})", text)
    if not found or not float(found[1]) or not int(found[2]):
        raise ConfigError(f"--shift is {text!r}; write SECONDS:KEYS, both above 0, such as 10:200")
    return float(found[1]), int(found[2])
