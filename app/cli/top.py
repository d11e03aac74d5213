"""`distcache top`: a live view of a cluster's loads and hot keys."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator
from contextlib import suppress
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated, Any

import typer
from rich.columns import Columns
from rich.console import Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from distcache.cli import output
from distcache.cli.cluster import DEFAULT_FOLDER, Controllers, Folder, On, Tls, reach
from distcache.cli.output import JsonFlag
from distcache.core.errors import DistCacheError
from distcache.core.protocol.keys import key_text

if TYPE_CHECKING:
    from distcache.core.runtime.rpc import Network

Frame = dict[str, Any]

_BAR_COLUMNS = 8
_KEY_COLUMNS = 36
_CONCERNS = 3


def top(
    on: On = None,
    controllers: Controllers = None,
    folder: Folder = DEFAULT_FOLDER,
    tls: Tls = None,
    interval: Annotated[float, typer.Option(min=0.1, max=3600, help="Seconds between readings.")] = 1.0,
    keys: Annotated[int, typer.Option(min=0, max=100, help="How many hot keys.")] = 5,
    once: Annotated[bool, typer.Option("--once", help="One reading, as anywhere but on a terminal.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Show the loads of switches and servers, the hit ratio, the hottest keys, and what is unhealthy."""
    frames = _frames(*reach(controllers, folder, tls, on), interval, keys)

    async def watch() -> None:
        first = await anext(frames)
        with Live(_screen(first, live=True), console=output.stdout, screen=True, auto_refresh=False) as live:
            async for frame in frames:
                live.update(_screen(frame, live=True), refresh=True)

    async def first() -> Frame:
        return await anext(frames)

    if output.stdout.is_terminal and not (once or as_json):
        with suppress(KeyboardInterrupt):
            asyncio.run(watch())
        return
    frame = asyncio.run(first())
    output.print_json(frame) if as_json else output.stdout.print(_screen(frame, live=False))


async def _frames(network: Network, addresses: list[str], interval: float, keys: int) -> AsyncIterator[Frame]:
    from distcache.control import overview, remote

    state, status = await remote.state(network, addresses)
    before = await overview.sample(network, state)
    while True:
        await asyncio.sleep(interval)
        after = await overview.sample(network, state)
        try:
            state, status = await remote.state(network, addresses, state)
            concerns = status.concerns + status.migrations
        except DistCacheError as error:
            concerns = [str(error)]
        hot_keys = [
            {**asdict(hot), "key": None if hot.key is None else key_text(hot.key), "digest": hot.digest.hex()}
            for hot in await overview.hot_keys(network, state, keys)
        ]
        loads, settings = (
            overview.compare(state, before, after),
            {**status.settings, "in_force": status.in_force},
        )
        yield {**asdict(loads), "hot_keys": hot_keys, "concerns": concerns, **settings}
        before = after


def _screen(frame: Frame, live: bool) -> Group:
    skews = ", ".join(
        f"{name.replace('_', ' ')} {_shown(skew, '.2f')}" for name, skew in frame["imbalance"].items()
    )
    head = f"Hit ratio {_shown(frame['hit_ratio'], '.0%')}   Busiest over mean: {skews}"
    concerns = frame["concerns"]
    if live and len(concerns) > _CONCERNS:
        concerns = [*concerns[: _CONCERNS - 1], f"and {len(concerns) - _CONCERNS + 1} more: see --once"]
    health = [
        Text(output.printable(concern), "red", no_wrap=live, overflow="ellipsis") for concern in concerns
    ]
    hot = output.table("hot key", "reads/s", "server", "cached in")
    for key in frame["hot_keys"]:
        name = key["key"] or f"(digest {key['digest'][:16]})"
        name = name if len(name) <= _KEY_COLUMNS else name[: _KEY_COLUMNS - 3] + "..."
        hot.add_row(name, f"{key['reads']:,}", key["server"], ", ".join(key["switches"]))
    taken = len(frame["hot_keys"]) + (len(health) or 1) + (len(head) > output.stdout.width) + 9
    rows = max(1, output.stdout.height - taken) if live else None
    loads = [
        _loads(frame["switches"], "switch", "keys", rows),
        _loads(frame["servers"], "server", "writes", rows),
    ]
    return Group(
        Text(output.printable(frame["in_force"])),
        Text(head, "bold"),
        *(health or [Text("Healthy", "green")]),
        "",
        hot,
        "",
        Columns(loads, (0, 3)),
    )


def _loads(loads: list[Frame], kind: str, extra: str, rows: int | None) -> Table:
    """Return a table of the loads, or of the highest ones if not all fit in `rows`."""
    layer = ["layer"] * any(load["layer"] == 3 for load in loads)
    table, most = (
        output.table(kind, *layer, "requests/s", extra),
        max(load["requests"] or 0 for load in loads),
    )
    if rows is not None and len(loads) > rows:
        table.caption = f"the busiest of {len(loads)}"
        loads = sorted(loads, key=lambda load: -(load["requests"] or 0))[:rows]
    for load in loads:
        bar = output.bar((load["requests"] or 0) / (most or 1), _BAR_COLUMNS).ljust(_BAR_COLUMNS)
        rate = Text.assemble((bar, "cyan"), _shown(load["requests"], ",.0f").rjust(len(f"{most:,.0f}") + 1))
        table.add_row(load["name"], *(str(load[name]) for name in layer), rate, _shown(load[extra], ",.0f"))
    return table


def _shown(number: float | None, form: str) -> str:
    return "-" if number is None else format(number, form)
