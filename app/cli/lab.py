"""`distcache lab`: start, inspect and stop a cluster on this machine."""

from __future__ import annotations

import shlex
from enum import Enum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from distcache.cli import output
from distcache.cli.cluster import DEFAULT_FOLDER, Folder
from distcache.cli.output import JsonFlag
from distcache.core.errors import UnavailableError

if TYPE_CHECKING:
    from distcache.lab.record import LabRecord

app = typer.Typer(help="Run a cluster on this machine, on software switches.", no_args_is_help=True)


class DriverName(str, Enum):
    """The choices of --driver."""

    GRPC = "grpc"
    SDE = "sde"


class StoreName(str, Enum):
    """The choices of --store."""

    REDIS = "redis"
    MEMCACHED = "memcached"


@app.command()
def up(
    file: Annotated[
        Path | None, typer.Argument(help="A topology. Default: 4 spines, 4 racks of 4 servers.")
    ] = None,
    folder: Folder = DEFAULT_FOLDER,
    port: Annotated[
        int | None,
        typer.Option(min=0, max=65535, help="The service's port; 0 for any. Default: 7890 if free."),
    ] = None,
    driver: Annotated[
        DriverName | None, typer.Option(help="The agents' BF Runtime client: ours or the SDE's.")
    ] = None,
    netns: Annotated[
        bool, typer.Option("--netns", help="Put the hosts in network namespaces (needs root).")
    ] = False,
    controllers: Annotated[
        int | None, typer.Option(min=1, max=9, help="More than one needs etcd. Default: 1.")
    ] = None,
    store: Annotated[
        StoreName | None, typer.Option(help="For the servers with no `store`. Default: redis.")
    ] = None,
    give_up: Annotated[
        list[str] | None,
        typer.Option(
            metavar="SERVER", help="Lose this server's keys: FILE lacks it, or its new store is empty."
        ),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Start the lab. In a running one, repair what has failed, and add and remove what FILE says."""
    from distcache.lab import launcher, planning

    options = planning.LabOptions(
        file,
        port,
        driver.value if driver else None,
        netns or None,
        controllers,
        store.value if store else None,
        tuple(give_up or ()),
    )
    _report(launcher.up(folder, options, output.progress), as_json)
    if not as_json:
        where = "" if folder == DEFAULT_FOLDER else f" --dir {shlex.quote(str(folder))}"
        output.say(f"Try: distcache set greeting hello{where} && distcache get greeting{where}")


@app.command()
def status(folder: Folder = DEFAULT_FOLDER, as_json: JsonFlag = False) -> None:
    """List the nodes. Fails unless all are up."""
    from distcache.lab.record import LabRecord

    if not _report(LabRecord.running_in(folder), as_json):
        raise UnavailableError("the lab is not healthy; `distcache lab up` restarts what has died")


@app.command()
def down(
    folder: Folder = DEFAULT_FOLDER,
    wipe: Annotated[bool, typer.Option("--wipe", help="Delete the stored keys too.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Stop the lab. Its keys are there again after the next `up`."""
    from distcache.lab import launcher

    stopped = launcher.down(folder, wipe)
    if as_json:
        output.print_json({"stopped": stopped})
    else:
        output.say(f"Stopped {stopped} processes." if stopped else f"No lab is running in {folder}.")


def _report(lab: LabRecord, as_json: bool) -> bool:
    """Print the lab's status, and return whether it is healthy."""
    from distcache.lab import status

    report = status.report(lab)
    if as_json:
        output.print_json(report)
    else:
        columns = ("name", "role", "pid", "address", "state")
        output.print_table(columns, ([node[column] or "" for column in columns] for node in report["nodes"]))
        if lab.namespaces:
            output.say()
            output.print_table(("host", "address", "namespace"), (host.values() for host in report["hosts"]))
        remarks = [
            *filter(None, [report["in_force"]]),
            *(f"{name} uses the store {url}" for name, url in report["existing_stores"].items()),
            *(f"{name} is drained" for name in report["drained"]),
            *(f"{name} is leaving" for name in report["leaving"]),
            *report["handovers"],
            *report["concerns"],
        ]
        output.say("\n".join(["", *remarks, f"Service: {report['service']}"]))
    return bool(report["healthy"])
