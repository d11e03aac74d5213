"""The commands `status`, `logs`, `restart` and `bundle`, which operate a deployed cluster."""

from __future__ import annotations

import dataclasses
import time
from pathlib import Path
from typing import Annotated

import typer

from distcache.cli import output
from distcache.cli.deployment import File, fleet_of
from distcache.cli.output import JsonFlag
from distcache.core.errors import ConfigError, UnavailableError

Names = Annotated[
    list[str] | None, typer.Argument(metavar="[NAME]...", help="Services, nodes, roles or machines.")
]


def status(file: File, as_json: JsonFlag = False) -> None:
    """List a deployed cluster's services. Fails unless it is healthy."""
    with fleet_of(file) as fleet:
        from distcache.deploy import operations

        found = operations.status(fleet)
    if as_json:
        output.print_json({"healthy": found.healthy, **dataclasses.asdict(found)})
    else:
        rows = ((s.name, s.machine, s.pid or "", s.state) for s in found.services)
        output.print_table(("service", "machine", "pid", "state"), rows)
        verdict = found.problems or ["The cluster is healthy."] * found.healthy
        output.say("\n".join(["", *filter(None, [found.in_force]), *found.migrations, *verdict]))
    if not found.healthy:
        raise typer.Exit(1)


def logs(
    file: File,
    names: Names = None,
    lines: Annotated[int, typer.Option("--lines", "-n", min=0, help="How many lines of each service.")] = 20,
    follow: Annotated[bool, typer.Option("--follow", "-f", help="Keep printing until interrupted.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Show the end of a deployed cluster's logs."""
    if follow and as_json:
        raise ConfigError("--follow has no end, so it cannot give --json")
    found: dict[str, list[str]] = {}
    problems = []
    with fleet_of(file) as fleet:
        from distcache.deploy import operations

        services = operations.select_services(fleet.layout, names or [])
        for service, line in operations.logs(fleet, services, lines, follow):
            if not isinstance(line, str):
                problems.append(str(line))
                output.progress(f"error: {line}")
            elif as_json:
                found.setdefault(service.name, []).append(line)
            else:
                output.say(f"{service.name}: {line}")
    if as_json:
        output.print_json({"logs": found, "problems": problems})
    if problems:
        raise typer.Exit(1)


def restart(
    file: File,
    names: Names = None,
    everything: Annotated[bool, typer.Option("--all", help="Every service.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Restart services, a node at a time. A spine is drained first."""
    if bool(names) == everything:
        raise ConfigError("name what to restart, or pass --all")
    with fleet_of(file) as fleet:
        from distcache.deploy import operations

        services = operations.select_services(fleet.layout, names or [])
        operations.restart(fleet, services, output.progress)
    restarted = [service.name for service in services]
    if as_json:
        output.print_json({"restarted": restarted})
    else:
        output.say(f"Restarted {', '.join(restarted)}.")


def bundle(
    file: File,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Default: a new .tar.gz here.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Gather the status, logs and set-up of every machine for support, without keys or passwords."""
    path = out or Path(time.strftime("distcache-bundle-%Y%m%dT%H%M%S.tar.gz"))
    if path.exists():
        raise ConfigError(f"{path} exists; choose another with --out")
    with fleet_of(file) as fleet:
        from distcache.deploy import operations

        missing = operations.bundle(fleet, path)
    if as_json:
        output.print_json({"bundle": str(path), "problems": missing})
    else:
        output.say(f"Bundle: {path}")
    if missing:
        raise UnavailableError("\n".join(["the bundle lacks some logs:", *missing]))
