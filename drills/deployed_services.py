"""What a drill on a deployment asks of the operator's machine, which alone can log in to the others."""

from __future__ import annotations

import itertools
import json
import threading
from collections.abc import Sequence
from contextlib import suppress

from distcache.core.errors import DistCacheError
from distcache.deploy import operations
from distcache.deploy.fleet import Fleet
from distcache.deploy.layout import PYTHON
from distcache.deploy.units import STORE_FILE
from distcache.drills import store_access
from distcache.drills.faults.in_deployment import DeploymentInjector
from distcache.drills.faults.injection import HeldInjection
from distcache.drills.faults.model import Fault


class DeployedServices:
    """Injects faults, reads stores, and notices services that crash meanwhile. Threads may share it."""

    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._injector = DeploymentInjector(fleet)
        self._injections: dict[int, tuple[HeldInjection, list[str]]] = {}
        self._numbers = itertools.count()
        self._lock = threading.Lock()
        # Each service's process. One that a fault has ended has none until it is seen to run again.
        self._pids: dict[str, int] = self._running()
        self._ended: dict[str, int | None] = {}
        self._crashes: dict[str, None] = {}

    def prepare(self, fault: Fault) -> int:
        """Get a fault ready, and return its number."""
        number = next(self._numbers)
        self._injections[number] = self._injector.prepare(fault), self._injector.ended_by(fault)
        return number

    def start(self, number: int) -> None:
        injection, services = self._injections[number]
        with self._lock:
            self._ended.update({name: self._pids.pop(name, None) for name in services})
        injection.start()

    def end(self, number: int) -> None:
        self._injections[number][0].end()
        del self._injections[number]

    def close(self) -> None:
        """Heal what is left. A holder that cannot be reached does so by itself."""
        for injection, _ in list(self._injections.values()):
            with suppress(DistCacheError):
                injection.heal()

    def crashes(self) -> list[str]:
        """Describe the services that have died by themselves, and note those that have been restarted."""
        known = dict(self._pids)
        running = self._running()
        with self._lock:
            for name, pid in known.items():
                if running.get(name) != pid and self._pids.get(name) == pid:
                    self._crashes[f"{name} has died by itself; see `distcache logs`"] = None
            for name, old in list(self._ended.items()):
                if running.get(name, old) != old:
                    self._pids[name] = running[name]
                    del self._ended[name]
            return list(self._crashes)

    def stored(self, server: str, keys: Sequence[str]) -> list[str | None]:
        """Return what the server's store holds of the keys. Keys and values are in hexadecimal."""
        shim = self._injector.service("shim", server)
        command = [PYTHON, "-I", "-m", store_access.__name__, shim.settings / STORE_FILE]
        remote = self._fleet.start(shim.machine, command)
        remote.send(json.dumps(keys).encode())
        return list(json.loads(remote.finish()))

    def memory_usage(self) -> dict[str, tuple[int, int]]:
        services = operations.service_statuses(self._fleet).services
        return {s.name: (s.pid, s.resident_bytes or 0) for s in services if s.pid and s.role != "link"}

    def _running(self) -> dict[str, int]:
        return {name: pid for name, (pid, _) in self.memory_usage().items()}
