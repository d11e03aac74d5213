"""`distcache get`, `set` and `del`."""

from __future__ import annotations

import base64
import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from distcache import Client
from distcache.cli import output
from distcache.cli.cluster import DEFAULT_FOLDER, Folder, Service, service_address
from distcache.cli.output import JsonFlag

Key = Annotated[str, typer.Argument()]


def get(
    key: Key, service: Service = None, folder: Folder = DEFAULT_FOLDER, as_json: JsonFlag = False
) -> None:
    """Print a key's value. Fails if it has none."""
    with _client(service, folder) as client:
        value = client.get(os.fsencode(key))
    if as_json:
        output.print_json(
            {
                "found": value is not None,
                "value": None if value is None else value.decode(errors="replace"),
                "base64": None if value is None else base64.b64encode(value).decode(),
            }
        )
    elif value is None:
        output.progress(f"{key} has no value")
    elif sys.stdout.isatty():
        output.say(value.decode(errors="backslashreplace"))
    else:
        sys.stdout.buffer.write(value + b"\n")
    if value is None:
        raise typer.Exit(1)


def set_(
    key: Key,
    value: Annotated[str, typer.Argument()],
    service: Service = None,
    folder: Folder = DEFAULT_FOLDER,
    as_json: JsonFlag = False,
) -> None:
    """Store a value."""
    with _client(service, folder) as client:
        client.set(os.fsencode(key), os.fsencode(value))
    output.print_json({"stored": True}) if as_json else output.say("OK")


def delete(
    key: Key, service: Service = None, folder: Folder = DEFAULT_FOLDER, as_json: JsonFlag = False
) -> None:
    """Delete a key. Prints 1 if it had a value, and 0 if not."""
    with _client(service, folder) as client:
        deleted = client.delete(os.fsencode(key))
    output.print_json({"deleted": deleted}) if as_json else output.say(str(int(deleted)))


def _client(service: str | None, folder: Path) -> Client:
    return Client(service_address(service, folder))
