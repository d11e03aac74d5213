"""`distcache wheels`, which fills a folder from which a deployment needs no package index."""

from __future__ import annotations

import dataclasses
import platform
from pathlib import Path
from typing import Annotated

import typer

from distcache.cli import output
from distcache.cli.deployment import fleet_of
from distcache.cli.extras import require
from distcache.cli.output import JsonFlag
from distcache.core.errors import ConfigError

# Wheels for it run on every later glibc too.
DEFAULT_GLIBC = "2.28"


def wheels(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder to fill, or to add to.")],
    for_file: Annotated[
        Path | None,
        typer.Option("--for", metavar="FILE", help="Ask this topology's machines what they need."),
    ] = None,
    python: Annotated[
        list[str] | None,
        typer.Option(metavar="VERSION", help="The machines' Python; may be repeated. Default: this one's."),
    ] = None,
    arch: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="What `uname -m` prints there; may be repeated. Default: x86_64."),
    ] = None,
    libc: Annotated[
        str | None,
        typer.Option(metavar="VERSION", help=f"Their oldest glibc, or musl. Default: {DEFAULT_GLIBC}."),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Download all that the machines need into a folder, for `deploy.wheels`."""
    if for_file and (python or arch or libc):
        raise ConfigError("--for asks the machines, so it takes no --python, --arch or --libc")
    require("deploy", "fabric", "packaging")
    from distcache.deploy import wheel_folder
    from distcache.deploy.wheels import TargetPython

    if for_file:
        with fleet_of(for_file) as fleet:
            targets = wheel_folder.targets_of(fleet)
    else:
        targets = [
            TargetPython.parse(version, architecture, libc or DEFAULT_GLIBC)
            for version in python or [".".join(platform.python_version_tuple()[:2])]
            for architecture in arch or ["x86_64"]
        ]
    results = []
    for target in dict.fromkeys(targets):
        output.progress(f"Gathering the wheels for {target}")
        results.append(wheel_folder.fill(folder, target))
    if as_json:
        filled = [dataclasses.asdict(result) for result in results]
        output.print_json({"folder": str(folder.absolute()), "targets": filled})
        return
    rows = ((result.target, len(result.wheels), f"{result.bytes / (1 << 20):.0f}") for result in results)
    output.print_table(("for", "wheels", "MiB"), rows)
    warnings = [f"warning: {warning}" for result in results for warning in result.warnings]
    output.say("\n".join(["", *warnings, f"Name {folder.absolute()} as `deploy.wheels` in the topology."]))
