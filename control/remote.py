"""Talks to a cluster's controllers, whichever of them leads."""

from __future__ import annotations

import asyncio
import json
from collections.abc import Callable, Sequence

from distcache.control.state import FORMAT_VERSION, Phase, State
from distcache.core.errors import DistCacheError, UnavailableError
from distcache.core.protocol.messages import ClusterStatus, ConcernKind
from distcache.core.protocol.services import CONTROLLER
from distcache.core.runtime import daemon, rpc
from distcache.core.topology import Host

ANSWER_SECONDS = 1.0
TIMEOUT = 30.0
# How long to wait for a daemon that is down or has a problem, which may last. A slow one gets TIMEOUT.
SETTLE_SECONDS = 5.0
MIGRATION_POLL_SECONDS = 0.2


async def leader(network: rpc.Network, addresses: Sequence[str]) -> tuple[str, ClusterStatus]:
    """Return the leader's address and status. A deposed one may not know it, so the highest epoch wins."""

    async def ask(address: str) -> ClusterStatus | DistCacheError:
        try:
            return await rpc.stub(network, CONTROLLER, address, ANSWER_SECONDS).status()
        except DistCacheError as error:
            return error

    answers = dict(zip(addresses, await asyncio.gather(*map(ask, addresses)), strict=True))
    leaders = [(address, a) for address, a in answers.items() if isinstance(a, ClusterStatus) and a.leader]
    if not leaders:
        errors = [str(answer) for answer in answers.values() if isinstance(answer, DistCacheError)]
        raise UnavailableError("; ".join(["no controller is the leader", *errors]))
    return max(leaders, key=lambda found: found[1].epoch)


async def state(
    network: rpc.Network, addresses: Sequence[str], known: State | None = None
) -> tuple[State, ClusterStatus]:
    """Return the leader's state and status. The state is fetched only if `known` is of another epoch."""
    address, status = await leader(network, addresses)
    if known is not None and known.epoch == status.epoch:
        return known, status
    return await state_at(network, address), status


async def state_at(network: rpc.Network, address: str) -> State:
    """Fetch the state of the leader at that address."""
    fields = json.loads(await rpc.stub(network, CONTROLLER, address).state())
    if fields.pop("version") != FORMAT_VERSION:
        raise UnavailableError(f"the controller at {address} is of a later release; upgrade DistCache here")
    return State.decode(fields)


async def set_drained(network: rpc.Network, addresses: Sequence[str], spine: str, drained: bool) -> None:
    """Drain or restore a spine, and wait until that is done and every running daemon has followed."""
    address, _ = await leader(network, addresses)
    await rpc.stub(network, CONTROLLER, address).set_drained(spine, drained)
    wanted = Phase.OUT if drained else Phase.SERVING
    deadline = daemon.now() + TIMEOUT
    while True:
        status = await _status(network, addresses, deadline)
        phases = {item.name: item.phase for item in status.spines}
        if phases.get(spine, Phase.OUT) == wanted:
            return await _wait_for_daemons(network, addresses, f"{spine} is {wanted.value}")
        if daemon.now() > deadline:
            why = "; ".join(status.concerns)
            raise UnavailableError(
                f"{spine} is still {phases.get(spine)}; the controller keeps trying: {why}"
            )
        await asyncio.sleep(0.1)


async def wait_for_migrations(
    network: rpc.Network,
    addresses: Sequence[str],
    servers: Sequence[Host],
    report: Callable[[list[str]], None],
) -> None:
    """Wait until the leader has these servers in force, and no key is left to move.

    `report` gets the progress and the concerns whenever they change. There is no deadline for the
    migrations, but UnavailableError is raised if the leader is gone, or has other servers.
    """
    wanted, known, reported = {server.name: server.leaving for server in servers}, None, list[str]()
    deadline, has_begun = daemon.now() + TIMEOUT, False
    while True:
        try:
            known, status = await state(network, addresses, known)
        except DistCacheError:
            if daemon.now() > deadline:
                raise
        else:
            if {server.name: server.leaving for server in known.topology.servers} == wanted:
                if not known.is_moving:
                    return
                deadline, has_begun = daemon.now() + TIMEOUT, True
            elif has_begun:
                raise UnavailableError("the cluster has been given other servers while the keys were moving")
            elif daemon.now() > deadline:
                raise UnavailableError("; ".join(["the controller has other servers", *status.concerns]))
            lasting = (c.text for c in status.blocking_concerns if c.kind != ConcernKind.DAEMON_BEHIND)
            if (lines := [*status.migrations, *lasting]) and lines != reported:
                report(reported := lines)
        await asyncio.sleep(MIGRATION_POLL_SECONDS)


async def _wait_for_daemons(network: rpc.Network, addresses: Sequence[str], decision: str) -> None:
    start = daemon.now()
    while concerns := (await _status(network, addresses, start + TIMEOUT)).blocking_concerns:
        behind = [concern.text for concern in concerns if concern.kind == ConcernKind.DAEMON_BEHIND]
        waited = daemon.now() - start
        if not behind and waited > SETTLE_SECONDS:
            return
        if waited > TIMEOUT:
            raise UnavailableError(f"{decision}, but {'; '.join(behind)}; the controller keeps trying")
        await asyncio.sleep(0.05)


async def _status(network: rpc.Network, addresses: Sequence[str], deadline: float) -> ClusterStatus:
    """Return the leader's status, and wait if it is busy or being replaced. Its decisions are saved."""
    while True:
        try:
            return (await leader(network, addresses))[1]
        except UnavailableError:
            if daemon.now() > deadline:
                raise
        await asyncio.sleep(0.1)
