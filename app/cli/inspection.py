"""`distcache explain` and `distcache drop`: see where a key is cached, and take keys out of the switches."""

from __future__ import annotations

import asyncio
import dataclasses
import os
from typing import Annotated

import typer

from distcache.cli import output
from distcache.cli.cluster import DEFAULT_FOLDER, Controllers, Folder, On, Tls, reach
from distcache.cli.output import JsonFlag
from distcache.core.errors import ConfigError, InvalidRequestError
from distcache.core.protocol import wire
from distcache.core.protocol.keys import key_text

Database = Annotated[int, typer.Option(min=0, max=wire.DATABASES - 1, help="The number that SELECT takes.")]


def explain(
    key: Annotated[str, typer.Argument()],
    database: Database = 0,
    on: On = None,
    controllers: Controllers = None,
    folder: Folder = DEFAULT_FOLDER,
    tls: Tls = None,
    as_json: JsonFlag = False,
) -> None:
    """Say which server owns a key, which switches may and do hold it, and why."""
    from distcache.control import keys, remote

    name, shown = _stored_name(key, database), key_text(os.fsencode(key))
    network, addresses = reach(controllers, folder, tls, on)

    async def ask() -> tuple[keys.Explanation, int]:
        state, _ = await remote.state(network, addresses)
        return await keys.explain(network, state, name), state.topology.layers

    found, layers = asyncio.run(ask())
    if as_json:
        output.print_json({"key": shown, **dataclasses.asdict(found)})
    else:
        value = "no value" if found.value_bytes is None else f"a value of {found.value_bytes:,} bytes"
        if found.ttl_milliseconds is not None:
            value += f" that expires in {found.ttl_milliseconds / 1000:,.1f} s"
        verdict = f"It has {value}, and is {'' if found.cached else 'not '}cached."
        output.say(f"{shown} belongs to {found.server}. {found.problem or verdict}\n")
        rows = ((at.switch, at.layer, "yes" if at.holds else "no", at.reason) for at in found.places)
        output.print_table(("switch", "layer", "holds it", "why"), rows, without=["layer"] * (layers == 2))
    if found.problem:
        raise typer.Exit(1)


def drop(
    names: Annotated[list[str] | None, typer.Argument(metavar="[KEY]...")] = None,
    everything: Annotated[bool, typer.Option("--all", help="Every key.")] = False,
    database: Database = 0,
    on: On = None,
    controllers: Controllers = None,
    folder: Folder = DEFAULT_FOLDER,
    tls: Tls = None,
    as_json: JsonFlag = False,
) -> None:
    """Take keys out of the switches, as after a write behind the shims' backs. The stores keep them."""
    from distcache.control import keys, remote

    if bool(names) == everything:
        raise ConfigError("name the keys to drop, or pass --all")
    chosen = [_stored_name(name, database) for name in names] if names else None
    network, addresses = reach(controllers, folder, tls, on)

    async def ask() -> int:
        return await keys.drop(network, (await remote.state(network, addresses))[0], chosen)

    copies = asyncio.run(ask())
    output.print_json({"copies": copies}) if as_json else output.say(f"Dropped {copies:,} copies.")


def _stored_name(key: str, database: int) -> bytes:
    if error := wire.validation_error(name := wire.database_prefix(database) + os.fsencode(key), b""):
        raise InvalidRequestError(error)
    return name
