"""`distcache switch`: drain and restore spines, show their status, and dump any switch."""

from __future__ import annotations

import asyncio
import dataclasses
from typing import TYPE_CHECKING, Annotated

import typer

from distcache.cli import dump, output
from distcache.cli.cluster import DEFAULT_FOLDER, Controllers, Folder, On, Tls, reach
from distcache.cli.output import JsonFlag

if TYPE_CHECKING:
    from distcache.core.runtime.rpc import Network

app = typer.Typer(
    help="Take spines out of service and back, under load, and look inside switches.", no_args_is_help=True
)
app.command()(dump.dump)

Name = Annotated[str, typer.Argument(help="A spine's name in the topology.")]


@app.command()
def drain(
    name: Name,
    on: On = None,
    controllers: Controllers = None,
    folder: Folder = DEFAULT_FOLDER,
    tls: Tls = None,
    as_json: JsonFlag = False,
) -> None:
    """Move a spine's keys and traffic to the others. It stays out until it is restored."""
    _set_drained(name, True, reach(controllers, folder, tls, on), as_json)


@app.command()
def restore(
    name: Name,
    on: On = None,
    controllers: Controllers = None,
    folder: Folder = DEFAULT_FOLDER,
    tls: Tls = None,
    as_json: JsonFlag = False,
) -> None:
    """Return a drained spine to service, empty."""
    _set_drained(name, False, reach(controllers, folder, tls, on), as_json)


@app.command()
def status(
    on: On = None,
    controllers: Controllers = None,
    folder: Folder = DEFAULT_FOLDER,
    tls: Tls = None,
    as_json: JsonFlag = False,
) -> None:
    """Show the spines, and what the controller is concerned about. Fails if there is any."""
    from distcache.control import remote

    _, found = asyncio.run(remote.leader(*reach(controllers, folder, tls, on)))
    if as_json:
        output.print_json(
            {
                "leader": found.leader,
                "epoch": found.epoch,
                "spines": [dataclasses.asdict(spine) for spine in found.spines],
                "concerns": found.concerns,
                "handovers": found.migrations,
                "advisories": found.advisories,
                "leases": found.leases,
                **found.settings,
            }
        )
    else:
        output.print_table(
            ("spine", "layer", "phase", ""),
            ((s.name, s.layer, s.phase, "drained" * s.drained) for s in found.spines),
            without=["layer"] * all(spine.layer == 2 for spine in found.spines),
        )
        output.say(
            "\n".join(
                [
                    "",
                    *filter(None, [found.in_force]),
                    f"Epoch {found.epoch}"
                    + f", client leaves with a lease: {found.leases}" * bool(found.leases),
                    *found.migrations,
                    *found.concerns,
                ]
            )
        )
    if found.concerns:
        raise typer.Exit(1)


def _set_drained(name: str, drained: bool, cluster: tuple[Network, list[str]], as_json: bool) -> None:
    from distcache.control import remote

    asyncio.run(remote.set_drained(*cluster, name, drained))
    if as_json:
        output.print_json({"switch": name, "drained": drained})
    else:
        output.say(f"{name} is {'out of' if drained else 'in'} service.")
