"""Prints for all commands: results on stdout, progress on stderr, and users' text never read as markup."""

from __future__ import annotations

import json
import sys
from collections.abc import Iterable, Sequence
from typing import Annotated, Any

import typer
from rich import box
from rich.console import Console
from rich.table import Column, Table

from distcache.core.errors import ConfigError
from distcache.core.text import printable as printable

JsonFlag = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]

stdout = Console(markup=False, emoji=False, highlight=False)
stderr = Console(markup=False, emoji=False, highlight=False, stderr=True)


def say(text: str = "") -> None:
    """Print a line of the result on stdout."""
    stdout.print(printable(text), soft_wrap=True)


def progress(text: str) -> None:
    """Print a line on stderr."""
    stderr.print(printable(text), soft_wrap=True)


def confirm(warning: str) -> None:
    """Show the warning, and raise unless the user agrees at a terminal."""
    progress(warning)
    if not sys.stdin.isatty():
        raise ConfigError("there is no terminal to ask at; pass --yes to go on")
    if not typer.confirm("Go on?", err=True):
        raise ConfigError("nothing was done")


def print_json(result: Any) -> None:
    print(json.dumps(result, indent=2))


def bar(share: float, columns: int) -> str:
    return ("#" if stdout.options.ascii_only else "\N{BLACK SQUARE}") * round(columns * share)


def table(*columns: str) -> Table:
    headers = (Column(column, overflow="fold") for column in columns)
    return Table(*headers, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)


def print_table(
    columns: Sequence[str], rows: Iterable[Iterable[object]], without: Sequence[str] = ()
) -> None:
    """Print the rows, but for the columns that `without` names."""
    hidden = {columns.index(name) for name in without}
    filled = table(*(name for name in columns if name not in without))
    for row in rows:
        filled.add_row(*(printable(str(cell)) for place, cell in enumerate(row) if place not in hidden))
    stdout.print(filled)
