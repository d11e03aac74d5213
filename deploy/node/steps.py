"""The steps of a deployment that run on its machines. /opt/distcache/bin/step sets their environment."""

from __future__ import annotations

import asyncio
import importlib
import json
import os
import secrets
import sys
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from distcache.core.runtime import startup

with startup.importing():
    from distcache.clients.blocking import Client
    from distcache.control import health, remote
    from distcache.control.lease import DEFAULT_PREFIX
    from distcache.core import topology
    from distcache.core.address import Address
    from distcache.core.errors import DistCacheError, StoreError, UnavailableError
    from distcache.core.protocol.messages import Concern, ConcernKind
    from distcache.core.runtime import daemon, rpc, tls
    from distcache.core.runtime.tcp import Tcp
    from distcache.deploy.layout import DRAINED, ETCD_PORT, TOPOLOGY

TIMEOUT = 60.0
# bf_switchd can take minutes to start.
SWITCH_TIMEOUT = 600.0
COMPILE_TIMEOUT = 180.0
PROGRESS_SECONDS = 2.0
# Every change of the cluster causes these briefly.
_PASSING = (ConcernKind.DAEMON_BEHIND, ConcernKind.UNPROBED)
_SERVICES = ("agents.__main__", "control.__main__", "control.etcd", "servers.__main__", "deploy.node.switch")
_IMPORTED_LATE = (
    "distcache.clients.asynchronous",
    "distcache.tofino.bfrt.grpc_driver",
    "prometheus_client.core",
    "redis.asyncio",
)


def smoke_key() -> str:
    return f"distcache-smoke:{secrets.token_hex(8)}"


def warm() -> None:
    """Import what the services use. That writes their bytecode, and shows that the wheels work."""
    for module in (*(f"distcache.{name}" for name in _SERVICES), *_IMPORTED_LATE):
        importlib.import_module(module)


def smoke(key: str = "") -> None:
    """Write this key or a random one, and read it until a switch answers."""
    key, written = key or smoke_key(), secrets.token_bytes(16)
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
    # The nodes that are left out. A concern about one of them holds nothing up.
    skipped: frozenset[str] = frozenset()

    @classmethod
    def from_environment(cls) -> RollingSteps:
        """DISTCACHE_SKIPPED has the names of the nodes that are left out, and such controllers' addresses."""
        skipped = frozenset(os.environ.get("DISTCACHE_SKIPPED", "").split())
        return cls(
            Tcp(tls.load(Path(os.environ["DISTCACHE_TLS"]))),
            [address for address in os.environ["DISTCACHE_CONTROLLERS"].split() if address not in skipped],
            SWITCH_TIMEOUT if os.environ.get("DISTCACHE_HAS_SDE") else TIMEOUT,
            skipped=skipped,
        )

    async def problems(self) -> None:
        for concern in (await health.check(self.network, self.controllers)).concerns:
            print(concern.text)

    async def status(self) -> None:
        """Print the problems, the migrations and the settings in force, as JSON."""
        report = await health.check(self.network, self.controllers)
        found, problems = report.status, [concern.text for concern in report.concerns]
        fields = {
            name: getattr(found, name) for name in ("migrations", "mechanism", "cache_size", "releases")
        }
        print(json.dumps({"problems": problems, **fields}))

    async def candidates(self) -> None:
        """Let only the replicas lead that are not left out."""
        # aiohttp is slow to import, and no other step needs it.
        from distcache.control import etcd
        from distcache.control.etcd_gateway import Endpoint, Gateway

        members = [Endpoint(True, Address(Address.parse(at).host, ETCD_PORT)) for at in self.controllers]
        gateway = Gateway(members, tls.load(Path(os.environ["DISTCACHE_TLS"])))
        deadline = time.monotonic() + TIMEOUT
        while True:
            try:
                return await etcd.set_candidates(gateway, DEFAULT_PREFIX, self.controllers)
            except UnavailableError as error:
                if time.monotonic() > deadline:
                    raise UnavailableError(f"etcd does not answer after {TIMEOUT:g} s: {error}") from None
            await asyncio.sleep(health.POLL_SECONDS)

    async def migrate(self) -> None:
        """Wait until no key is left to move, or until the standard input ends."""
        servers = topology.load(self.topology_file).servers
        asyncio.get_running_loop().add_reader(sys.stdin, sys.exit, "problem: interrupted")
        async with self._printing_progress():
            await remote.wait_for_migrations(self.network, self.controllers, servers, lambda _: None)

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
            subjects = {*concern.subjects, *map(nodes.real_switch, concern.subjects)}
            is_own = node in subjects or concern.kind == ConcernKind.CONTROLLER_DOWN
            return is_own and self._is_heeded(concern)

        await health.wait(self.network, self.controllers, self.timeout, matters)
        if _drain_marker(node).exists():
            await remote.set_drained(self.network, self.controllers, node, False)
            _drain_marker(node).unlink()

    async def settle(self, *starting: str) -> None:
        """Restore the spines that an interrupted run has left drained, and wait for a healthy cluster.

        The `starting` switches get longer to come up, since a software switch compiles its program first.
        So does the controller's first state, without which nothing is known of them.
        """

        def is_starting(concern: Concern) -> bool:
            is_theirs = any(name in starting for name in concern.subjects)
            is_unknown = concern.kind in (ConcernKind.CONTROLLER_DOWN, ConcernKind.NO_STATE)
            return is_unknown or (is_theirs and concern.kind == ConcernKind.DAEMON_PROBLEM)

        spines = {spine.name for spine in topology.load(self.topology_file).spines}
        for node in _drained_spines():
            if node not in spines:
                _drain_marker(node).unlink()
            elif node not in self.skipped:
                await self.after(node)
        # A controller reads its topology twice a second.
        await asyncio.sleep(max(0.0, min(1.0, self._topology_changed_at() + 1 - time.time())))
        async with self._printing_progress():
            if starting:
                await health.wait(
                    self.network, self.controllers, max(self.timeout, COMPILE_TIMEOUT), is_starting
                )
            await health.wait(self.network, self.controllers, self.timeout, self._is_heeded)

    @asynccontextmanager
    async def _printing_progress(self) -> AsyncIterator[None]:
        """While keys move during the block, print how far they are and what holds them up."""

        async def follow() -> None:
            shown: list[str] = []
            while True:
                with suppress(UnavailableError):
                    _, status = await remote.leader(self.network, self.controllers)
                    lasting = [c.text for c in status.blocking_concerns if c.kind not in _PASSING]
                    lines = ["; ".join(status.migrations), *lasting] if status.migrations else []
                    for line in lines:
                        if line not in shown:
                            print(f"progress: {line}", flush=True)
                    shown = lines
                await asyncio.sleep(PROGRESS_SECONDS)

        async with daemon.Tasks() as tasks:
            tasks.spawn("progress", follow())
            yield

    def _is_heeded(self, concern: Concern) -> bool:
        return self.skipped.isdisjoint(concern.subjects)

    def _topology_changed_at(self) -> float:
        return self.topology_file.stat().st_mtime


def _drain_marker(spine: str) -> Path:
    return Path(DRAINED, spine)


def _drained_spines() -> list[str]:
    return [path.name for path in Path(DRAINED).glob("*")]


if __name__ == "__main__":
    try:
        match sys.argv[1:]:
            case ["warm"]:
                warm()
            case ["smoke", *arguments]:
                smoke(*arguments)
            case [step, *arguments]:
                asyncio.run(getattr(RollingSteps.from_environment(), step)(*arguments))
    except DistCacheError as error:
        sys.exit(f"problem: {error}")
