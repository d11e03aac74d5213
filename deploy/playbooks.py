"""Runs a playbook on a topology's machines, and reports each machine's progress and failures."""

from __future__ import annotations

import os
import signal
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import ansible_runner

from distcache.core.errors import SetupError
from distcache.deploy import inventory
from distcache.deploy.layout import Layout
from distcache.deploy.remote_commands import MACHINES_AT_ONCE, SUDO_WANTS_A_PASSWORD, after_prefix

INTERRUPTED = "interrupted; the same command goes on from here"
# It is called with a machine, a task, and "running", "ok", "changed" or "failed".
ProgressCallback = Callable[[str, str, str], None]


@dataclass
class PlaybookResult:
    """What a deployment, or a run of one playbook, did. The fields are keys of `distcache deploy --json`."""

    # The tasks that changed something, or would, by machine.
    changed: dict[str, list[str]]
    problems: list[str] = field(default_factory=list)
    # Warnings of what the stores may lose, and the smoke test's result.
    remarks: list[str] = field(default_factory=list)


def run(
    layout: Layout,
    playbook: str,
    progress: ProgressCallback,
    machines: Mapping[str, dict[str, Any]] | None = None,
    **variables: object,
) -> PlaybookResult:
    """Run a playbook on all machines, or on the given ones, each with variables of its own."""
    result = PlaybookResult({name: [] for name in machines or layout.machines})

    def on_event(event: dict[str, Any]) -> bool:
        data, kind = event.get("event_data", {}), event["event"].removeprefix("runner_on_")
        task_result, task = data.get("res", {}), data.get("task", "")
        machine = data.get("host")
        if kind == "start":
            progress(machine, task, "running")
        elif kind == "ok":
            result.remarks += [f"{machine}: {line}" for line in _lines_with(task_result, "remark: ")]
            if task_result.get("changed"):
                result.changed[machine].append(task)
            progress(machine, task, "changed" if task_result.get("changed") else "ok")
        elif kind in ("failed", "unreachable"):
            result.problems += [f"{machine}: {reason}" for reason in _reasons(task, task_result)]
            progress(machine, task, "failed")
        return False

    with tempfile.TemporaryDirectory(prefix="distcache-") as folder, _keeping_signal_handlers():
        (hosts := Path(folder, "inventory.yaml")).write_text(
            inventory.text(layout, machines), encoding="utf-8"
        )
        runner = ansible_runner.run(
            private_data_dir=folder,
            playbook=str(inventory.PLAYBOOKS / f"{playbook}.yml"),
            inventory=str(hosts),
            extravars=variables,
            forks=MACHINES_AT_ONCE,
            envvars={
                "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ.get('PATH', '')}",
                # Nobody could answer a question, and ansible-runner would turn the checking of host keys off.
                "ANSIBLE_SSH_EXTRA_ARGS": "-o BatchMode=yes",
                "ANSIBLE_HOST_KEY_CHECKING": "True",
                "ANSIBLE_SSH_ARGS": "-o ControlMaster=auto -o ControlPersist=15s",
                "ANSIBLE_SSH_CONTROL_PATH_DIR": folder,
            },
            event_handler=on_event,
            quiet=True,
        )
        if runner.status == "canceled":
            raise SetupError(INTERRUPTED)
        if runner.rc and not result.problems:
            with runner.stdout as text:
                result.problems.append(f"Ansible has failed: {text.read()[-2000:].strip()}")
    return result


@contextmanager
def _keeping_signal_handlers() -> Iterator[None]:
    """Put back the handlers that ansible-runner replaces."""
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


def _lines_with(task_result: dict[str, Any], prefix: str) -> list[str]:
    """Return the lines of a task's output that start with this prefix, without it."""
    lines = f"{task_result.get('stdout', '')}\n{task_result.get('stderr', '')}".splitlines()
    return after_prefix(prefix, lines)


def _reasons(task: str, task_result: dict[str, Any]) -> list[str]:
    """Return why a task failed, in our own scripts' words if they gave any."""
    if ours := _lines_with(task_result, "problem: "):
        return ours
    items = task_result.get("results", ())
    failed = next((item for item in items if item.get("failed") or item.get("unreachable")), task_result)
    text = " ".join(f"{failed.get('msg', '')} {failed.get('stderr', '')} {failed.get('stdout', '')}".split())
    if task_result.get("unreachable"):
        return [f"SSH fails: {text.rpartition('via ssh: ')[2]}"]
    if "sudo" in text and "password" in text:
        return [SUDO_WANTS_A_PASSWORD]
    return [f"{task}: {text[-1500:]}"]
