"""Backs up and restores a deployment, by remote jobs. The folder is on the operator's machine.

The keys are read and written on a client's machine, and their records pass through the job's SSH session. The
controller's state is fetched on a controller's machine. This module is the program of all three jobs.
"""

from __future__ import annotations

import asyncio
import base64
import functools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from distcache.clients.backup import restoring, saving
from distcache.clients.backup.reading import Saved
from distcache.clients.copying.progress import KeyCounts
from distcache.core.errors import UnavailableError
from distcache.core.runtime import tls
from distcache.core.runtime.tcp import Tcp
from distcache.deploy import backup, remote_job
from distcache.deploy.layout import STEP
from distcache.deploy.remote_job import Operator

if TYPE_CHECKING:
    from distcache.deploy.fleet import Fleet

_CHUNK_BYTES = 256 << 10
# A job reports after each batch, and gives up on a request well within this time.
_SILENCE_SECONDS = 180.0


@dataclass(frozen=True)
class DeployedCluster:
    """The `backup.Cluster` of a deployment, as the operator's machine reaches it."""

    fleet: Fleet

    def controller_state(self) -> bytes:
        layout = self.fleet.layout
        folders = {each.machine: each.settings for each in layout.services if each.role == "controller"}
        machine = self._first_reachable(folders, "controller")
        task = {"job": "state", "tls": str(folders[machine]), "controllers": layout.controller_addresses}
        return str(remote_job.run(self.fleet, __name__, task, {}, machine, _SILENCE_SECONDS)).encode()

    def problems(self) -> list[str]:
        return self.fleet.on_a_controller([STEP, "problems"]).splitlines()

    def save(self, destination: saving.Destination, on_progress: saving.OnProgress) -> Saved:
        handlers: dict[str, Callable[..., Any]] = {
            "append": lambda text: destination.append(base64.b64decode(text)),
            "keep": destination.keep,
            "discard": destination.discard,
            "progress": on_progress,
        }
        return Saved(**self._on_a_client({"job": "save"}, handlers))

    def restore(
        self, chunks: Iterator[bytes], options: restoring.Options, on_progress: Callable[[KeyCounts], None]
    ) -> KeyCounts | None:
        handlers: dict[str, Callable[..., Any]] = {
            "read": lambda: base64.b64encode(next(chunks, b"")).decode(),
            "progress": lambda counts: on_progress(KeyCounts(**counts)),
        }
        counts = self._on_a_client({"job": "restore", "options": options}, handlers)
        return None if counts is None else KeyCounts(**counts)

    def _on_a_client(self, task: dict[str, Any], handlers: dict[str, Callable[..., Any]]) -> Any:
        layout = self.fleet.layout
        machine = self._first_reachable(
            (each.name for each in layout.machines.values() if each.client), "client"
        )
        task = {**task, "service": str(layout.service_address)}
        return remote_job.run(self.fleet, __name__, task, handlers, machine, _SILENCE_SECONDS)

    def _first_reachable(self, machines: Iterable[str], role: str) -> str:
        problems = [f"no {role}'s machine can be reached"]
        for machine in machines:
            try:
                self.fleet.run(machine, ["true"])
            except UnavailableError as error:
                problems.append(str(error))
            else:
                return machine
        raise UnavailableError("; ".join(problems))


class _ToOperator:
    """The `Destination` on the client's machine. A slow operator holds it up, so little is buffered."""

    def __init__(self, operator: Operator) -> None:
        self._operator = operator
        self._buffer = bytearray()

    def append(self, data: bytes) -> None:
        self._buffer += data
        if len(self._buffer) >= _CHUNK_BYTES:
            self._send()

    def keep(self, server: str, keys: int) -> None:
        self._send()
        self._operator.ask("keep", server, keys)

    def discard(self) -> None:
        self._buffer.clear()
        self._operator.ask("discard")

    def _send(self) -> None:
        for start in range(0, len(self._buffer), _CHUNK_BYTES):
            self._operator.tell(
                "append", base64.b64encode(self._buffer[start : start + _CHUNK_BYTES]).decode()
            )
        self._buffer.clear()


def _work(task: dict[str, Any], operator: Operator) -> Any:
    if task["job"] == "state":
        return backup.controller_state(Tcp(tls.load(Path(task["tls"]))), task["controllers"]).decode()
    if task["job"] == "save":
        report = functools.partial(operator.tell, "progress")
        return asdict(asyncio.run(saving.save(task["service"], _ToOperator(operator), report)))
    counts = asyncio.run(
        restoring.restore(
            task["service"],
            iter(lambda: base64.b64decode(operator.ask("read")), b""),
            restoring.Options(*task["options"]),
            lambda so_far: operator.tell("progress", asdict(so_far)),
        )
    )
    return None if counts is None else asdict(counts)


if __name__ == "__main__":
    remote_job.serve(_work)
