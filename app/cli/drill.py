"""The command `distcache drill`."""

from __future__ import annotations

import secrets
from enum import Enum
from pathlib import Path
from typing import Annotated

import typer

from distcache.cli import output
from distcache.cli.cluster import On
from distcache.cli.deploy import Yes
from distcache.cli.fleet import fleet_of
from distcache.cli.lab import DEFAULT_FOLDER, Folder
from distcache.cli.output import JsonFlag
from distcache.core.errors import ConfigError


class Partition(str, Enum):
    """The values of the topology's `partition`, as choices of --partition."""

    CONSISTENCY = "consistency"
    AVAILABILITY = "availability"


def drill(
    name: Annotated[str | None, typer.Argument(help="One of --list, or `soak` for random faults.")] = None,
    list_drills: Annotated[bool, typer.Option("--list", help="Name the drills.")] = False,
    on: On = None,
    yes: Yes = False,
    folder: Folder = DEFAULT_FOLDER,
    out: Annotated[Path, typer.Option(metavar="DIR", help="For the report and its plot.")] = Path(
        ".distcache/drills"
    ),
    partition: Annotated[
        Partition | None, typer.Option(help="The setting of a lab that the drill starts.")
    ] = None,
    minutes: Annotated[float | None, typer.Option(help="A soak's length. Default: 10.")] = None,
    seed: Annotated[int | None, typer.Option(help="Decides a soak's faults. Default: random.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Rehearse a failure under a checked workload: --on a deployment, on the running lab, or on its own."""
    from distcache.cli import drill_screen
    from distcache.drills import catalogue, local, runner, sentinel_lab
    from distcache.drills.reporting import files

    if list_drills:
        if as_json:
            output.print_json([found.name for found in catalogue.DRILLS])
        else:
            output.print_table(("drill", "fault"), ((found.name, found.fault) for found in catalogue.DRILLS))
        return
    if name is None:
        raise ConfigError("name a drill; `distcache drill --list` shows them")
    if name != catalogue.SOAK and (minutes, seed) != (None, None):
        raise ConfigError("--minutes and --seed are for `distcache drill soak`")
    choice = catalogue.DrillChoice(
        name, 10 if minutes is None else minutes, secrets.randbelow(10**6) if seed is None else seed
    )
    chosen = catalogue.chosen(choice)
    files.prepare(out)
    if on is None:
        setting = partition.value if partition else None
        with (
            drill_screen.DrillScreen() as screen,
            sentinel_lab.started(setting, screen.say)
            if chosen.needs_sentinels
            else local.lab_for(folder, chosen.controllers, setting, screen.say) as lab,
        ):
            found = runner.run(chosen, lab, screen)
    else:
        if partition is not None:
            raise ConfigError(f"a drill changes no setting; edit `partition` in {on} and deploy that")
        chosen.check_without_sentinels()
        with fleet_of(on) as fleet:
            from distcache.drills import deployed

            if not yes:
                output.confirm(
                    f"This breaks the cluster of {on} for a while: {chosen.fault}. Requests may fail."
                )
            with drill_screen.DrillScreen() as screen:
                found = deployed.run(fleet, choice, screen)
    saved = files.save(found, out)
    if as_json:
        output.print_json({**found.summary(), **saved.document()})
    else:
        drill_screen.print_report(found)
        output.say(f"Report: {saved.report}\nPlot:   {saved.plot}\nPage:   {saved.page}")
    if not found.passed:
        output.progress(f"error: the drill has not passed: {'; '.join(found.failures)}")
        raise typer.Exit(130 if found.interrupted else 1)
