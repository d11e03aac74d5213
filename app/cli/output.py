"""Prints for all commands: results on stdout, progress on stderr, and users' text never read as markup.

Rich is slow to import, so its consoles `stdout` and `stderr` are made on first use.
"""

from __future__ import annotations

import json
import sys
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Annotated, Any

import typer

from distcache.core.errors import ConfigError
from distcache.core.text import printable as printable

JsonFlag = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]

_consoles: dict[str, Console] = {}

if TYPE_CHECKING:
    from rich.console import Console
    from rich.table import Table

    stdout: Console
    stderr: Console
else:

    def __getattr__(name):
        if name not in ("stdout", "stderr"):
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return _console(name)


def _console(stream: str) -> Console:
    from rich.console import Console

    if stream not in _consoles:
        _consoles[stream] = Console(markup=False, emoji=False, highlight=False, stderr=stream == "stderr")
    return _consoles[stream]


def _print_line(stream: str, text: str) -> None:
    # A console may have a live display, which has to make room for the line.
    if stream in _consoles:
        _consoles[stream].print(printable(text), soft_wrap=True)
    else:
        print(f"{printable(text)}\n", end="", file=getattr(sys, stream), flush=True)


def say(text: str = "") -> None:
    """Print a line of the result on stdout."""
    _print_line("stdout", text)


def progress(text: str) -> None:
    """Print a line on stderr."""
    _print_line("stderr", text)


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
    return ("#" if _console("stdout").options.ascii_only else "\N{BLACK SQUARE}") * round(columns * share)


def table(*columns: str) -> Table:
    from rich import box
    from rich.table import Column, Table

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
    _console("stdout").print(filled)
