"""Runs a playbook on a topology's machines, and tells how each machine fares."""

from __future__ import annotations

import os
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import ansible_runner

from distcache.core.errors import SetupError
from distcache.core.topology.stores import warnings
from distcache.deploy import inventory
from distcache.deploy.layout import Layout

OPERATOR = "this machine"
# Is given a machine, a task, and "running", "ok", "changed" or "failed".
Tell = Callable[[str, str, str], None]


@dataclass
class PlaybookResult:
    # The tasks that changed something, or would, by machine.
    changed: dict[str, list[str]]
    problems: list[str] = field(default_factory=list)
    # What the stores may lose, and what the smoke test says.
    remarks: list[str] = field(default_factory=list)


def run(layout: Layout, playbook: str, tell: Tell, dry: bool = False, **variables: object) -> PlaybookResult:
    outcome = PlaybookResult({name: [] for name in layout.machines})
    if playbook == "deploy":
        outcome.remarks += [f"warning: {warning}" for warning in warnings(layout.topology)]

    def hear(event: dict[str, Any]) -> bool:
        data, kind = event.get("event_data", {}), event["event"].removeprefix("runner_on_")
        result, task = data.get("res", {}), data.get("task", "")
        delegate = result.get("_ansible_delegated_vars", {}).get("ansible_delegated_host")
        machine = OPERATOR if delegate == "localhost" else delegate or data.get("host")
        if kind == "start":
            tell(machine, task, "running")
        elif kind == "ok":
            outcome.remarks += [f"{machine}: {line}" for line in _marked(result, "remark: ")]
            if result.get("changed"):
                outcome.changed[machine].append(task)
            tell(machine, task, "changed" if result.get("changed") else "ok")
        elif kind in ("failed", "unreachable"):
            outcome.problems += [f"{machine}: {reason}" for reason in _reasons(task, result)]
            tell(machine, task, "failed")
        return False

    with tempfile.TemporaryDirectory(prefix="distcache-") as folder:
        (hosts := Path(folder, "inventory.yaml")).write_text(inventory.text(layout), encoding="utf-8")
        runner = ansible_runner.run(
            private_data_dir=folder,
            playbook=str(inventory.PLAYBOOKS / f"{playbook}.yml"),
            inventory=str(hosts),
            extravars=variables,
            cmdline="--check" if dry else None,
            forks=32,
            envvars={
                "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ.get('PATH', '')}",
                # Nobody could answer a question, and ansible-runner would turn the checking of host keys off.
                "ANSIBLE_SSH_EXTRA_ARGS": "-o BatchMode=yes",
                "ANSIBLE_HOST_KEY_CHECKING": "True",
                "ANSIBLE_SSH_ARGS": "-o ControlMaster=auto -o ControlPersist=15s",
                "ANSIBLE_SSH_CONTROL_PATH_DIR": folder,
            },
            event_handler=hear,
            quiet=True,
        )
        if runner.status == "canceled":
            raise SetupError("interrupted; the same command goes on from here")
        if runner.rc and not outcome.problems:
            with runner.stdout as said:
                outcome.problems.append(f"Ansible has failed: {said.read()[-2000:].strip()}")
    return outcome


def _marked(result: dict[str, Any], mark: str) -> list[str]:
    lines = f"{result.get('stdout', '')}\n{result.get('stderr', '')}".splitlines()
    return [line.removeprefix(mark) for line in lines if line.startswith(mark)]


def _reasons(task: str, result: dict[str, Any]) -> list[str]:
    if ours := _marked(result, "problem: "):
        return ours
    items = result.get("results", ())
    failed = next((item for item in items if item.get("failed") or item.get("unreachable")), result)
    said = " ".join(f"{failed.get('msg', '')} {failed.get('stderr', '')} {failed.get('stdout', '')}".split())
    if result.get("unreachable"):
        return [f"SSH fails: {said.rpartition('via ssh: ')[2]}"]
    if "sudo" in said and "password" in said:
        return ["sudo wants a password; let this user do without one, or log in as root"]
    return [f"{task}: {said[-1500:]}"]
