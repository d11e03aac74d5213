"""`distcache import`."""

from __future__ import annotations

import asyncio
import dataclasses
import time
from pathlib import Path
from typing import Annotated

import typer

from distcache.cli import output
from distcache.cli.keys import Service, service_address
from distcache.cli.lab import DEFAULT_FOLDER, Folder
from distcache.cli.output import JsonFlag
from distcache.core.errors import DistCacheError

_LINE_SECONDS = 2.0


def import_(
    url: Annotated[
        str, typer.Argument(envvar="DISTCACHE_IMPORT_FROM", help="Such as redis://127.0.0.1:6379/0.")
    ],
    service: Service = None,
    folder: Folder = DEFAULT_FOLDER,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace keys that DistCache has.")] = False,
    record: Annotated[Path, typer.Option("--progress", metavar="FILE", help="How far it has come.")] = Path(
        ".distcache/import.json"
    ),
    as_json: JsonFlag = False,
) -> None:
    """Copy the string keys of a Redis, with their expiry. After an interruption, run it again."""
    from distcache.clients import importing

    due = 0.0

    def tell(progress: importing.Progress, total: int) -> None:
        nonlocal due
        if time.monotonic() >= due:
            verb = "Resuming at" if progress.seen and not due else "At"
            output.progress(f"{verb} {progress.seen:,} of about {total:,} keys")
            due = time.monotonic() + _LINE_SECONDS

    done = asyncio.run(importing.copy(url, service_address(service, folder), record, overwrite, tell))
    if as_json:
        output.print_json({k: v for k, v in dataclasses.asdict(done).items() if k not in ("job", "cursor")})
    else:
        output.say(
            f"Copied {done.copied:,} keys. Left out: {done.kept:,} that DistCache has already, "
            f"{done.other_types:,} that are not strings, {done.refused:,} beyond a limit."
        )
    if done.refused:
        raise DistCacheError("\n".join([f"{done.refused:,} keys are beyond a limit:", *done.reasons]))
