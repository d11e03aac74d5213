"""Reads a deployment's machines and stores over SSH. It changes nothing on them."""

from __future__ import annotations

import json
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from distcache.core import topology, urls
from distcache.core.address import Address
from distcache.core.errors import StoreKind
from distcache.core.protocol.wire import RESERVED_PREFIX
from distcache.core.topology.machines import Login
from distcache.deploy import arrangement, inventory, layout, record
from distcache.deploy.inventory import PLAYBOOKS, PYTHONS
from distcache.deploy.layout import RECORD, TOPOLOGY, Layout, machine_of, nodes_of
from distcache.deploy.record import Record
from distcache.deploy.remote_commands import CONNECT_SECONDS
from distcache.deploy.replacements import StoreSample, store_file
from distcache.deploy.running import Survey
from distcache.deploy.shell import Shell
from distcache.deploy.units import MachineFacts
from distcache.tofino.sde import checks

_PREFLIGHT = PLAYBOOKS / "roles/preflight/files"
_SECONDS = 120.0


class Inspector:
    """Runs the scripts that look at a machine, each with a Python that the machine has."""

    def __init__(self, shell: Shell, written: Layout) -> None:
        self.shell = shell
        self._pythons = {name: machine.python for name, machine in written.machines.items()}

    def include(self, found: Record) -> list[str]:
        """Learn how to reach the machines that only the record has, and return their names."""
        others = {Login.parse(ssh).machine: ssh for ssh in found.other_logins}
        logins = {
            n: ssh
            for n, ssh in (others | layout.logins(found.topology)).items()
            if n not in self.shell.logins
        }
        self.shell.logins |= logins
        usual = found.topology.deploy.python if found.topology.deploy else None
        own = {machine_of(node): node.python for node in nodes_of(found.topology) if node.python}
        self._pythons |= {name: own.get(name, usual) for name in logins}
        return list(logins)

    def survey(self, machine: str) -> Survey:
        return Survey(**self._run(machine, _PREFLIGHT / "survey.py"))

    def examine(self, wanted: Layout, machine: str) -> MachineFacts:
        """Return a machine's facts, or raise with all that keeps it from running its services."""
        needs = inventory.needs(wanted, wanted.machines[machine])
        needs["sde_checks"] = Path(checks.__file__).read_text()
        return MachineFacts(**self._run(machine, _PREFLIGHT / "examine.py", json.dumps(needs)))

    def store_url(self, machine: str, server: str) -> str:
        """Return the URL with which a server's shim is installed."""
        return self.shell.run(machine, ["cat", store_file(server)], seconds=_SECONDS).strip()

    def sample(self, machine: str, url: str) -> StoreSample:
        """Look into a store from that machine."""
        given = json.dumps(_store(url)).encode()
        return StoreSample(**self._run(machine, PLAYBOOKS / "files/sample_store.py", given=given))

    def is_listening(self, machine: str, address: Address) -> bool:
        """Return whether this machine can open a TCP connection to the address."""
        return bool(self._run(machine, PLAYBOOKS / "files/is_listening.py", str(address))["is_listening"])

    def _run(self, machine: str, script: Path, argument: str = "", given: bytes = b"") -> dict[str, Any]:
        pythons = [python] if (python := self._pythons[machine]) else PYTHONS
        command = ["sh", "-c", (_PREFLIGHT / "preflight.sh").read_text(), "preflight", script.read_text()]
        output = self.shell.run(machine, [*command, argument, *pythons], given, seconds=_SECONDS)
        return dict(json.loads(_facts(output)))


def _facts(output: str) -> str:
    """Return the JSON in a script's output, which a login script may have printed more before."""
    return next(line for line in output.splitlines() if line.startswith("facts: ")).removeprefix("facts: ")


def _store(url: str) -> dict[str, Any]:
    """Return a store's URL in the form that ansible/files/sample_store.py reads."""
    kind, address, database = urls.store_location(url)
    if kind is StoreKind.MEMCACHED:
        return {"kind": "memcached", "address": address}
    parsed = urls.redis_store(url)
    options = urls.redis_options(parsed.direct())
    tls = {name: value for name, value in options.items() if name.startswith("ssl_")}
    return {
        "kind": "redis",
        "address": None if parsed.sentinels else address,
        "sentinels": parsed.sentinels and asdict(parsed.sentinels),
        "tls": tls if parsed.plain.scheme == "rediss" else None,
        "username": options.get("username", ""),
        "password": options.get("password", ""),
        "database": database,
        "reserved_prefix": RESERVED_PREFIX.hex(),
    }


def current_layout(file: Path) -> Layout:
    """Return a file's layout as `arrangement.load` does, but by the controllers' record if that is newer.

    Another operator may have changed the cluster since this folder of secrets was copied. It asks nobody if
    there is no such folder, and does without the machines that do not answer.
    """
    written = arrangement.resolve(file)
    if not written.secrets.is_dir():
        return written
    local = arrangement.local_record(written)
    machines = [machine_of(controller) for controller in written.topology.controllers]
    script = f"cat {RECORD} 2>/dev/null || {{ echo; cat {TOPOLOGY}; }}"
    with Shell(written.ssh_config, layout.logins(written.topology)) as shell:
        answers = shell.attempt(
            lambda on: shell.run(on, ["sh", "-c", script], seconds=CONNECT_SECONDS / 2), machines
        )
    texts = {machine: text for machine, text in answers.items() if isinstance(text, str)}
    copies = (
        Record.parse(text, f"{machine}:{RECORD}") for machine, text in texts.items() if text.startswith("{")
    )
    if (found := record.newest([local, *copies])) is not None:
        # Later calls of `arrangement.load` then agree. The folder may be read-only.
        with suppress(OSError):
            record.save(written.secrets, found)
        return arrangement.resolve(file, found.topology, found.bfrt_ports)
    # An earlier release has deployed it, and only the controllers know what that has given out.
    published = (topology.parse(text, f"{machine}:{TOPOLOGY}") for machine, text in texts.items())
    return arrangement.resolve(file, next(published, None))
