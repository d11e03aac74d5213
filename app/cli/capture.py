"""`distcache capture`: write the frames of one of a lab's links to a pcap file."""

from __future__ import annotations

import dataclasses
import math
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, BinaryIO

import typer

from distcache.cli import output
from distcache.cli.cluster import DEFAULT_FOLDER, Folder
from distcache.cli.output import JsonFlag
from distcache.core.errors import ConfigError

_STDOUT = "-"


def capture(
    node: Annotated[str, typer.Argument(help="A host or a switch.")],
    other: Annotated[str | None, typer.Argument(help="A switch's neighbour, or one of its ports.")] = None,
    file: Annotated[
        str, typer.Option("--write", "-w", metavar="FILE", help="The pcap file, or - for stdout.")
    ] = _STDOUT,
    count: Annotated[
        int | None, typer.Option("--count", "-c", min=1, help="End after so many frames.")
    ] = None,
    seconds: Annotated[float | None, typer.Option(help="End after so many seconds.")] = None,
    folder: Folder = DEFAULT_FOLDER,
    as_json: JsonFlag = False,
) -> None:
    """Capture both directions of a link in a lab, until a limit or Ctrl-C."""
    from distcache.core.documents.validation import abbreviate
    from distcache.lab.record import LabRecord
    from distcache.lab.recording import capture as capturing
    from distcache.lab.recording.wiring import Wiring

    if seconds is not None and not 0 < seconds < math.inf:
        raise ConfigError(f"--seconds is {seconds:g}; it must be above 0")
    if file == _STDOUT and (as_json or sys.stdout.isatty()):
        taken = "--json needs stdout" if as_json else "stdout is a terminal"
        raise ConfigError(f"{taken}; give the capture a file with --write FILE")
    lab = LabRecord.running_in(folder)
    wiring = Wiring(lab.topology)
    end = wiring.find(node, other)
    port = wiring.number(end.switch, end.port)
    peers = abbreviate([str(each.peer) for each in wiring.all_at(end.switch, port)])

    @contextmanager
    def open_file() -> Iterator[BinaryIO]:
        # Only its owner may read a new file, as the frames hold keys and values.
        flags = os.O_WRONLY | os.O_CREAT | os.O_TRUNC
        with os.fdopen(os.dup(1) if file == _STDOUT else os.open(file, flags, 0o600), "wb") as opened:
            output.progress(f"Capturing at port {end.port} of {end.switch}{f', to {peers}' * bool(peers)}.")
            yield opened

    limits = capturing.Limits(count, seconds, _set_by_signals())
    tally = capturing.capture(lab, end.switch, port, open_file, limits)
    if as_json:
        output.print_json({**end._asdict(), "file": file, **dataclasses.asdict(tally)})
    else:
        output.progress(f"Captured {tally.frames:,} frames, and dropped {tally.dropped:,}.")


def _set_by_signals() -> threading.Event:
    """Return an event that the first Ctrl-C or SIGTERM sets. A second ends the process at once."""
    stop = threading.Event()

    def handle(number: int, _: object) -> None:
        signal.signal(number, signal.SIG_DFL)
        stop.set()

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, handle)
    return stop
