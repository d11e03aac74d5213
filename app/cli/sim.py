"""`distcache sim`: run seeds of the simulation, and report their violations."""

from __future__ import annotations

import dataclasses
import os
from typing import Annotated

import typer

from distcache.cli import output
from distcache.cli.output import JsonFlag

_STORIES_SHOWN = 3


def sim(
    seeds: Annotated[int, typer.Option(min=1, help="How many seeds to run.")] = 100,
    first_seed: Annotated[int, typer.Option(min=0)] = 0,
    jobs: Annotated[
        int, typer.Option(min=1, help="Processes. Default: one a core.", show_default=False)
    ] = os.cpu_count() or 1,
    layers: Annotated[
        int | None,
        typer.Option(min=2, max=3, help="Layers of caches. Default: three for every fourth seed, else two."),
    ] = None,
    tunnels: Annotated[
        bool | None,
        typer.Option(
            "--tunnels/--cables", help="The links. Default: tunnels for every fifth seed.", show_default=False
        ),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Run the system in virtual time under seeded faults, and check every key for linearizability."""
    from rich.progress import track

    from distcache.verify.simulation import etcd, runner

    running = runner.run(range(first_seed, first_seed + seeds), jobs, layers, tunnels)
    quiet = not output.stderr.is_terminal
    results = list(track(running, "Simulating", seeds, console=output.stderr, transient=True, disable=quiet))
    failures = [result for result in results if result.violation]
    totals = {
        name: sum(getattr(result, name) for result in results)
        for name in ("operations", "switch_hits", "faults", "fast_path_reads")
    }
    for name in ("extra_copies", "third_copies"):
        totals[f"seeds_with_{name}"] = sum(getattr(result, name) for result in results)
    for name in etcd.MILESTONES:
        totals[f"seeds_with_{name}"] = sum(name in result.milestones for result in results)
    if as_json:
        details = [dataclasses.asdict(failure) for failure in failures]
        output.print_json({"seeds": seeds, **totals, "violations": len(failures), "failures": details})
    else:
        for position, failure in enumerate(failures):
            output.say(f"seed {failure.seed}: {failure.violation}")
            if position < _STORIES_SHOWN:
                replay = f"distcache sim --seeds 1 --first-seed {failure.seed}"
                replay += f" --layers {layers}" if layers else ""
                replay += {None: "", True: " --tunnels", False: " --cables"}[tunnels]
                output.say("\n".join([*failure.story, f"Replay: {replay}", ""]))
        output.say(
            f"{seeds:,} seeds, {totals['faults']:,} faults, {totals['operations']:,} operations "
            f"({totals['switch_hits']:,} answered by switches): {len(failures):,} violations"
        )
    if failures:
        raise typer.Exit(1)
