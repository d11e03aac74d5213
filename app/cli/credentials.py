"""`distcache credentials`, which lets a proxy on an application's machine join a cluster with tunnels."""

from __future__ import annotations

import shlex
from pathlib import Path
from typing import Annotated

import typer

from distcache.cli import output
from distcache.cli.deployment import File, load
from distcache.cli.output import JsonFlag


def credentials(
    file: File,
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder to write, or to renew.")],
    as_json: JsonFlag = False,
) -> None:
    """Write the certificate and the key that a proxy needs to join a deployed cluster with tunnels."""
    layout = load(file)
    from distcache.deploy import proxy_credentials

    command = proxy_credentials.write(layout, folder)
    if as_json:
        output.print_json(
            {"folder": str(folder), "controllers": layout.controller_addresses, "command": command}
        )
    else:
        output.say(f"Copy {folder} to the application's machine, keep it private, and run there:")
        output.say(f"  {shlex.join(command)}")
