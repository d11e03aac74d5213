"""`distcache trace`: follow one request through a lab."""

from __future__ import annotations

import dataclasses
import os
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated

import typer

from distcache.cli import output
from distcache.cli.cluster import DEFAULT_FOLDER, Folder
from distcache.cli.keys import Key
from distcache.cli.output import JsonFlag

if TYPE_CHECKING:
    from distcache.lab.recording.trace import Traced

app = typer.Typer(help="Follow one real request through the switches of a lab.", no_args_is_help=True)

Brief = Annotated[bool, typer.Option("--brief", help="Leave the tables and registers out.")]
Timeout = Annotated[float, typer.Option(metavar="SECONDS", help="How long to wait for the reply.")]


@app.command()
def get(
    key: Key,
    brief: Brief = False,
    timeout: Timeout = 3.0,
    folder: Folder = DEFAULT_FOLDER,
    as_json: JsonFlag = False,
) -> None:
    """Read a key, and show each switch's tables and registers, and which copy was chosen and why."""
    _trace("get", key, None, brief, timeout, folder, as_json)


@app.command("set")
def set_(
    key: Key,
    value: Annotated[str | None, typer.Argument(help="Without one, the write changes nothing.")] = None,
    brief: Brief = False,
    timeout: Timeout = 3.0,
    folder: Folder = DEFAULT_FOLDER,
    as_json: JsonFlag = False,
) -> None:
    """Write a key, and show the way of the request, of its coherence packets and of the reply."""
    _trace("set", key, value, brief, timeout, folder, as_json)


def _trace(
    verb: str, key: str, value: str | None, brief: bool, timeout: float, folder: Folder, as_json: bool
) -> None:
    from distcache.cli import trace_screen
    from distcache.lab.record import LabRecord
    from distcache.lab.recording import report, trace

    lab, name = LabRecord.running_in(folder), os.fsencode(key)
    if verb == "get":
        traced = _with_progress(lambda: trace.get(lab, name, timeout))
    else:
        data = None if value is None else os.fsencode(value)
        traced = _with_progress(lambda: trace.set_(lab, name, data, timeout))
    found = report.report(lab, name, traced)
    if as_json:
        output.print_json(dataclasses.asdict(found))
    else:
        trace_screen.show(verb, found, brief)
    if found.error:
        raise typer.Exit(1)


def _with_progress(follow: Callable[[], Traced]) -> Traced:
    notice = threading.Timer(
        4, output.progress, ["Waiting: the first trace compiles the switches' programs."]
    )
    notice.start()
    try:
        return follow()
    finally:
        notice.cancel()
