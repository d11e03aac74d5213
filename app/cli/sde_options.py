"""The options that name a chip or an SDE, which `p4`, `model` and `doctor` share."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from distcache.tofino.sde.layout import TARGETS

Target = Annotated[str, typer.Option(metavar="|".join(TARGETS), help="The chip.")]
SdeOption = Annotated[Path | None, typer.Option(metavar="DIR", envvar="SDE", help="Where run_switchd.sh is.")]
InstallOption = Annotated[
    Path | None, typer.Option(metavar="DIR", envvar="SDE_INSTALL", help="By default, the SDE's install/.")
]
