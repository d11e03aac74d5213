"""`distcache fault`: inject, list and heal faults by hand."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from distcache.cli import output
from distcache.cli.cluster import DEFAULT_FOLDER, Folder, On
from distcache.cli.deployment import Yes, fleet_of
from distcache.cli.output import JsonFlag
from distcache.core.errors import ConfigError

if TYPE_CHECKING:
    from distcache.drills.faults.injection import Injector

app = typer.Typer(help="Inject and heal faults by hand, under your own traffic.", no_args_is_help=True)


@app.command()
def inject(
    kind: Annotated[
        str,
        typer.Argument(help="kill, freeze, power, blackhole, drain, link, flap, loss, delay, slow or full."),
    ],
    victims: Annotated[
        list[str], typer.Argument(metavar="VICTIM...", help="Such as spine1, shim/rack1-s1 or rack1/spine1.")
    ],
    duration: Annotated[
        str | None, typer.Option(metavar="TIME", help="Such as 30s. Default: until Ctrl-C or `fault heal`.")
    ] = None,
    loss: Annotated[str | None, typer.Option(metavar="PERCENT", help="For `loss`. Default: 100%.")] = None,
    delay: Annotated[
        str | None, typer.Option(metavar="TIME", help="For `delay` (default: 20ms) and `slow` (200ms).")
    ] = None,
    period: Annotated[str | None, typer.Option(metavar="TIME", help="For `flap`. Default: 2s.")] = None,
    on: On = None,
    yes: Yes = False,
    folder: Folder = DEFAULT_FOLDER,
    as_json: JsonFlag = False,
) -> None:
    """Inject a fault, and hold it while this command runs. If the command is cut off, the fault ends."""
    from distcache.drills.faults import by_hand
    from distcache.drills.scenarios import placeholders, reader

    given = {"duration": duration, "loss": loss, "delay": delay, "period": period}
    spec = reader.from_arguments(
        kind, victims, {name: text for name, text in given.items() if text is not None}
    )
    with _injector(on, folder) as injector:
        faults = placeholders.faults_of(spec, {}, injector.topology, injector.controllers)
        placeholders.check_compatible(faults)
        by_hand.check(injector, faults)
        what = "; ".join(map(str, faults))
        if on is not None and not yes:
            output.confirm(f"This breaks the cluster of {on} for a while: {what}. Requests may fail.")
        until = "Ctrl-C or `distcache fault heal` ends it" + (" sooner" if duration else "")
        seconds = by_hand.hold(
            injector, faults, spec.duration, lambda: output.progress(f"Injected: {what}. {until}.")
        )
    if as_json:
        output.print_json({"faults": list(map(str, faults)), "seconds": round(seconds, 2)})
    else:
        output.say(f"Healed after {seconds:.1f} s.")


@app.command("list")
def list_(on: On = None, folder: Folder = DEFAULT_FOLDER, as_json: JsonFlag = False) -> None:
    """List the faults that are in force, a drill's too."""
    with _injector(on, folder) as injector:
        _print(_held(injector), "fault", as_json)


@app.command()
def heal(
    numbers: Annotated[
        list[int] | None, typer.Argument(metavar="[NUMBER]...", help="From `fault list`.")
    ] = None,
    on: On = None,
    folder: Folder = DEFAULT_FOLDER,
    as_json: JsonFlag = False,
) -> None:
    """Heal these faults, or all. The cluster may take a moment more to be healthy."""
    with _injector(on, folder) as injector:
        chosen = [fault for fault in _held(injector) if not numbers or fault["number"] in numbers]
        for number in set(numbers or ()) - {fault["number"] for fault in chosen}:
            raise ConfigError(f"no fault {number} is in force; `distcache fault list` shows those that are")
        for machine in dict.fromkeys(fault["machine"] for fault in chosen):
            injector.heal(machine, [fault["number"] for fault in chosen if fault["machine"] == machine])
    _print(chosen, "healed", as_json)


@contextmanager
def _injector(on: Path | None, folder: Path) -> Iterator[Injector]:
    if on is None:
        from distcache.drills.faults.in_lab import LabInjector
        from distcache.lab.record import LabRecord

        yield LabInjector(LabRecord.running_in(folder.absolute()))
    else:
        from distcache.drills.faults.in_deployment import DeploymentInjector

        with fleet_of(on) as fleet:
            yield DeploymentInjector(fleet)


def _held(injector: Injector) -> list[dict[str, Any]]:
    return [
        {**fault._asdict(), "machine": name} for name, faults in injector.held().items() for fault in faults
    ]


def _print(faults: list[dict[str, Any]], title: str, as_json: bool) -> None:
    if as_json:
        output.print_json(faults)
    elif faults:
        rows = ((one["number"], one["machine"], f"{one['seconds']:.0f} s", one["fault"]) for one in faults)
        output.print_table(("number", "machine", "age", title), rows)
    else:
        output.say("No fault is in force.")
