"""The options by which a command finds a running cluster's controllers."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from distcache.core.address import Address

if TYPE_CHECKING:
    from distcache.core.runtime.tcp import Tcp

Controllers = Annotated[
    list[str] | None,
    typer.Option(
        "--controller",
        "--controllers",
        envvar="DISTCACHE_CONTROLLERS",
        metavar="HOST:PORT,...",
        help="Every replica. May be repeated. Default: those of the lab.",
    ),
]
Tls = Annotated[
    Path | None,
    typer.Option(
        "--tls",
        envvar="DISTCACHE_TLS",
        metavar="DIR",
        help="Speak mutual TLS, with the ca.crt, tls.crt and tls.key there.",
    ),
]
On = Annotated[Path | None, typer.Option("--on", metavar="FILE", help="The topology of a deployed cluster.")]


def reach(
    controllers: list[str] | None, folder: Path, certificates: Path | None, on: Path | None
) -> tuple[Tcp, list[str]]:
    """Return the network and the controllers' addresses: from --on, or else --controller, or else the lab."""
    from distcache.core.runtime import tls
    from distcache.core.runtime.tcp import Tcp
    from distcache.lab.record import LabRecord

    if on is not None:
        from distcache.deploy import arrangement, layout

        deployed = arrangement.load(on)
        controllers, certificates = (
            deployed.controller_addresses,
            certificates or deployed.secrets / layout.OPERATOR,
        )
    network = Tcp(tls.load(certificates) if certificates else None)
    listed = [str(one) for given in controllers or () for one in Address.parse_list(given)]
    return network, listed or LabRecord.running_in(folder).controller_addresses
