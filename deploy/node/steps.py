"""The steps of a deployment that run on its machines. /opt/distcache/bin/step sets their environment."""

from __future__ import annotations

import asyncio
import importlib
import os
import secrets
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from distcache.clients.blocking import Client
from distcache.control import health, remote
from distcache.core import topology
from distcache.core.errors import DistCacheError, StoreError, UnavailableError
from distcache.core.protocol.messages import Concern, ConcernKind
from distcache.core.runtime import rpc, tls
from distcache.core.runtime.tcp import Tcp
from distcache.deploy.layout import SETTINGS, TOPOLOGY

TIMEOUT = 60.0
# bf_switchd can take minutes to start.
SWITCH_TIMEOUT = 600.0
# The files in this folder name the spines that a step has drained, so that a later run can restore them.
_DRAINED = SETTINGS / "drained"
_SERVICES = ("agents.__main__", "control.__main__", "control.etcd", "servers.__main__", "deploy.node.switch")


def warm() -> None:
    """Import what the services use. That writes their bytecode, and shows that the wheels work."""
    for module in (*(f"distcache.{name}" for name in _SERVICES), "prometheus_client.core"):
        importlib.import_module(module)


def smoke() -> None:
    """Write a key, and read it until a switch answers."""
    key, written = f"distcache-smoke:{secrets.token_hex(8)}", secrets.token_bytes(16)
    caches, deadline = os.environ["DISTCACHE_MECHANISM"] != "nocache", time.monotonic() + TIMEOUT
    with Client(os.environ["DISTCACHE_SERVICE"], timeout=TIMEOUT / 3) as client:
        value: bytes | None = written
        try:
            client.set(key, written, ex=600)
        except StoreError as error:
            # The store is full, which this deployment may be curing. Switches also cache a key's absence.
            print(f"remark: a write was refused: {error}")
            value = None
        while True:
            if client.mget([key] * 100) != [value] * 100:
                raise DistCacheError("the smoke test has read a wrong value")
            stats = client.stats()
            if stats.spine_hits or stats.leaf_hits or not caches:
                break
            if time.monotonic() > deadline:
                raise UnavailableError("no switch answers a hot key; `distcache explain` says why of any key")
        client.delete(key)
    print(f"remark: {'a switch answers a hot key' if caches else 'a server answers, and nothing is cached'}")


@dataclass(frozen=True)
class RollingSteps:
    """The steps around each restart of a rolling change. They run on a controller's machine."""

    network: rpc.Network
    controllers: list[str]
    timeout: float
    topology_file: Path = Path(TOPOLOGY)

    @classmethod
    def from_environment(cls) -> RollingSteps:
        return cls(
            Tcp(tls.load(Path(os.environ["DISTCACHE_TLS"]))),
            os.environ["DISTCACHE_CONTROLLERS"].split(),
            SWITCH_TIMEOUT if os.environ.get("DISTCACHE_HAS_SDE") else TIMEOUT,
        )

    async def problems(self) -> None:
        for concern in (await health.check(self.network, self.controllers)).concerns:
            print(concern.text)

    async def before(self, node: str) -> None:
        """Drain the node if it is a spine and another spine serves.

        Without a leader it does nothing, since the restart may be what cures that.
        """
        with suppress(UnavailableError):
            _, status = await remote.leader(self.network, self.controllers)
            serving = [
                spine.name for spine in status.spines if spine.phase == "serving" and not spine.drained
            ]
            if node in serving and len(serving) > 1:
                _drain_marker(node).parent.mkdir(exist_ok=True)
                _drain_marker(node).touch()
                await remote.set_drained(self.network, self.controllers, node, True)

    async def after(self, node: str) -> None:
        """Wait until the restarted node serves again, and restore it if `before` has drained it.

        Other nodes' problems do not count, since their own restart may cure them. A leader of the first
        release does not say which node a concern is about, so a switch or a server waits for all of its
        concerns. A controller does not: it is asked directly, and its upgrade is what replaces that leader.
        """
        nodes = topology.load(self.topology_file)
        on_data_path = node in [switch.name for switch in nodes.switches] + [
            host.name for host in nodes.servers
        ]

        def matters(concern: Concern) -> bool:
            if concern.kind == ConcernKind.UNKNOWN and not concern.subjects:
                return on_data_path
            return node in concern.subjects or concern.kind == ConcernKind.CONTROLLER_DOWN

        await health.wait(self.network, self.controllers, self.timeout, matters)
        if _drain_marker(node).exists():
            await remote.set_drained(self.network, self.controllers, node, False)
            _drain_marker(node).unlink()

    async def settle(self) -> None:
        """Restore the spines that an interrupted run has left drained, and wait for a healthy cluster."""
        for node in _drained_spines():
            await self.after(node)
        # A controller reads its topology twice a second.
        await asyncio.sleep(max(0.0, min(1.0, self._topology_changed_at() + 1 - time.time())))
        await health.wait(self.network, self.controllers, self.timeout)

    def _topology_changed_at(self) -> float:
        return self.topology_file.stat().st_mtime


def _drain_marker(spine: str) -> Path:
    return Path(_DRAINED, spine)


def _drained_spines() -> list[str]:
    return [path.name for path in Path(_DRAINED).glob("*")]


if __name__ == "__main__":
    try:
        match sys.argv[1:]:
            case ["warm"]:
                warm()
            case ["smoke"]:
                smoke()
            case [step, *arguments]:
                asyncio.run(getattr(RollingSteps.from_environment(), step)(*arguments))
    except DistCacheError as error:
        sys.exit(f"problem: {error}")
