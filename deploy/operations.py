"""Reports a deployed cluster's status, reads its logs, restarts its services and makes support bundles."""

from __future__ import annotations

import io
import json
import queue
import tarfile
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from distcache.core import urls
from distcache.core.errors import ConfigError, DistCacheError
from distcache.core.protocol.messages import ClusterStatus
from distcache.deploy.fleet import Fleet
from distcache.deploy.layout import SERVICE, SOFTWARE, STEP, Layout, Service

RUNNING = "running"
# Longer than the steps' own timeouts, so that a step can say why it failed.
_STEP_SECONDS = 900.0
_BUNDLED_LINES = 5000
# An earlier release has only the second step.
_ASK_STATUS = f"{STEP} status 2>/dev/null || {STEP} problems"
_DESCRIBE_MACHINE = f"""
uname -a; cat /etc/os-release; uptime; free -m; df -h /opt /var/lib; ls -l {SOFTWARE}
PATH=$PATH:/usr/sbin:/sbin; ip -s link; ip address; ip route; ip neighbor
ls {SOFTWARE}/libraries-*/lib/python*/site-packages | grep dist-info
cat /etc/systemd/system/distcache-*.service /etc/distcache/*.conf 2>/dev/null; true
"""


@dataclass(frozen=True)
class ServiceStatus:
    """Whether one service runs. The fields are keys of `distcache status --json`."""

    name: str
    role: str
    machine: str
    # RUNNING, "stopped", "not deployed" or "unknown".
    state: str
    pid: int | None = None
    resident_bytes: int | None = None


@dataclass(frozen=True)
class DeploymentStatus:
    """The state of every service, and what is wrong with the cluster."""

    services: list[ServiceStatus]
    # The machines that do not answer, and the cluster's own concerns.
    problems: list[str]
    # As the leading controller reports them. One of an earlier release leaves them empty.
    migrations: list[str] = field(default_factory=list)
    mechanism: str = ""
    cache_size: int = 0
    releases: dict[str, str] = field(default_factory=dict)

    @property
    def in_force(self) -> str:
        """The mechanism, the cache size and the release in words, or nothing if they are not known."""
        return ClusterStatus(
            True, mechanism=self.mechanism, cache_size=self.cache_size, releases=self.releases
        ).in_force

    @property
    def healthy(self) -> bool:
        return not self.problems and all(service.state == RUNNING for service in self.services)


def service_statuses(fleet: Fleet) -> DeploymentStatus:
    """Ask each machine which of its services run."""
    found = DeploymentStatus([], [])
    for machine, answer in fleet.each(lambda machine: fleet.run(machine, [SERVICE, "status"])).items():
        if isinstance(answer, DistCacheError):
            found.problems.append(str(answer))
        lines = (
            {words[0]: words[1:] for words in map(str.split, answer.splitlines())}
            if isinstance(answer, str)
            else None
        )
        for service in fleet.layout.machines[machine].services:
            pid, size = map(int, [*(lines or {}).get(service.name, ()), 0, 0][:2])
            state = "unknown" if lines is None else "stopped" if service.name in lines else "not deployed"
            details = (RUNNING, pid, size << 10) if pid else (state, None, None)
            found.services.append(ServiceStatus(service.name, service.role, machine, *details))
    return found


def status(fleet: Fleet) -> DeploymentStatus:
    """Return the services' states, with the problems that the cluster's health check finds."""
    found = service_statuses(fleet)
    fields: dict[str, Any]
    try:
        answer = fleet.on_a_controller(["sh", "-c", _ASK_STATUS])
        fields = json.loads(answer) if answer.startswith("{") else {"problems": answer.splitlines()}
    except DistCacheError as error:
        fields = {"problems": [str(error)]}
    problems = list(dict.fromkeys([*found.problems, *fields.pop("problems")]))
    known = {name: fields[name] for name in vars(found) if name in fields}
    return DeploymentStatus(found.services, problems, **known)


