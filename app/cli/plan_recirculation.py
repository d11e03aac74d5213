"""Presents the limit of recirculation, which is the last part of `distcache plan`."""

from __future__ import annotations

import dataclasses
from typing import Any

from distcache.cli import output
from distcache.experiments.planner.recirculation import PORT_GBPS, Limit


def document(limits: list[Limit], write_ratio: float) -> dict[str, Any]:
    return {
        "port_gbps": PORT_GBPS,
        "requests": _requests(limits, write_ratio),
        "switches": [dataclasses.asdict(limit) for limit in limits],
    }


def print_limits(limits: list[Limit], write_ratio: float) -> None:
    if not limits:
        output.say("\nNo switch recirculates, since each has its links in one pipe.")
        return
    output.say(f"\nRecirculation, through one {PORT_GBPS}G port in each pipe:\n")
    alike: dict[Limit, list[str]] = {}
    for limit in limits:
        alike.setdefault(dataclasses.replace(limit, switch=""), []).append(limit.switch)
    output.print_table(
        ("switch", "pipes", "recirculated replies", "coherence limit"),
        (
            (
                ", ".join(names) if len(names) < 3 else f"{names[0]} and {len(names) - 1} more",
                f"{limit.pipes}{'?' * limit.assumed}",
                f"{limit.walking_replies / 1e6:.1f} M/s, at most {limit.reply_share:.0%}"
                if limit.walking_replies
                else "none",
                "none" if limit.rounds is None else f"{limit.rounds / 1e6:.1f} M rounds/s",
            )
            for limit, names in alike.items()
        ),
    )
    output.say("\nReads have no such limit, since all other replies go straight to their clients.")
    if requests := _requests(limits, write_ratio):
        output.say(
            f"At this share of writes, {requests / 1e6:,.0f} M requests/s fit if a key has one spine copy."
        )
    if any(limit.assumed for limit in limits):
        output.say("?: assumed. Give --pipes, or device ports in a topology.")


def _requests(limits: list[Limit], write_ratio: float) -> int | None:
    """Return the requests a second that fit even if each write is a round in the weakest switch."""
    return int(limits[0].rounds / write_ratio) if limits and limits[0].rounds and write_ratio else None
