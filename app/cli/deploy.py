"""The commands `deploy`, `undeploy` and `inventory`, which put a cluster on machines and take it off."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from rich.live import Live

from distcache.cli import output
from distcache.cli.extras import require
from distcache.cli.output import JsonFlag
from distcache.core.errors import SetupError

if TYPE_CHECKING:
    from distcache.deploy.layout import Layout
    from distcache.deploy.playbooks import PlaybookResult, ProgressCallback

File = Annotated[Path, typer.Argument(help="A topology file that names machines.")]
Yes = Annotated[bool, typer.Option("--yes", help="Do not ask first.")]


def load(file: Path) -> Layout:
    """Return the file's layout, or say how to install the `deploy` extra if that is missing."""
    require("deploy", "ansible_runner", "cryptography", "fabric", "packaging")
    from distcache.deploy import layout

    return layout.load(file)


def deploy(
    file: File,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Check, and say what would change.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Deploy a cluster over SSH, or bring a deployed one up to this release and this file."""
    result = _run_playbook(layout := load(file), "deploy", as_json, dry_run)
    if not as_json and not dry_run:
        output.say("\n".join(["", *result.remarks, f"Service: {layout.service_address}"]))


def undeploy(
    file: File,
    wipe: Annotated[bool, typer.Option("--wipe", help="Delete the stored keys too.")] = False,
    yes: Yes = False,
    as_json: JsonFlag = False,
) -> None:
    """Stop and remove a deployed cluster. Its keys are there again after the next `deploy`."""
    layout = load(file)
    if wipe and not yes:
        output.confirm(f"This deletes every key in the Redis servers that {file} has deployed.")
    _run_playbook(layout, "undeploy", as_json, False, distcache_wipe=wipe)


def inventory(file: File) -> None:
    """Print the inventory, for use with ansible-playbook. Its first line is the command."""
    layout = load(file)
    from distcache.deploy import inventory

    print(inventory.text(layout), end="")


def _run_playbook(
    layout: Layout, playbook: str, as_json: bool, dry: bool, **variables: object
) -> PlaybookResult:
    from distcache.deploy import playbooks

    with _progress(layout) as show:
        result = playbooks.run(layout, playbook, show, dry, **variables)
    if as_json:
        output.print_json({**dataclasses.asdict(result), "service": str(layout.service_address)})
    if result.problems:
        untouched = "" if any(result.changed.values()) and not dry else "; no machine was changed"
        raise SetupError("\n".join([f"the {playbook} has failed{untouched}:", *result.problems]))
    if not as_json:
        rows = (
            (name, ", ".join(s.name for s in machine.services), len(result.changed[name]) or "nothing")
            for name, machine in layout.machines.items()
        )
        output.print_table(("machine", "services", "would change" if dry else "changed"), rows)
    return result


@contextmanager
def _progress(layout: Layout) -> Iterator[ProgressCallback]:
    """Yield a callback that prints a line for each change, and on a terminal what each machine is doing."""
    doing = dict.fromkeys(layout.machines, "")
    with Live(console=output.stderr, transient=True, auto_refresh=False, redirect_stdout=False) as live:

        def show(machine: str, task: str, state: str) -> None:
            if state in ("changed", "failed"):
                output.progress(f"{machine}: {task}{' has FAILED' * (state == 'failed')}")
            doing[machine] = task if state == "running" else ""
            if output.stderr.is_terminal:
                table = output.table("machine", "doing")
                for name in layout.machines:
                    table.add_row(name, output.printable(doing[name]))
                live.update(table, refresh=True)

        yield show
