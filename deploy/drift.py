"""Compares what a machine is to have with what it has, so that a deployment touches only what differs."""

from __future__ import annotations

import hashlib
import json
import shlex
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jinja2

from distcache.core.runtime import tls
from distcache.deploy.inventory import PLAYBOOKS
from distcache.deploy.layout import SERVICE, SETTINGS, SOFTWARE
from distcache.deploy.running import Survey
from distcache.deploy.units import STORE_FILE, MachineFacts

_ROLES = PLAYBOOKS / "roles"
# The playbooks' own templates, with Ansible's settings and the two of its filters that they use.
_TEMPLATES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(_ROLES), trim_blocks=True, keep_trailing_newline=True
)
_TEMPLATES.filters |= {"quote": shlex.quote, "to_json": json.dumps}
_UNITS = {
    "systemd": "/etc/systemd/system/distcache-{}.service",
    "supervisor": f"{SETTINGS}/distcache-{{}}.conf",
}


@dataclass(frozen=True)
class Drift:
    """How one machine differs from its part of `prepare.plans`."""

    # The paths that install.yml would write.
    to_install: list[str]
    # The entries of `live_files` that differ.
    to_write: list[dict[str, str]]
    # Services, by name.
    to_start: list[str]
    to_restart: list[str]
    to_remove: list[str]
    # The folders of earlier releases.
    to_prune: list[str]

    @property
    def needs_converging(self) -> bool:
        return bool(self.to_install or self.to_start or self.to_restart or self.to_remove)

    def summary(self) -> list[str]:
        """Return a line for each change."""
        return [
            *(f"Install {path}" for path in self.to_install),
            *(f"Write {entry['path']}" for entry in self.to_write),
            *(f"Remove {name}" for name in self.to_remove),
            *(f"Start {name}" for name in self.to_start),
            *(f"Restart {name}" for name in self.to_restart),
            *(f"Delete {folder}" for folder in self.to_prune),
        ]


def of(plan: dict[str, Any], authority: str, facts: MachineFacts, survey: Survey) -> Drift:
    def differs(path: str, text: str, owner: str, mode: str) -> bool:
        return survey.files.get(path) != f"{digest(text)} {owner} {mode}"

    folders = [layer["folder"] for layer in plan["layers"]]
    to_install = [folder for folder in folders if folder not in facts.layers]
    if survey.release != folders[-1]:
        to_install.append(f"{SOFTWARE}/current")
    if plan["build"] and plan["build"]["conf"] not in survey.builds:
        to_install.append(plan["build"]["folder"])
    to_install += [file[0] for file in _shared_files(plan, authority, facts) if differs(*file)]
    to_start, to_restart = [], []
    for unit in plan["units"]:
        name, changed = unit["name"], [file[0] for file in _unit_files(unit, facts) if differs(*file)]
        to_install += changed
        if name not in survey.data or unit["user"] not in facts.users:
            to_install.append(f"the user and the data folder of {name}")
        if name not in survey.running:
            to_start.append(name)
        elif name in survey.awaiting_restart or any(_takes_a_restart(path, facts, name) for path in changed):
            to_restart.append(name)
    names = [unit["name"] for unit in plan["units"]]
    # An installation writes the wrappers too, and they alone are not worth one.
    entries = [*plan["live_files"], *(() if to_install else _wrappers(plan))]
    return Drift(
        to_install,
        [entry for entry in entries if differs(entry["path"], entry["content"], "root", entry["mode"])],
        to_start,
        to_restart,
        [name for name in survey.installed if name not in names],
        sorted(folder for folder in survey.folders if folder not in plan["keep"]),
    )


def digest(text: str) -> str:
    """Return the first word of a file's entry in `Survey.files`."""
    return hashlib.sha256(text.encode()).hexdigest()


def _takes_a_restart(path: str, facts: MachineFacts, service: str) -> bool:
    """Return whether the service reads this file only when it starts, as etcd does its authorities."""
    at_start = (STORE_FILE, tls.AUTHORITY) if service.startswith("etcd-") else (STORE_FILE,)
    return path == _UNITS[facts.init].format(service) or Path(path).name in at_start


def _shared_files(
    plan: dict[str, Any], authority: str, facts: MachineFacts
) -> Iterator[tuple[str, str, str, str]]:
    """Yield the path, text, owner and mode of the files that belong to no one service."""
    yield f"{SETTINGS}/init", f"{facts.init}\n", "root", "0644"
    yield f"{SETTINGS}/ca.crt", authority, "root", "0644"
    yield (
        f"{SETTINGS}/supervisord.conf",
        (_ROLES / "software/files/supervisord.conf").read_text(),
        "root",
        "0644",
    )
    scripts = [path for path in (_ROLES / "software/files").iterdir() if not path.suffix]
    for path in sorted(scripts) + [_ROLES / "switch/files/switchd"] * bool(plan["build"]):
        yield f"{SOFTWARE}/bin/{path.name}", path.read_text(), "root", "0755"


def _wrappers(plan: dict[str, Any]) -> Iterator[dict[str, str]]:
    """Yield the two commands that are set up for this cluster, as entries of `live_files`."""
    for name, module in (("distcache", "distcache"), ("step", "distcache.deploy.node.steps")):
        text = _TEMPLATES.get_template("software/templates/command.j2").render(plan=plan, module=module)
        yield {"path": f"{SOFTWARE}/bin/{name}", "mode": "0755", "content": text}


def _unit_files(unit: dict[str, Any], facts: MachineFacts) -> Iterator[tuple[str, str, str, str]]:
    command = [str(SERVICE), "run", unit["name"], *unit["command"]]
    text = _TEMPLATES.get_template(f"service/templates/{facts.init}.j2").render(
        item=unit, service_command=command
    )
    yield _UNITS[facts.init].format(unit["name"]), text, "root", "0644"
    for secret in unit["secrets"]:
        path = SETTINGS / "private" / unit["name"] / secret["name"]
        yield str(path), Path(secret["source"]).read_text(), unit["user"], "0400"
