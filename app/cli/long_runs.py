"""What the commands that run for long share: a display of their progress, and a clean end."""

from __future__ import annotations

import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from distcache.cli import output

if TYPE_CHECKING:
    from rich.live import Live

_LINE_SECONDS = 2.0


class ProgressLines:
    """Prints the first line that it is given, and then one every few seconds."""

    def __init__(self) -> None:
        self.due = 0.0

    def show(self, text: str) -> None:
        if time.monotonic() >= self.due:
            output.progress(text)
            self.due = time.monotonic() + _LINE_SECONDS


def live_display() -> Live:
    """Return a display on stderr that is redrawn on request, and vanishes at its end."""
    from rich.live import Live

    return Live(console=output.stderr, transient=True, auto_refresh=False, redirect_stdout=False)


def can_redraw() -> bool:
    return output.stderr.is_terminal and not output.stderr.is_dumb_terminal


@contextmanager
def sigterm_as_interrupt() -> Iterator[None]:
    """Have SIGTERM raise KeyboardInterrupt in the block, so that it cleans up as after Ctrl-C."""
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
