"""Injects faults into a deployed cluster, over SSH from the operator's machine."""

from __future__ import annotations

import json
from collections.abc import Sequence

from distcache.core.errors import DistCacheError, UnavailableError
from distcache.deploy import operations
from distcache.deploy.fleet import Fleet, RemoteCommand
from distcache.deploy.layout import PYTHON, SERVICE, Layout, Service
from distcache.deploy.units import STORE_FILE
from distcache.drills import stores
from distcache.drills.target import Component, Fault, FaultAction

_ON_STORE = (PYTHON, "-I", "-m", stores.__name__)
_SIGNALS = {
    FaultAction.POWER_OFF: "KILL",
    FaultAction.KILL: "KILL",
    FaultAction.FREEZE: "STOP",
    FaultAction.SHUT_DOWN: "TERM",
}


def unsupported(layout: Layout) -> dict[Component, str]:
    """Return the components of this deployment that no fault can be injected into, with the reasons."""
    reasons: dict[Component, str] = {"queues": "only a lab's switch can be made to drop silently"}
    if any(switch.backend == "hardware" for switch in layout.topology.switches):
        reasons["cables"] = "a chip's cables cannot be pulled from here"
    if any(server.store for server in layout.topology.servers):
        reasons["stores"] = "a store that the deployment does not run is left alone"
    return reasons


class FaultInjector:
    """Injects and undoes faults, and notices services that crash meanwhile.

    Each fault lasts only as long as its SSH session, so it ends even if this process is killed.
    """

    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._layout = fleet.layout
        self._sessions: list[RemoteCommand] = []
        self._pids = self._running()
        self._ended: set[str] = set()
        self._crashes: dict[str, None] = {}

    def __enter__(self) -> FaultInjector:
        return self

    def __exit__(self, *_: object) -> None:
        self.undo()

    def inject(self, fault: Fault) -> None:
        service = self._service("switch" if fault.role == "cable" else fault.role, fault.subject)
        command: list[object]
        if fault.kind == FaultAction.UNPLUG:
            cables = self._layout.topology.cables
            cable = next(c for c in cables if (c.leaf, c.spine) == (fault.subject, fault.spine))
            command = [SERVICE, "fault", 0, service.name, cable.leaf_interface]
        elif fault.kind in _SIGNALS:
            command = [SERVICE, "fault", _SIGNALS[fault.kind], service.name]
            if (
                fault.kind == FaultAction.POWER_OFF
                and self._layout.switch(fault.subject).backend != "hardware"
            ):
                command += self._layout.interfaces(fault.subject).values()
            if fault.kind != FaultAction.FREEZE:
                self._ended.add(service.name)
        else:
            command = [*_ON_STORE, fault.kind.name.lower(), self._store_file(fault.subject)]
        remote = self._fleet.start(service.machine, command)
        if not remote.line():
            remote.finish()
            raise UnavailableError(f"{service.machine} did not confirm that {fault}")
        self._sessions.append(remote)

    def undo(self) -> None:
        """End every fault, the latest first. One that cannot be undone does not keep the others in place."""
        sessions, self._sessions, failures = self._sessions, [], []
        for remote in reversed(sessions):
            try:
                remote.finish()
            except DistCacheError as error:
                failures.append(str(error))
        if failures:
            raise UnavailableError("; ".join(failures))

    def track_restarts(self) -> None:
        """Note the new processes of the services that were ended, so that their later deaths count."""
        if self._ended:
            pids = self._running()
            self._pids.update({name: pids[name] for name in self._ended if name in pids})
            self._ended.clear()

    def crashes(self) -> list[str]:
        pids = self._running()
        for name, pid in self._pids.items():
            if pids.get(name) != pid and name not in self._ended:
                self._crashes[f"{name} has died by itself; see `distcache logs`"] = None
        return list(self._crashes)

    def stored(self, server: str, keys: Sequence[str]) -> list[str | None]:
        """Return what the server's store holds of the keys. Keys and values are in hexadecimal."""
        remote = self._fleet.start(
            self._service("shim", server).machine, [*_ON_STORE, "values", self._store_file(server)]
        )
        remote.send(json.dumps(keys).encode())
        return list(json.loads(remote.finish()))

    def memory_usage(self) -> dict[str, tuple[int, int]]:
        services = operations.service_statuses(self._fleet).services
        return {s.name: (s.pid, s.resident_bytes or 0) for s in services if s.pid and s.role != "link"}

    def _running(self) -> dict[str, int]:
        return {name: pid for name, (pid, _) in self.memory_usage().items()}

    def _store_file(self, server: str) -> str:
        return str(self._service("shim", server).settings / STORE_FILE)

    def _service(self, role: str, subject: str) -> Service:
        for service in self._layout.services:
            if (service.role, service.subject) == (role, subject):
                return service
        raise UnavailableError(f"the deployment runs no {role} for {subject}")
