"""Whether a deployed cluster is whole, as seen from one of its machines."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Sequence

from distcache.control import remote
from distcache.core.errors import DistCacheError, UnavailableError
from distcache.core.runtime import daemon, rpc

_ANSWER_SECONDS = 2.0


async def problems(network: rpc.Network, controllers: Sequence[str], advisories: bool = True) -> list[str]:
    """The controller's news may be old, so where it has no concern the daemons are asked too."""

    async def ask(name: str, service: rpc.Service, address: str | None) -> str:
        try:
            method = "status" if service == "Controller" else "health"
            answer = await rpc.call_once(network, service, str(address), method, deadline=_ANSWER_SECONDS)
        except DistCacheError as error:
            return f"{name}: {error}"
        return f"{name}: {answer.problem}" if service != "Controller" and answer.problem else ""

    try:
        leader, status = await remote.leader(network, controllers)
        if not status.epoch:
            # It has no state yet, and says what it is waiting for.
            return status.concerns or ["controllers: the first epoch has yet to begin"]
        state = await remote.state_at(network, leader)
    except DistCacheError as error:
        return [f"controllers: {error}"]
    answers = await asyncio.gather(
        *(ask(switch.name, "Agent", switch.agent) for switch in state.topology.switches),
        *(ask(server.name, "Shim", server.shim) for server in state.topology.servers),
        *(ask("controllers", "Controller", address) for address in controllers),
    )
    return list(
        dict.fromkeys(
            [*filter(None, answers), *(status.concerns if advisories else status.blocking_concerns)]
        )
    )


async def wait(
    network: rpc.Network,
    controllers: Sequence[str],
    patience: float,
    matters: Callable[[str], bool] = lambda _: True,
) -> None:
    deadline = daemon.now() + patience
    while found := list(filter(matters, await problems(network, controllers, advisories=False))):
        if daemon.now() > deadline:
            raise UnavailableError(f"after {patience:g} s: {'; '.join(found)}")
        await asyncio.sleep(0.25)
