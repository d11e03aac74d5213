"""Writes a topology's Ansible inventory: how to reach each machine, and what its preflight must find."""

from __future__ import annotations

import shlex
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from distcache.core.address import Address
from distcache.core.protocol.wire import SERVICE_PORT
from distcache.deploy.layout import LOOPBACK, Layout, Machine

PLAYBOOKS = Path(__file__).parent.with_name("ansible")
PYTHONS = ["python3", *(f"python3.{minor}" for minor in range(14, 9, -1))]
# tofino-model and bf_switchd talk over these, and would wait for ever for one that is taken.
_MODEL_PORTS = (8001, 8002)
_GROUPS = {"switches": "switch", "servers": "shim", "controllers": "controller"}


class _Dumper(yaml.SafeDumper):
    """Writes each `_Literal` with the tag `!unsafe`, so that Ansible does not expand it as a template."""


class _Literal(str):
    __slots__ = ()


_Dumper.add_representer(
    _Literal, lambda dumper, text: dumper.represent_scalar("!unsafe", str(text), style='"')
)


def text(layout: Layout, variables: Mapping[str, dict[str, Any]] | None = None) -> str:
    """Return the inventory as YAML. Its first line is a comment with the command that runs it.

    With `variables`, it has only the machines that those name, and each has its variables too.
    """
    more = variables or {name: {} for name in layout.machines}
    machines = [layout.machines[name] for name in more]
    config = ["-F", str(layout.ssh_config)] if layout.ssh_config else []
    shared = {
        "distcache_file": str(layout.file),
        "ansible_ssh_common_args": shlex.join(config),
        # Its default is a folder in the login's home, which would stay.
        "ansible_remote_tmp": "/tmp",
        "ansible_pipelining": True,
    }
    groups = {
        group: [m.name for m in machines if any(service.role == role for service in m.services)]
        for group, role in _GROUPS.items()
    }
    groups["clients"] = [machine.name for machine in machines if machine.client]
    document = {
        "distcache": {
            "vars": _escaped(shared),
            "hosts": {
                machine.name: _escaped(_variables(layout, machine) | more[machine.name])
                for machine in machines
            },
            "children": {group: {"hosts": dict.fromkeys(names)} for group, names in groups.items()},
        }
    }
    command = shlex.join(
        [str(Path(sys.executable).with_name("ansible-playbook")), str(PLAYBOOKS / "deploy.yml")]
    )
    return f"# {command} -i THIS_FILE\n" + yaml.dump(document, Dumper=_Dumper, sort_keys=False, width=110)


def _variables(layout: Layout, machine: Machine) -> dict[str, Any]:
    login = {"host": machine.login.host, "user": machine.login.user, "port": machine.login.port}
    given = {f"ansible_{name}": value for name, value in login.items() if value is not None}
    return {**given, "distcache_needs": needs(layout, machine)}


def needs(layout: Layout, machine: Machine) -> dict[str, Any]:
    """Return what a machine must have, in the form that ansible/roles/preflight/files/examine.py reads."""
    hosts = {host.name: host for host in layout.topology.servers + layout.topology.clients}
    chip = layout.sde_switch(machine)
    interfaces: list[str | None] = []
    ports: list[tuple[str, str, int, bool]] = []
    programs = {"useradd": "passwd", "flock": "util-linux"}
    if not layout.topology.tunnels or any(
        s.role == "switch" and not layout.has_tunnels(s) for s in machine.services
    ):
        programs["ip"] = "iproute2"
    for service in machine.services:
        ports += [(service.name, *at, False) for at in (service.address, service.metrics) if at]
        if layout.has_tunnels(service):
            # A shim calls its node from any port.
            if service.role == "switch":
                tunnel = layout.switch(service.subject).tunnel
                ports.append(
                    (service.name, *(Address.parse(tunnel) if tunnel else layout.service_address), True)
                )
        elif service.role == "switch":
            interfaces += layout.interfaces(service.subject).values()
            if chip and chip.name == service.subject and service.address:
                own = (service.address.port, *(_MODEL_PORTS if chip.backend == "model" else ()))
                ports += [(service.name, LOOPBACK, port, False) for port in own]
        elif service.role == "link":
            interfaces.append(hosts[service.subject].interface)
        elif service.role == "shim":
            host = hosts[service.subject]
            ports.append((service.name, "" if host.interface else host.address, SERVICE_PORT, True))
        elif service.role == "etcd" and service.address:
            programs["etcd"] = "etcd-server"
            ports.append((service.name, service.address.host, service.address.port + 1, False))
    return {
        "pythons": [machine.python] if machine.python else PYTHONS,
        "init": layout.settings.init,
        "programs": programs,
        "interfaces": interfaces,
        "ports": ports,
        "tunnels": layout.topology.tunnels,
        "backend": chip.backend if chip else "",
        "chip": chip.chip if chip else "",
        "sde": (chip and chip.sde) or "",
    }


def _escaped(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _escaped(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_escaped(item) for item in value]
    # Only where it is needed, as Ansible reads `!unsafe "no"` as a boolean.
    return _Literal(value) if isinstance(value, str) and "{" in value else value
