"""`distcache switch`."""

from __future__ import annotations

import asyncio
import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from distcache.cli import output
from distcache.cli.lab import DEFAULT_FOLDER, Folder
from distcache.cli.output import JsonFlag

if TYPE_CHECKING:
    from distcache.core.rpc import Network

app = typer.Typer(help="Take spines out of service and back, under load.", no_args_is_help=True)

Name = Annotated[str, typer.Argument(help="A spine's name in the topology.")]
Controllers = Annotated[
    list[str] | None,
    typer.Option(
        "--controller", metavar="HOST:PORT", help="Once for each replica. Default: those of the lab."
    ),
]
Tls = Annotated[
    Path | None,
    typer.Option(
        "--tls", metavar="DIR", help="Speak mutual TLS, with the ca.crt, tls.crt and tls.key there."
    ),
]


@app.command()
def drain(
    name: Name,
    controllers: Controllers = None,
    folder: Folder = DEFAULT_FOLDER,
    tls: Tls = None,
    as_json: JsonFlag = False,
) -> None:
    """Move a spine's keys and traffic to the others. It stays out until it is restored."""
    _set_drained(name, True, controllers, folder, tls, as_json)


@app.command()
def restore(
    name: Name,
    controllers: Controllers = None,
    folder: Folder = DEFAULT_FOLDER,
    tls: Tls = None,
    as_json: JsonFlag = False,
) -> None:
    """Return a drained spine to service, empty."""
    _set_drained(name, False, controllers, folder, tls, as_json)


@app.command()
def status(
    controllers: Controllers = None,
    folder: Folder = DEFAULT_FOLDER,
    tls: Tls = None,
    as_json: JsonFlag = False,
) -> None:
    """Show the spines, and what the controller is concerned about. Fails if there is any."""
    from distcache.control import remote

    _, found = asyncio.run(remote.leader(*_reach(controllers, folder, tls)))
    if as_json:
        output.print_json(dataclasses.asdict(found))
    else:
        output.print_table(
            ("spine", "phase", ""), ((s.name, s.phase, "drained" * s.drained) for s in found.spines)
        )
        output.say("\n".join(["", f"Epoch {found.epoch}", *found.handovers, *found.concerns]))
    if found.concerns:
        raise typer.Exit(1)


def _set_drained(
    name: str, drained: bool, controllers: list[str] | None, folder: Path, tls: Path | None, as_json: bool
) -> None:
    from distcache.control import remote

    asyncio.run(remote.set_drained(*_reach(controllers, folder, tls), name, drained))
    if as_json:
        output.print_json({"switch": name, "drained": drained})
    else:
        output.say(f"{name} is {'out of' if drained else 'in'} service.")


def _reach(
    controllers: list[str] | None, folder: Path, certificates: Path | None
) -> tuple[Network, list[str]]:
    from distcache.core import rpc, tls
    from distcache.lab.record import Record

    network = rpc.Tcp(tls.load(certificates) if certificates else None)
    return network, controllers or Record.running_in(folder).controller_addresses
