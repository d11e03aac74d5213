"""`distcache get`, `set` and `del`, and the `--service` option that other commands share."""

from __future__ import annotations

import base64
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from distcache import Client
from distcache.cli import output
from distcache.cli.lab import DEFAULT_FOLDER, Folder
from distcache.cli.output import JsonFlag
from distcache.core.protocol.wire import SERVICE_PORT

if TYPE_CHECKING:
    from distcache.lab.record import LabRecord

Key = Annotated[str, typer.Argument()]
Service = Annotated[
    str | None,
    typer.Option(
        envvar="DISTCACHE_SERVICE",
        metavar="HOST:PORT",
        help="Default: that of the lab in --dir, or 127.0.0.1:7890 where there has been none.",
    ),
]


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


def _client(service: str | None, folder: Path) -> Client:
    return Client(service_address(service, folder))