def select_services(layout: Layout, names: list[str]) -> list[Service]:
    """Return the services of these names, nodes, roles or machines. Without a name, return all."""

    def aliases(service: Service) -> tuple[str, ...]:
        return service.name, service.subject, service.role, service.machine

    for name in names:
        if not any(name in aliases(service) for service in layout.services):
            raise ConfigError(f"{name!r} is no service, node, role or machine; `distcache status` lists them")
    return [service for service in layout.services if not names or set(names) & set(aliases(service))]


def logs(
    fleet: Fleet, services: list[Service], lines: int, follow: bool
) -> Iterator[tuple[Service, str | DistCacheError]]:
    """Yield the last lines of each service's log, or an error where a log cannot be read.

    A service's lines come together, unless the logs are followed.
    """
    incoming: queue.Queue[tuple[Service, list[str | DistCacheError] | None]] = queue.Queue(1000)

    def read(some: list[Service]) -> None:
        for service in some:
            try:
                if follow:
                    remote = fleet.start(
                        service.machine, [SERVICE, "logs", lines, service.name, "follow"], None
                    )
                    for line in iter(remote.line, b""):
                        incoming.put((service, [line.decode(errors="replace").rstrip("\n")]))
                    remote.finish()
                else:
                    text = fleet.run(service.machine, [SERVICE, "logs", lines, service.name])
                    incoming.put((service, [*text.splitlines()]))
            except DistCacheError as error:
                incoming.put((service, [error]))
                break
        incoming.put((some[0], None))

    machines = dict.fromkeys(service.machine for service in services)
    groups = (
        [[s] for s in services] if follow else [[s for s in services if s.machine == m] for m in machines]
    )
    for group in groups:
        threading.Thread(target=read, args=(group,), daemon=True).start()
    for _ in groups:
        while (entry := incoming.get())[1] is not None:
            yield from ((entry[0], line) for line in entry[1])


def restart(fleet: Fleet, services: list[Service], progress: Callable[[str], None]) -> None:
    """Restart services a node at a time, draining each spine first. Stop at a node that does not return."""
    for node, own in fleet.layout.nodes().items():
        if names := [service.name for service in own if service in services]:
            progress(f"Restarting {', '.join(names)}")
            fleet.on_a_controller([STEP, "before", node], _STEP_SECONDS)
            fleet.run(own[0].machine, [SERVICE, "restart", *names], _STEP_SECONDS)
            fleet.on_a_controller([STEP, "after", node], _STEP_SECONDS)


def bundle(fleet: Fleet, path: Path) -> list[str]:
    """Write a support bundle, and return the errors of the logs that it lacks.

    It reads no private key, and blanks the stores' passwords.
    """
    layout, found = fleet.layout, status(fleet)
    members = {"status.json": json.dumps(asdict(found), indent=1)}
    members["topology.json"] = json.dumps(layout.public().document(), indent=1)
    missing = []
    for machine, answer in fleet.each(lambda name: fleet.run(name, ["sh", "-c", _DESCRIBE_MACHINE])).items():
        members[f"{machine}/machine.txt"] = str(answer)
    for service, line in logs(fleet, layout.services, _BUNDLED_LINES, follow=False):
        name = f"{service.machine}/{service.name}.log"
        members[name] = f"{members.get(name, '')}{line}\n"
        missing += [str(line)] * isinstance(line, DistCacheError)
    passwords = _passwords(layout)
    with tarfile.open(path, "x:gz") as archive:
        for name, text in members.items():
            for password in passwords:
                text = text.replace(password, "(password)")
            info = tarfile.TarInfo(f"distcache-bundle/{name}")
            info.size, info.mtime = len(data := text.encode()), int(time.time())
            archive.addfile(info, io.BytesIO(data))
    return missing


def _passwords(layout: Layout) -> list[str]:
    found = {text for server in layout.topology.servers for text in urls.passwords(server.store or "")}
    return sorted(found, key=len, reverse=True)
