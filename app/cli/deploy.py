"""The commands `deploy`, `undeploy` and `inventory`, which put a cluster on machines and take it off."""

from __future__ import annotations

import dataclasses
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import TYPE_CHECKING, Annotated

import typer

from distcache.cli import output
from distcache.cli.deployment import File, Yes, load, require_extra
from distcache.cli.long_runs import live_display, sigterm_as_interrupt
from distcache.cli.output import JsonFlag
from distcache.core.errors import DistCacheError, SetupError

if TYPE_CHECKING:
    from distcache.deploy.layout import Layout
    from distcache.deploy.playbooks import PlaybookResult, ProgressCallback


def deploy(
    file: File,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Print the plan, and change nothing.")] = False,
    skip: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Leave out this machine, or that of this node, as it is down."),
    ] = None,
    give_up: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Remove or replace this server without its keys."),
    ] = None,
    yes: Yes = False,
    as_json: JsonFlag = False,
) -> None:
    """Deploy a cluster over SSH, or bring a deployed one up to this release and this file."""
    require_extra()
    from distcache.core.topology import warnings
    from distcache.deploy import arrangement, layout, planning
    from distcache.deploy.inspection import Inspector
    from distcache.deploy.playbooks import PlaybookResult
    from distcache.deploy.rollout import Rollout
    from distcache.deploy.rotation_state import locked
    from distcache.deploy.shell import Shell
    from distcache.deploy.transition import Options

    written, plan = arrangement.resolve(file), None
    result = PlaybookResult({name: [] for name in written.machines})
    # It keeps a rotation or another deployment out. Before the first deployment there is nothing to lock.
    lock = locked(written.secrets) if written.secrets.is_dir() and not dry_run else nullcontext()
    try:
        with _interruptible(), lock, Shell(written.ssh_config, layout.logins(written.topology)) as shell:
            inspector = Inspector(shell, written)
            proposal = planning.propose(inspector, written, Options(skip or (), give_up or ()))
            plan = proposal.plan
            (output.progress if as_json else output.say)("\n".join(plan.lines()))
            if dry_run:
                result.changed |= plan.machines
            else:
                if plan.losses and not yes:
                    output.confirm("\n".join(["This loses data:", *(loss.text for loss in plan.losses)]))
                with _progress() as show:
                    rollout = Rollout(inspector, proposal, show, output.progress)
                    result = rollout.result
                    rollout.run()
    except DistCacheError as error:
        if os.environ.get("DISTCACHE_DEBUG"):
            raise
        result.problems += str(error).splitlines()
    result.remarks[:0] = [f"warning: {warning}" for warning in warnings(written.topology)]
    _report(written, "deploy", result, as_json, plan=plan and dataclasses.asdict(plan))
    if not as_json and not dry_run:
        if any(result.changed.values()):
            output.say()
            _print_changes(written, result)
        output.say("\n".join(["", *result.remarks, f"Service: {written.service_address}"]))


def undeploy(
    file: File,
    wipe: Annotated[bool, typer.Option("--wipe", help="Delete the stored keys too.")] = False,
    yes: Yes = False,
    as_json: JsonFlag = False,
) -> None:
    """Stop and remove a deployed cluster. Its keys are there again after the next `deploy`."""
    layout = load(file)
    from distcache.deploy import playbooks, record
    from distcache.deploy.arrangement import with_unfinished_machines

    layout = with_unfinished_machines(layout)
    if wipe and not yes:
        output.confirm(f"This deletes every key in the Redis servers that {file} has deployed.")
    with _progress() as show:
        result = playbooks.run(layout, "undeploy", show, distcache_wipe=wipe)
    _report(layout, "undeploy", result, as_json)
    if wipe:
        record.delete(layout.secrets)
    if not as_json:
        _print_changes(layout, result)


def inventory(file: File) -> None:
    """Print the inventory, for use with ansible-playbook. Its first line is the command."""
    layout = load(file)
    from distcache.deploy import inventory

    print(inventory.text(layout), end="")


def _report(layout: Layout, command: str, result: PlaybookResult, as_json: bool, **more: object) -> None:
    """Print the result if JSON is wanted, and raise its problems."""
    if as_json:
        output.print_json({**dataclasses.asdict(result), "service": str(layout.service_address), **more})
    if result.problems:
        untouched = "" if any(result.changed.values()) else "; no machine was changed"
        raise SetupError("\n".join([f"the {command} has failed{untouched}:", *result.problems]))


def _print_changes(layout: Layout, result: PlaybookResult) -> None:
    services = {
        name: ", ".join(s.name for s in machine.services) for name, machine in layout.machines.items()
    }
    rows = ((name, services.get(name, ""), len(tasks) or "nothing") for name, tasks in result.changed.items())
    output.print_table(("machine", "services", "changed"), rows)


@contextmanager
def _interruptible() -> Iterator[None]:
    """Turn Ctrl-C and SIGTERM into an error that says how to go on."""
    from distcache.deploy.playbooks import INTERRUPTED

    try:
        with sigterm_as_interrupt():
            yield
    except KeyboardInterrupt:
        raise SetupError(INTERRUPTED) from None


@contextmanager
def _progress() -> Iterator[ProgressCallback]:
    """Yield a callback that prints a line for each change, and on a terminal what each machine is doing."""
    doing: dict[str, str] = {}
    lock = threading.Lock()
    with live_display() as live:

        def show(machine: str, task: str, state: str) -> None:
            if state in ("changed", "failed"):
                output.progress(f"{machine}: {task}{' has FAILED' * (state == 'failed')}")
            with lock:
                doing[machine] = task if state == "running" else ""
                if output.stderr.is_terminal:
                    table = output.table("machine", "doing")
                    for name, its_task in doing.items():
                        table.add_row(name, output.printable(its_task))
                    live.update(table, refresh=True)

        yield show
