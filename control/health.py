"""The health check of a cluster, which labs, deployments and drills all use."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass

from distcache.control import remote
from distcache.core.errors import DistCacheError, UnavailableError
from distcache.core.protocol.messages import ClusterStatus, Concern, ConcernKind, Health
from distcache.core.protocol.services import AGENT, CONTROLLER, SHIM
from distcache.core.runtime import daemon, rpc
from distcache.core.topology import Topology

TIMEOUT = 2.0
POLL_SECONDS = 0.25
# A cable that has just been put right may be reported for this long.
MISCABLED_SECONDS = 5.0


@dataclass(frozen=True)
class HealthReport:
    """The result of one health check. A healthy cluster has no concerns, not even advisory ones."""

    # The address of the leading controller, if there is one.
    leader: str | None
    status: ClusterStatus
    # Why a daemon does not serve, by its address. The daemons themselves were asked.
    problems: dict[str, str]
    # Those problems, and then what the controller says.
    concerns: list[Concern]


async def check(
    network: rpc.Network, controllers: Sequence[str], topology: Topology | None = None
) -> HealthReport:
    """Ask the leader for its concerns, and each daemon for its own, since the leader's news may be old.

    Without a topology, it goes by the one that the leader has in force.
    """
    try:
        leader, status = await remote.leader(network, controllers)
        if topology is None and status.epoch:
            topology = (await remote.state_at(network, leader)).topology
        reported = status.typed_concerns
        if not (status.epoch or reported):
            reported = [_about_controllers("the first epoch has yet to begin")]
    except DistCacheError as error:
        leader, status = None, ClusterStatus(leader=False, concerns=[str(error)])
        reported = [_about_controllers(str(error))]
    if topology is None:
        return HealthReport(leader, status, {}, reported)
    problems = await _ask_daemons(network, controllers, topology)
    names = {switch.agent: switch.name for switch in topology.switches}
    names |= {server.shim: server.name for server in topology.servers}
    found = [
        Concern(ConcernKind.DAEMON_PROBLEM, [names[address]], f"{names[address]}: {problem}")
        if address in names
        else _about_controllers(problem)
        for address, problem in problems.items()
    ]
    distinct = {concern.text: concern for concern in found}
    for concern in reported:
        distinct.setdefault(concern.text, concern)
    return HealthReport(leader, status, problems, list(distinct.values()))


async def wait(
    network: rpc.Network,
    controllers: Sequence[str],
    timeout: float,
    matters: Callable[[Concern], bool] = lambda _: True,
) -> None:
    """Wait until no concern that matters is left, advisories aside.

    Raise UnavailableError at the timeout, or sooner for a miscabled port, which no waiting cures.
    """
    deadline, well_cabled_at = daemon.now() + timeout, daemon.now()
    while True:
        concerns = (await check(network, controllers)).concerns
        if not (left := [concern for concern in concerns if not concern.advisory and matters(concern)]):
            return
        if not (miscabled := [concern.text for concern in left if concern.kind == ConcernKind.MISCABLED]):
            well_cabled_at = daemon.now()
        elif daemon.now() > well_cabled_at + MISCABLED_SECONDS:
            raise UnavailableError("; ".join(miscabled))
        if daemon.now() > deadline:
            raise UnavailableError(f"after {timeout:g} s: {'; '.join(concern.text for concern in left)}")
        await asyncio.sleep(POLL_SECONDS)


async def _ask_daemons(
    network: rpc.Network, controllers: Sequence[str], topology: Topology
) -> dict[str, str]:
    """Return the problem of each daemon that has one, by its address."""

    async def problem_in(call: Awaitable[Health | ClusterStatus]) -> str:
        try:
            answer = await call
        except DistCacheError as error:
            return str(error)
        return answer.problem if isinstance(answer, Health) else ""

    agents, shims = [str(s.agent) for s in topology.switches], [str(s.shim) for s in topology.live_servers]
    problems = await asyncio.gather(
        *(problem_in(rpc.stub(network, AGENT, address, TIMEOUT).health()) for address in agents),
        *(problem_in(rpc.stub(network, SHIM, address, TIMEOUT).health()) for address in shims),
        *(problem_in(rpc.stub(network, CONTROLLER, address, TIMEOUT).status()) for address in controllers),
    )
    addresses = (*agents, *shims, *controllers)
    return {address: problem for address, problem in zip(addresses, problems, strict=True) if problem}


def _about_controllers(problem: str) -> Concern:
    return Concern(ConcernKind.CONTROLLER_DOWN, [], f"controllers: {problem}")
