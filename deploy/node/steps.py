"""The steps of a deployment that run on its machines. /opt/distcache/bin/step sets their environment."""

from __future__ import annotations

import asyncio
import importlib
import os
import secrets
import sys
import time
from contextlib import suppress
from pathlib import Path

from distcache.clients.blocking import Client
from distcache.control import health, remote
from distcache.core.errors import DistCacheError, StoreError, UnavailableError
from distcache.core.protocol.messages import Concern, ConcernKind
from distcache.core.runtime import tls
from distcache.core.runtime.tcp import Tcp
from distcache.deploy.layout import SETTINGS, TOPOLOGY

TIMEOUT = 60.0
# bf_switchd can take minutes to start.
SWITCH_TIMEOUT = 600.0
# Its files name the spines that a step has drained, so that a run after an interruption restores them.
_DRAINED = SETTINGS / "drained"
_SERVICES = ("agents.__main__", "control.__main__", "control.etcd", "servers.__main__", "deploy.node.switch")


def warm() -> None:
    for module in (*(f"distcache.{name}" for name in _SERVICES), "prometheus_client.core"):
        importlib.import_module(module)


def smoke() -> None:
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


class _Cluster:
    def __init__(self) -> None:
        self._network = Tcp(tls.load(Path(os.environ["DISTCACHE_TLS"])))
        self._controllers = os.environ["DISTCACHE_CONTROLLERS"].split()
        self._patience = SWITCH_TIMEOUT if os.environ.get("DISTCACHE_HAS_SDE") else TIMEOUT

    async def problems(self) -> None:
        for concern in (await health.check(self._network, self._controllers)).concerns:
            print(concern.text)

    async def before(self, node: str) -> None:
        """Drains a spine that is in service beside another. With no leader the restart may be the cure."""
        with suppress(UnavailableError):
            _, status = await remote.leader(self._network, self._controllers)
            serving = [
                spine.name for spine in status.spines if spine.phase == "serving" and not spine.drained
            ]
            if node in serving and len(serving) > 1:
                _mark(node).parent.mkdir(exist_ok=True)
                _mark(node).touch()
                await remote.set_drained(self._network, self._controllers, node, True)

    async def after(self, node: str) -> None:
        """Other nodes' problems do not count: their turn may be yet to come."""

        def matters(concern: Concern) -> bool:
            return node in concern.subjects or concern.kind == ConcernKind.CONTROLLER_DOWN

        await health.wait(self._network, self._controllers, self._patience, matters)
        if _mark(node).exists():
            await remote.set_drained(self._network, self._controllers, node, False)
            _mark(node).unlink()

    async def settle(self) -> None:
        for node in _marked():
            await self.after(node)
        # A controller reads its topology twice a second.
        await asyncio.sleep(max(0.0, min(1.0, _changed_at() + 1 - time.time())))
        await health.wait(self._network, self._controllers, self._patience)


def _mark(spine: str) -> Path:
    return Path(_DRAINED, spine)


def _marked() -> list[str]:
    return [path.name for path in Path(_DRAINED).glob("*")]


def _changed_at() -> float:
    return Path(TOPOLOGY).stat().st_mtime


if __name__ == "__main__":
    try:
        match sys.argv[1:]:
            case ["warm"]:
                warm()
            case ["smoke"]:
                smoke()
            case [step, *arguments]:
                asyncio.run(getattr(_Cluster(), step)(*arguments))
    except DistCacheError as error:
        sys.exit(f"problem: {error}")
