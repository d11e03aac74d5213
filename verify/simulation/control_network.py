"""Carries the daemons' calls. One may be late, be lost, or take effect after its caller has given up."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

from distcache.core.address import Address
from distcache.core.errors import DistCacheError, UnavailableError
from distcache.core.protocol.messages import RefusedError
from distcache.core.protocol.services import Interface, Service
from distcache.core.runtime import rpc
from distcache.verify.simulation.loop import Loop, Process, resolve
from distcache.verify.simulation.network_faults import NetworkFaults


class ControlNetwork:
    """Knows which process serves at each address, and which processes can reach one another."""

    def __init__(self, loop: Loop, network_faults: NetworkFaults) -> None:
        self.loop = loop
        self.network_faults = network_faults
        self.servers: dict[str, tuple[Process, object]] = {}
        # Each set of process names is cut off from all the others.
        self.partitions: list[set[str]] = []

    def can_reach(self, one: str, other: str) -> bool:
        return all((one in isolated) == (other in isolated) for isolated in self.partitions)


class ProcessNetwork:
    """The `rpc.Network` of one process."""

    def __init__(self, control_network: ControlNetwork, process: Process) -> None:
        self._control_network = control_network
        self._process = process

    def channel(self, service: Service[Any], address: str) -> rpc.Channel:
        return _Channel(self._control_network, self._process, address)

    @asynccontextmanager
    async def serving(
        self, service: Service[Interface], handler: Interface, address: Address
    ) -> AsyncIterator[None]:
        self._control_network.servers[str(address)] = (self._process, handler)
        yield


class _Channel:
    def __init__(self, control_network: ControlNetwork, caller: Process, address: str) -> None:
        self._control_network = control_network
        self._caller = caller
        self._address = address

    async def send(self, call: rpc.Call) -> Any:
        if not self._caller.alive:
            raise asyncio.CancelledError
        loop, answer = self._control_network.loop, self._control_network.loop.create_future()
        self._send(answer, self._arrive, answer, call)
        timer = loop.call_later(call.timeout, resolve, answer, self._failure("it gave no answer"))
        try:
            result = await answer
        finally:
            timer.cancel()
        if isinstance(result, DistCacheError):
            raise result
        return result

    def close(self) -> None:
        pass

    def _send(self, answer: asyncio.Future[Any], arrive: Any, *arguments: Any) -> None:
        """Carry one message. TCP hides duplicates, and shows a loss as a broken connection."""
        if delays := self._control_network.network_faults.delays():
            self._control_network.loop.outside(delays[0], arrive, *arguments)
        else:
            self._control_network.loop.outside(0.01, resolve, answer, self._failure("the connection broke"))

    def _arrive(self, answer: asyncio.Future[Any], call: rpc.Call) -> None:
        process, handler = self._control_network.servers.get(self._address, (None, None))
        if process is not None and not self._control_network.can_reach(self._caller.name, process.name):
            return
        if process is None or not process.alive:
            resolve(answer, self._failure("it is not listening"))
            return

        async def serve() -> None:
            result = self._failure("the connection broke")
            try:
                result = await getattr(handler, call.method)(*call.arguments)
            except DistCacheError as error:
                result = RefusedError(str(error))
            finally:
                self._send(answer, resolve, answer, result if process.alive else self._failure("it has died"))

        process.spawn(serve)

    def _failure(self, reason: str) -> DistCacheError:
        return UnavailableError(f"cannot reach {self._address}: {reason}")
