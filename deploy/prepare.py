"""Makes each machine's plan from the preflight's facts. The playbook runs it on the operator's machine."""

from __future__ import annotations

import hashlib
import json
import shutil
import sys
from dataclasses import asdict
from pathlib import Path, PurePosixPath
from typing import Any

from distcache.core.errors import ConfigError, DistCacheError
from distcache.core.private_files import write_private
from distcache.core.runtime import metrics, tls
from distcache.deploy import layers, release, units, wheels
from distcache.deploy.certificates import Authority
from distcache.deploy.layout import DATA, OPERATOR, Layout, Machine, Service, load
from distcache.deploy.units import MachineFacts


def plans(layout: Layout, found: dict[str, MachineFacts], dry: bool) -> dict[str, Any]:
    """Return the playbook's variable `plans`, and make the wheels and certificates that it names."""
    _check(layout, found)
    folder = _scratch_copy(layout.secrets) if dry else layout.secrets
    authority, own = Authority(folder), release.wheel()
    authority.provide(OPERATOR, ["operator.invalid"])
    targets = metrics.targets((service.role, service.subject, service.metrics) for service in layout.services)
    write_private(folder / metrics.TARGETS, targets.encode())
    spines = {spine.name for spine in layout.topology.spines}
    return {
        "authority": authority.pem.decode(),
        "topology": json.dumps(layout.public().document(), indent=1) + "\n",
        "machines": {
            name: _plan(layout, machine, found[name], authority, own)
            for name, machine in layout.machines.items()
        },
        "order": [
            {
                "node": node,
                "machine": own[0].machine,
                "spine": node in spines,
                "services": [s.name for s in own],
            }
            for node, own in layout.nodes().items()
        ],
    }


def _check(layout: Layout, found: dict[str, MachineFacts]) -> None:
    """Refuse a deployment that would split the cluster."""
    if found.keys() != layout.machines.keys():
        raise ConfigError(
            f"the inventory is not that of {layout.file}; make it again, and do not use --limit"
        )
    path = layout.secrets / tls.AUTHORITY
    ours = hashlib.sha256(path.read_bytes()).hexdigest() if path.exists() else ""
    if foreign := [name for name, facts in found.items() if facts.authority not in ("", ours)]:
        raise ConfigError(
            f"{', '.join(foreign)}: deployed with other certificates than those in {layout.secrets}; "
            "restore that folder, or undeploy first, which keeps the data"
        )
    # A replica with no state could win the election, and start another cluster.
    states = {s: found[s.machine].data.get(s.name) for s in layout.services if s.role == "controller"}
    if any(states.values()) and (new := [service for service, has in states.items() if has is None]):
        old = next(service for service, has in states.items() if has)
        raise ConfigError(
            f"{new[0].subject} is new, and the controllers cannot change under way; undeploy, copy "
            f"{old.data}/state.json of {old.machine} into {DATA}/controller-NAME/ on each new machine, "
            f"delete any {DATA}/etcd-*, and deploy again"
        )


def _scratch_copy(secrets: Path) -> Path:
    """Return a copy of the secrets, in which a dry run can make its certificates."""
    copy = wheels.cache().with_name("dry-run")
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
        return {
            "name": service.name,
            "role": service.role,
            "user": user,
            "capabilities": capabilities,
            "command": units.command(layout, service, facts, PurePosixPath(shipped[-1].folder)),
            "secrets": [
                {"name": p.name, "source": str(p)} for p in _secrets(layout, service, facts, authority)
            ],
        }

    return {
        "layers": list(map(asdict, shipped)),
        "build": build and asdict(build),
        "keep": [each.folder for each in shipped] + ([build.folder] if build else []),
        "environment": environment,
        "units": list(map(unit, machine.services)),
    }


def _secrets(layout: Layout, service: Service, facts: MachineFacts, authority: Authority) -> list[Path]:
    if service.role not in units.TLS_ROLES or service.address is None:
        return []
    folder = authority.provide(service.name, [service.address.host, facts.addresses[service.address.host]])
    names = [tls.AUTHORITY, tls.CERTIFICATE, tls.KEY]
    if service.role == "shim":
        write_private(folder / units.STORE_FILE, layout.store_url(service.subject).encode())
        names.append(units.STORE_FILE)
    return [folder / name for name in names]


if __name__ == "__main__":
    request = json.load(sys.stdin)
    try:
        everywhere = {name: MachineFacts(**facts) for name, facts in request["facts"].items()}
        print(json.dumps(plans(load(Path(sys.argv[1])), everywhere, request["dry"])))
    except (DistCacheError, OSError) as error:
        sys.exit(f"problem: {error}")
