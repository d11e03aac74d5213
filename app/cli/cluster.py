"""The options by which a command finds a running cluster: its service, its controllers or its lab."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from distcache.core.address import Address
from distcache.core.protocol.wire import SERVICE_PORT

if TYPE_CHECKING:
    from distcache.core.runtime.tcp import Tcp
    from distcache.lab.record import LabRecord

DEFAULT_FOLDER = Path(".distcache/lab")
Folder = Annotated[
    Path, typer.Option("--dir", envvar="DISTCACHE_LAB", metavar="DIR", help="The lab's state, data and logs.")
]
Service = Annotated[
    str | None,
    typer.Option(
        envvar="DISTCACHE_SERVICE",
        metavar="HOST:PORT",
        help="Default: that of the lab in --dir, or 127.0.0.1:7890 where there has been none.",
    ),
]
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


def service_address(service: str | None, folder: Path) -> str:
    """Return the address that was given, or else that of the lab in `folder`, or else the default."""
    return find_service(service, folder)[0]


def find_service(service: str | None, folder: Path) -> tuple[str, LabRecord | None]:
    """Return what `service_address` does, and the lab if the address is a lab's."""
    if service is not None:
        return service, None
    if folder == DEFAULT_FOLDER and not folder.exists():
        return f"127.0.0.1:{SERVICE_PORT}", None
    from distcache.lab.record import LabRecord

    lab = LabRecord.running_in(folder)
    return str(lab.service), lab
