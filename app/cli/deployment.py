"""What the commands on a deployment share: its file, its machines, and the question before a change."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from distcache.cli.extras import require

if TYPE_CHECKING:
    from distcache.deploy.fleet import Fleet
    from distcache.deploy.layout import Layout


File = Annotated[Path, typer.Argument(help="A topology file that names machines.")]
Yes = Annotated[bool, typer.Option("--yes", help="Do not ask first.")]


def load(file: Path) -> Layout:
    """Return the file's layout, with the addresses and ports that the deployed cluster has."""
    require_extra()
    from distcache.deploy import inspection

    return inspection.current_layout(file)


def require_extra() -> None:
    require("deploy", "ansible_runner", "cryptography", "fabric", "packaging")


def fleet_of(file: Path) -> Fleet:
    layout = load(file)
    from distcache.deploy.fleet import Fleet

    return Fleet(layout)
