"""Displays the demo's progress and its result."""

from __future__ import annotations

from rich.console import Group
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from distcache.cli import output
from distcache.cli.long_runs import can_redraw, live_display
from distcache.core.protocol.keys import key_text
from distcache.lab.demo import DemoProgress, DemoResult, HotKey

_KEY_COLUMNS = 32
_BAR_COLUMNS = 24


class DemoScreen:
    """Shows progress on stderr: redrawn on a terminal, and a line for each event elsewhere."""

    def __init__(self) -> None:
        self._live = live_display()
        self._redraws = can_redraw()
        self._phase = ""
        self._holders: dict[bytes, list[str]] = {}

    def __enter__(self) -> DemoScreen:
        if self._redraws:
            self._live.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._live.stop()

    def say(self, text: str) -> None:
        output.progress(text)

    def show(self, progress: DemoProgress) -> None:
        if progress.phase != self._phase:
            self._phase = progress.phase
            self.say(f"{progress.phase}: {progress.total:,} requests")
        if self._redraws:
            line = Table.grid(padding=(0, 2))
            hits = f"{progress.hit_ratio:.0%} of reads from switches" if progress.hot_keys else ""
            line.add_row(ProgressBar(progress.total, progress.done, width=30), f"{progress.done:,}", hits)
            self._live.update(
                Group(line, "", _hot_keys(progress.hot_keys)) if progress.hot_keys else line, refresh=True
            )
            return
        for hot in progress.hot_keys:
            if hot.switches != self._holders.get(hot.key, []):
                self._holders[hot.key] = hot.switches
                self.say(f"  {_name(hot.key)} is in {' and '.join(hot.switches) or 'no switch'}")


def print_result(result: DemoResult) -> None:
    summary = result.summary()
    before, after = summary["busiest_server"].values()
    loads = output.table("server", "without the cache", "with the cache")
    for name, count in result.nocache.items():
        loads.add_row(
            name,
            _bar(count, max(before, after), "red"),
            _bar(result.distcache[name], max(before, after), "green"),
        )
    output.say(f"\n{result.workload.name}\n")
    output.stdout.print(_hot_keys(result.hot_keys), "", loads)
    output.say(
        f"\nSwitches answered {result.hit_ratio:.0%} of the reads. "
        f"The busiest server had {before:,} requests, then {after:,}.\n"
        f"{summary['requests']:,} requests in each run, every value checked: "
        f"{result.wrong:,} wrong, {result.failed:,} failed."
    )


def _hot_keys(hot_keys: list[HotKey]) -> Table:
    table = output.table("hot key", "share", "cached in")
    for hot in hot_keys:
        table.add_row(
            _name(hot.key), f"{hot.share:5.1%}", Text(", ".join(hot.switches) or "-", style="green")
        )
    return table


def _name(key: bytes) -> str:
    text = key_text(key)
    return text if len(text) <= _KEY_COLUMNS else text[: _KEY_COLUMNS - 3] + "..."


def _bar(count: int, longest: int, colour: str) -> Text:
    return Text.assemble((output.bar(count / max(1, longest), _BAR_COLUMNS), colour), f" {count:,}")
