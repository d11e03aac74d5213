"""Does harm to a deployed cluster. A harm ends with its SSH session, and so even if we are killed."""

from __future__ import annotations

import json
from collections.abc import Sequence

from distcache.core.errors import DistCacheError, UnavailableError
from distcache.deploy import operations
from distcache.deploy.fleet import Fleet, Remote
from distcache.deploy.layout import PYTHON, SERVICE, Layout, Service
from distcache.deploy.units import STORE_FILE
from distcache.drills import stores
from distcache.drills.target import Fault, Harm, Part

_ON_STORE = (PYTHON, "-I", "-m", stores.__name__)
_SIGNALS = {Harm.POWER_OFF: "KILL", Harm.KILL: "KILL", Harm.FREEZE: "STOP", Harm.SHUT_DOWN: "TERM"}


def out_of_reach(layout: Layout) -> dict[Part, str]:
    reasons: dict[Part, str] = {}
    if any(switch.backend == "hardware" for switch in layout.topology.switches):
        reasons["cables"] = "a chip's cables cannot be pulled from here"
    if any(server.store for server in layout.topology.servers):
        reasons["stores"] = "a store that the deployment does not run is left alone"
    return reasons


class FaultInjector:
    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._layout = fleet.layout
        self._harms: list[Remote] = []
        self._pids = self._running()
        self._ended: set[str] = set()
        self._casualties: dict[str, None] = {}

    def __enter__(self) -> FaultInjector:
        return self

    def __exit__(self, *_: object) -> None:
        self.undo()

    def inject(self, fault: Fault) -> None:
        service = self._service("switch" if fault.role == "cable" else fault.role, fault.subject)
        command: list[object]
        if fault.harm == Harm.UNPLUG:
            cables = self._layout.topology.cables
            cable = next(c for c in cables if (c.leaf, c.spine) == (fault.subject, fault.spine))
            command = [SERVICE, "harm", 0, service.name, cable.leaf_interface]
        elif fault.harm in _SIGNALS:
            command = [SERVICE, "harm", _SIGNALS[fault.harm], service.name]
            if fault.harm == Harm.POWER_OFF and self._layout.switch(fault.subject).backend != "hardware":
                command += self._layout.interfaces(fault.subject).values()
            if fault.harm != Harm.FREEZE:
                self._ended.add(service.name)
        else:
            command = [*_ON_STORE, fault.harm.name.lower(), self._store_file(fault.subject)]
        remote = self._fleet.start(service.machine, command)
        if not remote.line():
            remote.finish()
            raise UnavailableError(f"{service.machine} did not confirm that {fault}")
        self._harms.append(remote)

    def undo(self) -> None:
        """Each is tried, whatever becomes of the others."""
        harms, self._harms, failures = self._harms, [], []
        for remote in reversed(harms):
            try:
                remote.finish()
            except DistCacheError as error:
                failures.append(str(error))
        if failures:
            raise UnavailableError("; ".join(failures))

    def watch_again(self) -> None:
        """Notes the new processes of the services that were ended, so that their later deaths count."""
        if self._ended:
            pids = self._running()
            self._pids.update({name: pids[name] for name in self._ended if name in pids})
            self._ended.clear()

    def casualties(self) -> list[str]:
        pids = self._running()
        for name, pid in self._pids.items():
            if pids.get(name) != pid and name not in self._ended:
                self._casualties[f"{name} has died by itself; see `distcache logs`"] = None
        return list(self._casualties)

    def stored(self, server: str, keys: Sequence[str]) -> list[str | None]:
        """Keys and values are in hexadecimal."""
        remote = self._fleet.start(
            self._service("shim", server).machine, [*_ON_STORE, "values", self._store_file(server)]
        )
        remote.send(json.dumps(keys).encode())
        return list(json.loads(remote.finish()))

    def footprints(self) -> dict[str, tuple[int, int]]:
        services = operations.conditions(self._fleet).services
        return {s.name: (s.pid, s.resident_bytes or 0) for s in services if s.pid and s.role != "link"}

    def _running(self) -> dict[str, int]:
        return {name: pid for name, (pid, _) in self.footprints().items()}

    def _store_file(self, server: str) -> str:
        return str(self._service("shim", server).settings / STORE_FILE)

    def _service(self, role: str, subject: str) -> Service:
        for service in self._layout.services:
            if (service.role, service.subject) == (role, subject):
                return service
        raise UnavailableError(f"the deployment runs no {role} for {subject}")
