"""`distcache rotate`, which renews a deployed cluster's certificates or replaces its authority."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from distcache.cli import output
from distcache.cli.deployment import File, fleet_of
from distcache.cli.output import JsonFlag

if TYPE_CHECKING:
    from distcache.deploy.rotation import RotationResult


def rotate(
    file: File,
    authority: Annotated[
        bool, typer.Option("--authority", help="Replace the authority and the tunnel key too.")
    ] = False,
    skip: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME", help="Leave out a machine that is down. The next `deploy` catches it up."
        ),
    ] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Check, and say what would change.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Renew a deployed cluster's certificates while it serves. Repeat it to go on after an interruption."""
    with fleet_of(file) as fleet:
        from distcache.deploy import rotation

        planned = rotation.Rotation(fleet.layout, rotation.over_ssh(fleet), output.progress, skip or ())
        result = planned.run(replace_authority=authority, dry=dry_run)
    if as_json:
        output.print_json({**dataclasses.asdict(result), "dry_run": dry_run})
    else:
        output.say("\n".join(_plan(result) if dry_run else _summary(result, file, fleet.layout.secrets)))


def _plan(result: RotationResult) -> Iterator[str]:
    from distcache.deploy.rotation import DESCRIPTIONS
    from distcache.deploy.rotation_state import Phase

    yield "It would go on with the rotation that is under way:" if result.resumed else "It would:"
    yield from (f"  {number}. {DESCRIPTIONS[Phase(name)]}" for number, name in enumerate(result.phases, 1))
    if result.awaits_proxies:
        yield "It stops after the first of these, so that the proxies can get new credentials."
    yield f"New certificates: {', '.join(result.services)}"
    yield f"Restarts, one at a time: {', '.join(result.restarted) or 'none'}"
    if result.skipped:
        yield f"Left out until the next `distcache deploy`: {', '.join(result.skipped)}"


def _summary(result: RotationResult, file: Path, secrets: Path) -> Iterator[str]:
    from distcache.deploy.layout import OPERATOR

    if result.awaits_proxies:
        yield "The cluster accepts the new authority and tunnel key beside the old ones."
        yield f"Give every proxy a new folder from `distcache credentials {file} DIR`, and rotate again."
        yield "A proxy without one is cut off by that, or by the next `distcache deploy`."
    else:
        yield from ["Finished the rotation that was under way."] * result.resumed
        yield f"{len(result.services)} services have new certificates."
    if result.replaces_authority and not result.awaits_proxies:
        yield f"The old authority is refused. Replace copies of {secrets / OPERATOR}, and back up {secrets}."
    if result.stopped:
        yield f"Not running, and so not verified: {', '.join(result.stopped)}."
    if result.skipped:
        until = " Until then the cluster refuses its daemons." * result.replaces_authority
        for machine in result.skipped:
            yield f"{machine} was left out. When it is back, `distcache deploy {file}` catches it up.{until}"
