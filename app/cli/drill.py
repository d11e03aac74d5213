"""The command `distcache drill`."""

from __future__ import annotations

from enum import Enum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from distcache.cli import output
from distcache.cli.cluster import DEFAULT_FOLDER, Folder, On
from distcache.cli.deployment import Yes, fleet_of
from distcache.cli.output import JsonFlag
from distcache.core.errors import ConfigError, DistCacheError

if TYPE_CHECKING:
    from distcache.drills.catalogue import Drill
    from distcache.drills.report import DrillReport

_COMPARE = "compare"


class Partition(str, Enum):
    """The values of the topology's `partition`, as choices of --partition."""

    CONSISTENCY = "consistency"
    AVAILABILITY = "availability"


def drill(
    name: Annotated[
        str | None,
        typer.Argument(help="A scenario file, one of --list, `soak` for random faults, or `compare`."),
    ] = None,
    reports: Annotated[
        list[Path] | None, typer.Argument(help="The two reports that `compare` takes.")
    ] = None,
    list_drills: Annotated[bool, typer.Option("--list", help="Name the drills.")] = False,
    show: Annotated[
        bool, typer.Option("--show", help="Print the drill's scenario, to start your own from.")
    ] = False,
    on: On = None,
    yes: Yes = False,
    folder: Folder = DEFAULT_FOLDER,
    out: Annotated[Path, typer.Option(metavar="DIR", help="For the report, its plot and its page.")] = Path(
        ".distcache/drills"
    ),
    partition: Annotated[
        Partition | None, typer.Option(help="The setting of a lab that the drill starts.")
    ] = None,
    minutes: Annotated[float | None, typer.Option(help="A soak's length. Default: 10.")] = None,
    seed: Annotated[int | None, typer.Option(help="Decides a soak's faults. Default: random.")] = None,
    slack: Annotated[
        float,
        typer.Option(metavar="X", help="Widen every limit X times, for a slow or busy machine."),
    ] = 1.0,
    junit_path: Annotated[
        Path | None, typer.Option("--junit", metavar="PATH", help="Write JUnit XML, for CI.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Rehearse a failure under a checked workload: --on a deployment, on the running lab, or on its own."""
    if name == _COMPARE or reports:
        if name != _COMPARE:
            raise ConfigError("name one drill at a time")
        if len(reports or ()) != 2:
            raise ConfigError("name two reports: distcache drill compare FIRST.json SECOND.json")
        from distcache.cli.drill_compare import compare

        assert reports is not None
        compare(reports[0], reports[1], as_json)
        return
    from distcache.cli import drill_screen
    from distcache.drills import catalogue
    from distcache.drills.reporting import files, junit

    if list_drills:
        if as_json:
            output.print_json(catalogue.NAMES)
        else:
            rows = ((name, catalogue.scenario_named(name).description) for name in catalogue.NAMES)
            output.print_table(("drill", "fault"), rows)
        return
    if name is None:
        raise ConfigError("name a drill or a scenario file; `distcache drill --list` shows the drills")
    if show:
        print(catalogue.scenario_named(name).text, end="")
        return
    if junit_path is not None:
        junit.prepare(junit_path, name)
    try:
        chosen = catalogue.drill_of(
            catalogue.scenario_named(name), catalogue.DrillOptions(slack, minutes, seed)
        )
        files.prepare(out)
        setting = partition.value if partition else None
        found = _on_lab(chosen, folder, setting) if on is None else _on_deployment(chosen, on, setting, yes)
    except DistCacheError as error:
        if junit_path is not None:
            junit.write_error(name, str(error), junit_path)
        raise
    if junit_path is not None:
        junit.write(found, junit_path)
    saved = files.save(found, out)
    if as_json:
        output.print_json({**found.summary(), **saved.document()})
    else:
        drill_screen.print_report(found)
        output.say(f"Report: {saved.report}\nPlot:   {saved.plot}\nPage:   {saved.page}")
    if not found.passed:
        output.progress(f"error: the drill has not passed: {'; '.join(found.failures)}")
        raise typer.Exit(130 if found.interrupted else 1)


def _on_lab(chosen: Drill, folder: Path, partition: str | None) -> DrillReport:
    from distcache.cli.drill_screen import DrillScreen
    from distcache.drills import local, runner, sentinel_lab

    wanted = chosen.scenario.spec.lab
    with (
        DrillScreen() as screen,
        sentinel_lab.started(wanted.controllers, partition, screen.say)
        if wanted.sentinels
        else local.lab_for(folder, wanted.controllers, partition, screen.say) as lab,
    ):
        return runner.run(chosen, lab, screen)


def _on_deployment(chosen: Drill, file: Path, partition: str | None, yes: bool) -> DrillReport:
    from distcache.cli.drill_screen import DrillScreen
    from distcache.drills import deployed
    from distcache.drills.scenarios import fit

    if partition is not None:
        raise ConfigError(f"a drill changes no setting; edit `partition` in {file} and deploy that")
    if chosen.scenario.spec.lab.sentinels:
        raise ConfigError(
            f"{chosen.scenario.name} kills a Redis, so it runs only on a lab of its own; leave out --on"
        )
    with fleet_of(file) as fleet:
        fit.check_deployment(chosen.scenario, fleet.layout)
        if not yes:
            what = chosen.scenario.description
            output.confirm(f"This breaks the cluster of {file} for a while: {what}. Requests may fail.")
        with DrillScreen() as screen:
            return deployed.run(fleet, chosen, screen)
