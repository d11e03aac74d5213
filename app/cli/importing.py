"""`distcache import`, which copies the keys of an existing Redis into DistCache."""

from __future__ import annotations

import asyncio
import dataclasses
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from distcache.cli import output
from distcache.cli.keys import Service, service_address
from distcache.cli.lab import DEFAULT_FOLDER, Folder
from distcache.cli.output import JsonFlag
from distcache.core.errors import ConfigError, DistCacheError

if TYPE_CHECKING:
    from distcache.clients.importing.progress import KeyCounts

_LINE_SECONDS = 2.0


def _keep_surplus_quiet(context: typer.Context, url: str) -> str:
    """Stop Typer from quoting surplus arguments. After a stray space they are the rest of a password."""
    context.allow_extra_args = True
    return url


def import_(
    context: typer.Context,
    url: Annotated[
        str,
        typer.Argument(
            envvar="DISTCACHE_IMPORT_FROM",
            help="Such as redis://127.0.0.1:6379/0.",
            callback=_keep_surplus_quiet,
        ),
    ],
    service: Service = None,
    folder: Folder = DEFAULT_FOLDER,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace keys that DistCache has.")] = False,
    progress_file: Annotated[
        Path, typer.Option("--progress", metavar="FILE", help="How far it has come.")
    ] = Path(".distcache/import.json"),
    as_json: JsonFlag = False,
) -> None:
    """Copy the string keys of a Redis or Redis Cluster, with their expiry. If interrupted, run it again."""
    if context.args:
        raise ConfigError("import takes one URL; write a space in it as %20")
    from distcache.clients.importing import importer

    due = 0.0

    def show_progress(counts: KeyCounts, total: int) -> None:
        nonlocal due
        if time.monotonic() >= due:
            verb = "Resuming at" if counts.seen and not due else "At"
            output.progress(f"{verb} {counts.seen:,} of about {total:,} keys")
            due = time.monotonic() + _LINE_SECONDS

    report = asyncio.run(
        importer.copy(url, service_address(service, folder), progress_file, overwrite, show_progress)
    )
    done = report.counts
    if as_json:
        output.print_json(
            {
                **dataclasses.asdict(done),
                "other_databases": report.other_databases,
                "warnings": report.warnings,
            }
        )
    else:
        output.say(_summary(done))
    for warning in (*_database_warnings(report.other_databases), *report.warnings):
        output.progress(f"warning: {warning}")
    failures = {"are beyond a limit": done.refused, "could not be read": done.unreadable}
    if failed := [f"{count:,} keys {outcome}" for outcome, count in failures.items() if count]:
        raise DistCacheError("\n".join([f"{' and '.join(failed)}:", *done.reasons]))


def _summary(done: KeyCounts) -> str:
    rare = {
        "that could not be read": done.unreadable,
        "with DistCache's reserved prefix": done.reserved,
        "that expired meanwhile": done.expired,
    }
    return (
        f"Copied {done.copied:,} keys. Left out: {done.kept:,} that DistCache has already, "
        f"{done.other_types:,} that are not strings, {done.refused:,} beyond a limit"
        + "".join(f", {count:,} {outcome}" for outcome, count in rare.items() if count)
        + "."
    )


def _database_warnings(sizes: dict[int, int] | None) -> list[str]:
    if sizes is None:
        return ["other databases may hold keys too; allow INFO or SELECT to find out"]
    return [
        f"database {number} holds keys that were not copied ({size:,}); name it in the URL to import it"
        for number, size in sorted(sizes.items())
    ]
