"""Stops services, sets their data aside, and takes a deployment off a machine. It deletes no data."""

from __future__ import annotations

from collections.abc import Sequence

from distcache.deploy.inventory import PLAYBOOKS
from distcache.deploy.shell import Shell


def stop(shell: Shell, machine: str, services: Sequence[str]) -> None:
    if services:
        _run(shell, machine, "retire.sh", "stop", *services)


def set_aside(shell: Shell, machine: str, services: Sequence[str]) -> None:
    """Stop these services, and move their data to /var/lib/distcache/earlier."""
    if services:
        _run(shell, machine, "retire.sh", "set-aside", *services)


def undeploy(shell: Shell, machine: str) -> None:
    _run(shell, machine, "undeploy.sh", "keep")


def _run(shell: Shell, machine: str, script: str, *arguments: str) -> None:
    shell.run(machine, ["sh", "-c", (PLAYBOOKS / "files" / script).read_text(), script, *arguments])
