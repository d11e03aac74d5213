"""Makes a backup of a cluster's keys and its controller's state, and restores the keys.

`LocalCluster` is a cluster that this machine reaches, such as a lab. backup_jobs.py reaches a deployment.
"""

from __future__ import annotations

import asyncio
import json
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime, timezone
from pathlib import Path
from typing import Protocol

from distcache.clients.backup import restoring, saving
from distcache.clients.backup.folder import Backup, NewBackup
from distcache.clients.backup.manifest import Manifest
from distcache.clients.backup.reading import Saved
from distcache.clients.copying.progress import KeyCounts
from distcache.control import remote
from distcache.control.state import FORMAT_VERSION
from distcache.core import release
from distcache.core.errors import DistCacheError, UnavailableError
from distcache.core.runtime import rpc
from distcache.deploy.release import digest

# How long to wait for controllers that are electing a leader.
_ELECTION_SECONDS = 5.0


class Cluster(Protocol):
    """A running cluster. A method without a docstring runs the function of its name there."""

    def controller_state(self) -> bytes: ...

    def problems(self) -> list[str]:
        """Return what the controller finds wrong with the cluster."""

    def save(self, destination: saving.Destination, on_progress: saving.OnProgress) -> Saved: ...

    def restore(
        self, chunks: Iterator[bytes], options: restoring.Options, on_progress: Callable[[KeyCounts], None]
    ) -> KeyCounts | None: ...


@dataclass(frozen=True)
class LocalCluster:
    """The `Cluster` at a service address. `reach` gives the network and the controllers' addresses."""

    service: str
    reach: Callable[[], tuple[rpc.Network, Sequence[str]]]

    def controller_state(self) -> bytes:
        return controller_state(*self.reach())

    def problems(self) -> list[str]:
        return asyncio.run(remote.leader(*self.reach()))[1].concerns

    def save(self, destination: saving.Destination, on_progress: saving.OnProgress) -> Saved:
        return asyncio.run(saving.save(self.service, destination, on_progress))

    def restore(
        self, chunks: Iterator[bytes], options: restoring.Options, on_progress: Callable[[KeyCounts], None]
    ) -> KeyCounts | None:
        return asyncio.run(restoring.restore(self.service, chunks, options, on_progress))


def make(cluster: Cluster, folder: Path, with_state: bool, on_progress: saving.OnProgress) -> Manifest:
    """Write a backup in a new or empty folder. After an error, nothing of it is left."""
    with NewBackup(folder) as new:
        try:
            # The state is fetched first as well, so that a backup does not fail for it after hours.
            state = cluster.controller_state() if with_state else None
        except UnavailableError as error:
            raise UnavailableError(
                f"the controller's state cannot be saved: {error}\n"
                "While the controllers are down, --keys-only makes a backup without it."
            ) from None
        began = _second(time.time())
        try:
            saved = cluster.save(new, on_progress)
        except UnavailableError as error:
            raise _explained(f"{error}; no backup was made", cluster) from None
        ended = _second(time.time() + 1)
        with suppress(UnavailableError):
            state = state and cluster.controller_state()
        return new.finish(release.version(), began, ended, state, saved.warnings)


def load(
    cluster: Cluster, backup: Backup, overwrite: bool, merge: bool, on_progress: Callable[[KeyCounts], None]
) -> KeyCounts | None:
    """Restore a backup that has been checked. Without `merge`, return None if the cluster may have keys."""
    options = restoring.Options(digest(backup.manifest.encode()), overwrite, merge)
    has_begun = False

    def note_progress(counts: KeyCounts) -> None:
        nonlocal has_begun
        has_begun = True
        on_progress(counts)

    try:
        return cluster.restore(backup.chunks(), options, note_progress)
    except UnavailableError as error:
        consequence = how_to_repeat(overwrite) if has_begun else "nothing was restored"
        raise _explained(f"{error}; {consequence}", cluster) from None


def how_to_repeat(overwrite: bool) -> str:
    flag = "--overwrite" if overwrite else "--yes"
    return f"the restore is incomplete, and running it again with {flag} is safe"


def _explained(failure: str, cluster: Cluster) -> UnavailableError:
    """Add the cluster's problems to a failure, since a client cannot name a server that never answered."""
    problems = []
    with suppress(DistCacheError):
        problems = cluster.problems()
    return UnavailableError("\n".join([failure, *(f"the controller reports: {each}" for each in problems)]))


def controller_state(network: rpc.Network, controllers: Sequence[str]) -> bytes:
    """Return the leader's state as a controller's state file holds it, with no store's URL."""
    deadline = time.monotonic() + _ELECTION_SECONDS
    while True:
        try:
            state, _ = asyncio.run(remote.state(network, controllers))
        except DistCacheError as error:
            if time.monotonic() > deadline:
                raise UnavailableError(str(error)) from None
            time.sleep(0.2)
        else:
            state = replace(state, topology=state.topology.without_stores())
            return json.dumps({"version": FORMAT_VERSION, **state.encode()}).encode()


def _second(moment: float) -> str:
    return datetime.fromtimestamp(moment, timezone.utc).strftime("%Y-%m-%dT%H:%M:%SZ")
