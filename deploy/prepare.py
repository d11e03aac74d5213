"""Works out, from the preflight's facts, the software, units and files that each machine is to have."""

from __future__ import annotations

import json
import shutil
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path, PurePosixPath
from typing import Any

from distcache.core.errors import ConfigError
from distcache.core.files import write_private
from distcache.core.runtime import metrics, tls
from distcache.deploy import layers, release, units
from distcache.deploy.certificates import Authority, has_tunnel_key, known_digests
from distcache.deploy.layout import (
    OPERATOR,
    PEERS,
    PORTS_VERSION,
    TOPOLOGY,
    TUNNEL_KEY,
    Layout,
    Machine,
    Service,
)
from distcache.deploy.units import MachineFacts


def plans(layout: Layout, found: dict[str, MachineFacts], folder: Path) -> dict[str, Any]:
    """Return the playbooks' variable `plans`, for the machines in `found`.

    It makes the wheels that it names, and the certificates in `folder`: that of the secrets, or a copy.
    """
    _check(layout, found)
    authority, own = Authority(folder), release.wheel()
    authority.provide(OPERATOR, ["operator.invalid"])
    targets = metrics.targets((service.role, service.subject, service.metrics) for service in layout.services)
    write_private(folder / metrics.TARGETS, targets.encode())
    spines = {spine.name for spine in layout.topology.spines}
    return {
        "authority": authority.pem.decode(),
        "machines": {
            name: _plan(layout, machine, found[name], authority, own)
            for name, machine in layout.machines.items()
            if name in found
        },
        "order": [
            {
                "node": node,
                "machine": own[0].machine,
                "spine": node in spines,
                "services": [s.name for s in own],
            }
            for node, own in layout.nodes().items()
            if own[0].machine in found
        ],
    }


def _check(layout: Layout, found: dict[str, MachineFacts]) -> None:
    """Refuse a deployment that would split the cluster."""
    ours = known_digests(layout.secrets)
    if foreign := [name for name, facts in found.items() if facts.authority not in ("", *ours)]:
        raise ConfigError(
            f"{', '.join(foreign)}: deployed with other certificates than those in {layout.secrets}; "
            "restore that folder, or undeploy first, which keeps the data"
        )
    if not has_tunnel_key(layout.secrets) and any(facts.has_tunnel_key for facts in found.values()):
        raise ConfigError(
            f"{layout.secrets / TUNNEL_KEY} is missing, and a new key would shut out every proxy; "
            "restore that file, or undeploy first, which keeps the data"
        )


def scratch_copy(secrets: Path, copy: Path) -> Path:
    """Return a copy of the secrets, in which certificates can be made without changing anything."""
    shutil.rmtree(copy, ignore_errors=True)
    if secrets.exists():
        shutil.copytree(secrets, copy)
    return copy


def _plan(
    layout: Layout, machine: Machine, facts: MachineFacts, authority: Authority, own: tuple[str, bytes]
) -> dict[str, Any]:
    shipped, chip = layers.for_machine(layout, machine, facts, own), layout.sde_switch(machine)
    build = units.build_of(layout, chip, facts) if chip else None
    environment = {"DISTCACHE_SERVICE": str(layout.service_address)}
    environment["DISTCACHE_CONTROLLERS"] = " ".join(layout.controller_addresses)
    environment["DISTCACHE_MECHANISM"] = (
        layout.topology.mechanism if layout.topology.cache_size else "nocache"
    )
    environment["DISTCACHE_HAS_SDE"] = "yes" * any(s.backend != "software" for s in layout.topology.switches)
    for service in machine.services:
        if service.role == "controller":
            environment["DISTCACHE_TLS"] = str(service.settings)

    def unit(service: Service) -> dict[str, Any]:
        user, capabilities = units.privileges(layout, service, facts)
        secrets = _secrets(layout, service, facts, authority)
        if layout.has_tunnels(service):
            secrets.append(authority.provide_tunnel_key(service.name))
        return {
            "name": service.name,
            "role": service.role,
            "user": user,
            "capabilities": capabilities,
            "command": units.command(layout, service, facts, PurePosixPath(shipped[-1].folder)),
            "secrets": [{"name": path.name, "source": str(path)} for path in secrets],
        }

    return {
        "layers": list(map(asdict, shipped)),
        "build": build and asdict(build),
        "keep": [each.folder for each in shipped] + ([build.folder] if build else []),
        "environment": environment,
        "units": list(map(unit, machine.services)),
        "live_files": [
            {"path": str(path), "mode": "0644", "content": f"{text}\n"}
            for service in machine.services
            for path, text in _live_files(layout, service)
        ],
    }


def _live_files(layout: Layout, service: Service) -> Iterator[tuple[PurePosixPath, str]]:
    """Yield the files that a service follows while it runs, so that their change restarts nothing."""
    if service.role == "controller":
        yield TOPOLOGY, json.dumps(layout.public().document(), indent=1)
    elif service.role == "link":
        hosts = layout.topology.servers + layout.topology.clients
        yield PEERS, " ".join(sorted(host.address for host in hosts if host.name != service.subject))
    elif service.role == "switch" and layout.switch(service.subject).backend == "software":
        if layout.has_tunnels(service):
            return
        ports = {"version": PORTS_VERSION, "interfaces": layout.interfaces(service.subject)}
        yield service.ports_file, json.dumps(ports, sort_keys=True)


def _secrets(layout: Layout, service: Service, facts: MachineFacts, authority: Authority) -> list[Path]:
    if service.role not in units.TLS_ROLES or service.address is None:
        return []
    folder = authority.provide(service.name, [service.address.host, facts.addresses[service.address.host]])
    names = [tls.AUTHORITY, tls.CERTIFICATE, tls.KEY]
    if service.role == "shim":
        write_private(folder / units.STORE_FILE, layout.store_url(service.subject).encode())
        names.append(units.STORE_FILE)
    return [folder / name for name in names]
