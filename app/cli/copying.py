"""`distcache import` and `distcache export`, which copy keys from a Redis into DistCache and back."""

from __future__ import annotations

import asyncio
import dataclasses
import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from distcache.cli import output
from distcache.cli.cluster import DEFAULT_FOLDER, Folder, Service, service_address
from distcache.cli.long_runs import ProgressLines
from distcache.cli.output import JsonFlag
from distcache.core.errors import ConfigError, DistCacheError
from distcache.core.protocol import wire

if TYPE_CHECKING:
    from distcache.clients.copying.progress import KeyCounts, Report

# Typer would quote a word that it does not know. After a stray space, that is the rest of a password.
QUIET = {"allow_extra_args": True, "ignore_unknown_options": True}
_SCHEME = r"(?i:rediss?|unix)://"
_LAST_DATABASE = wire.DATABASES - 1

Progress = Annotated[Path, typer.Option("--progress", metavar="FILE", help="How far it has come.")]


def import_(
    context: typer.Context,
    url: Annotated[
        str,
        typer.Argument(
            metavar="URL...",
            envvar="DISTCACHE_IMPORT_FROM",
            help="Such as redis://127.0.0.1:6379/0. One for each shard, or any member of a cluster.",
        ),
    ],
    service: Service = None,
    folder: Folder = DEFAULT_FOLDER,
    database: Annotated[
        int, typer.Option(min=0, max=_LAST_DATABASE, metavar="N", help="The database of DistCache to fill.")
    ] = 0,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace keys that DistCache has.")] = False,
    progress_file: Progress = Path(".distcache/import.json"),
    as_json: JsonFlag = False,
) -> None:
    """Copy the keys of a Redis or Redis Cluster into DistCache. If interrupted, run it again."""
    _refuse_unknown_options(context, url)
    if not all(re.match(_SCHEME, word) for word in context.args):
        raise ConfigError("a word after the first URL is no URL; write a space in a URL as %20")
    from distcache.clients.copying import importer, scans

    urls = [*_urls_in(url), *context.args]
    options = scans.Options(service_address(service, folder), progress_file, overwrite, database, _reporter())
    report = asyncio.run(importer.copy(urls, options))
    _show(report, as_json, "DistCache", "import it with {0} in the URL and --database {0}")
    raise_if_left_behind(report.counts, None)


def export(
    context: typer.Context,
    url: Annotated[
        str,
        typer.Argument(
            envvar="DISTCACHE_EXPORT_TO", help="Such as redis://127.0.0.1:6379, or any member of a cluster."
        ),
    ],
    service: Service = None,
    folder: Folder = DEFAULT_FOLDER,
    database: Annotated[
        int | None,
        typer.Option(
            min=0,
            max=_LAST_DATABASE,
            metavar="N",
            help="Copy only this database of DistCache. Default: each to the one of the same number.",
        ),
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace keys that the Redis has.")] = False,
    progress_file: Progress = Path(".distcache/export.json"),
    as_json: JsonFlag = False,
) -> None:
    """Copy the keys of DistCache to a Redis or Redis Cluster. If interrupted, run it again."""
    _refuse_unknown_options(context, url)
    if context.args or len(_urls_in(url)) > 1:
        raise ConfigError("export takes one URL; write a space in it as %20")
    from distcache.clients.copying import exporter, scans

    options = scans.Options(service_address(service, folder), progress_file, overwrite, database, _reporter())
    report = asyncio.run(exporter.copy(url, options))
    _show(report, as_json, "the Redis", "export it with --database {0}")
    raise_if_left_behind(report.counts, "the Redis")


def _urls_in(text: str) -> list[str]:
    """Split the URLs of an environment variable. Other spaces stay, since they may be in a password."""
    return re.split(rf"\s+(?={_SCHEME})", text.lstrip())


def _refuse_unknown_options(context: typer.Context, url: str) -> None:
    if any(word.startswith("-") for word in (url, *context.args)):
        context.fail("No such option. It is not shown, since it may be a part of a password.")


def _reporter() -> Callable[[KeyCounts, int], None]:
    """Return a function that prints the progress now and then."""
    lines = ProgressLines()

    def show(counts: KeyCounts, total: int) -> None:
        verb = "Resuming at" if counts.seen and not lines.due else "At"
        lines.show(f"{verb} {counts.seen:,} of about {total:,} keys")

    return show


def _show(report: Report, as_json: bool, target: str, remedy: str) -> None:
    """Print the result and the warnings. `remedy` says how to copy another database, given its number."""
    others = report.other_databases
    if as_json:
        counts = dataclasses.asdict(report.counts)
        output.print_json({**counts, "other_databases": others, "warnings": report.warnings})
    else:
        output.say(f"Copied {summary(report.counts, target)}")
    if others is None:
        output.progress("warning: other databases may hold keys too; allow INFO or SELECT to find out")
    for number, size in sorted((others or {}).items()):
        how = remedy.format(number) if number <= _LAST_DATABASE else "name it in the URL, and see --database"
        output.progress(f"warning: database {number} holds keys that were not copied ({size:,}); {how}")
    for warning in report.warnings:
        output.progress(f"warning: {warning}")


def summary(done: KeyCounts, target: str) -> str:
    """Return how many keys were copied and left out, as text that follows a verb."""
    reasons = {
        f"that {target} has already": done.kept,
        f"of a type that {target} does not take": done.other_types,
        "refused or beyond a limit": done.refused,
        "that could not be read": done.unreadable,
        "with DistCache's reserved prefix": done.reserved,
        "that expired meanwhile": done.expired,
    }
    left_out = ", ".join(f"{count:,} {reason}" for reason, count in reasons.items() if count)
    return f"{done.copied:,} keys. Left out: {left_out or 'none'}."


def raise_if_left_behind(done: KeyCounts, target: str | None) -> None:
    """Raise if keys could not be copied. With a `target`, those of a type that it lacks count too."""
    failures = {
        "are refused or beyond a limit": done.refused,
        "could not be read": done.unreadable,
        f"have a type that {target} does not take": done.other_types if target else 0,
    }
    if failed := [f"{count:,} keys {outcome}" for outcome, count in failures.items() if count]:
        raise DistCacheError("\n".join([f"{' and '.join(failed)}:", *done.reasons]))
