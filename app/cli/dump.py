"""`distcache switch dump`: show a switch's ports, tables, registers and counters, through its agent."""

from __future__ import annotations

import asyncio
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from distcache.cli import output
from distcache.cli.cluster import DEFAULT_FOLDER, Controllers, Folder, On, Tls, reach
from distcache.cli.output import JsonFlag
from distcache.core.errors import ConfigError

if TYPE_CHECKING:
    from distcache.core.runtime.rpc import Network
    from distcache.core.topology import Topology

FORMAT_VERSION = 1
_LIMIT = 20
_CELLS = range(1024)


def dump(
    name: Annotated[str, typer.Argument(help="A switch's name in the topology.")],
    patterns: Annotated[
        list[str] | None,
        typer.Argument(metavar="[TABLE]...", help="Parts of names, such as cache or routing.routes."),
    ] = None,
    only_names: Annotated[bool, typer.Option("--list", help="Only list the tables.")] = False,
    limit: Annotated[
        int | None, typer.Option(min=1, help=f"The most entries of each table. Default: {_LIMIT}.")
    ] = None,
    cells: Annotated[
        str | None,
        typer.Option(
            metavar="FIRST[-LAST]", help=f"The cells to read of each array. Default: 0-{_CELLS[-1]}."
        ),
    ] = None,
    everything: Annotated[bool, typer.Option("--all", help="Lift the defaults of those two.")] = False,
    zeros: Annotated[bool, typer.Option("--zeros", help="Also show the cells that are zero.")] = False,
    values: Annotated[
        bool, typer.Option("--values", help="Also show the registers of users' values.")
    ] = False,
    on: On = None,
    controllers: Controllers = None,
    folder: Folder = DEFAULT_FOLDER,
    tls: Tls = None,
    as_json: JsonFlag = False,
) -> None:
    """Show a switch's ports, tables, registers and counters, as its agent reads them."""
    from distcache.cli import dump_screen, p4_text
    from distcache.control import dump as dumping
    from distcache.core.protocol.services import AGENT
    from distcache.core.runtime import rpc

    indexes = _parse_cells(cells) if cells is not None else range(2**31) if everything else _CELLS
    bounds = dumping.Bounds(limit or (None if everything else _LIMIT), indexes, zeros)
    network, addresses = reach(controllers, folder, tls, on)

    async def ask() -> list[dumping.TableDump]:
        address = dumping.agent_of(await _topology(network, addresses, controllers, folder, on), name)
        with rpc.Connection(network, AGENT, address) as connection:
            # A frozen agent would otherwise be noticed only after the time that a whole table may take.
            await connection.stub().health()
            agent = connection.stub(dumping.TIMEOUT)
            tables = await dumping.tables_of(agent, name)
            if only_names:
                listed = dumping.select(tables, patterns) if patterns else tables
                dump_screen.show_names(listed, as_json)
                raise typer.Exit
            chosen = [
                t
                for t in dumping.select(tables, patterns or [])
                if values or not p4_text.holds_values(t.name)
            ]
            if not chosen:
                raise ConfigError("those tables hold users' values; pass --values to see them")
            dumps = []
            for table in chosen:
                if everything and len(chosen) > 1:
                    output.progress(f"Reading {table.name}")
                dumps.append(await dumping.fetch(agent, table, bounds))
            return dumps

    found = asyncio.run(ask())
    if as_json:
        tables = [vars(table) for table in found]
        output.print_json({"version": FORMAT_VERSION, "switch": name, "tables": tables})
    else:
        dump_screen.show(found)
    if any(table.problem for table in found):
        raise typer.Exit(1)


async def _topology(
    network: Network, addresses: list[str], controllers: list[str] | None, folder: Path, on: Path | None
) -> Topology:
    """Return the topology with its agents' addresses. Only --controller needs a controller that leads."""
    from distcache.control import remote
    from distcache.deploy import arrangement
    from distcache.lab.record import LabRecord

    if on is not None:
        return arrangement.load(on).topology
    if controllers:
        return (await remote.state(network, addresses))[0].topology
    return LabRecord.running_in(folder).placed()


def _parse_cells(text: str) -> range:
    match = re.fullmatch(r"([0-9]{1,9})(?:-([0-9]{1,9}))?", text)
    if not match or not (cells := range(int(match[1]), int(match[2] or match[1]) + 1)):
        raise ConfigError(f"--cells is {text!r}; give an index, or a first and a last as in 0-99")
    return cells
