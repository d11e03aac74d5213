"""Makes a Redis slow or full."""

from __future__ import annotations

import time
from dataclasses import dataclass

from distcache.drills import store_access
from distcache.drills.faults.action import Action
from distcache.drills.faults.model import Fault, Kind

# The time between two stalls in which a slow store works off what has come meanwhile.
_GAP_SECONDS = 0.02


def action_for(fault: Fault, url: str) -> Action:
    return SlowStore(url, fault.amount) if fault.kind == Kind.SLOW else FullStore(url)


@dataclass
class SlowStore(Action):
    """Pauses Redis's clients again and again, so that a command waits for up to that long."""

    url: str
    seconds: float

    def __post_init__(self) -> None:
        self._paused_until = 0.0

    def start(self) -> None:
        with store_access.connected(self.url) as connection:
            connection.client_pause(max(1, round(self.seconds * 1000)))
        self._paused_until = time.monotonic() + self.seconds

    def renew(self) -> None:
        if time.monotonic() > self._paused_until + _GAP_SECONDS:
            self.start()

    def end(self) -> None:
        time.sleep(max(0.0, self._paused_until - time.monotonic()))


@dataclass
class FullStore(Action):
    """Has Redis refuse writes. Eviction goes off first and returns last, so that the user's keys stay."""

    url: str

    def __post_init__(self) -> None:
        self._before: dict[str, str] = {}

    def start(self) -> None:
        with store_access.connected(self.url) as connection:
            self._before = connection.config_get("maxmemory*")
        self._configure({"maxmemory-policy": "noeviction", "maxmemory": "1"})

    def end(self) -> None:
        if self._before:
            self._configure({name: self._before[name] for name in ("maxmemory", "maxmemory-policy")})

    def _configure(self, settings: dict[str, str]) -> None:
        with store_access.connected(self.url) as connection:
            for name, value in settings.items():
                connection.config_set(name, value)
