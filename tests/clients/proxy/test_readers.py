"""The one reader of the proxy's connections, with Linux's poller and with that of other systems."""

import asyncio
import socket
from contextlib import closing
from types import SimpleNamespace

import pytest

from distcache.clients.proxy import readers
from distcache.clients.proxy.memory_budget import MemoryBudget


@pytest.mark.parametrize("platform", ["linux", "darwin"])
def test_it_reads_less_when_memory_is_short_and_nothing_while_paused(monkeypatch, platform):
    monkeypatch.setattr(readers, "sys", SimpleNamespace(platform=platform))

    async def main(near, far):
        budget, received = MemoryBudget(), asyncio.Queue()

        def receive(data, _):
            reading.leave(near)
            received.put_nowait(len(data))

        receiver = SimpleNamespace(is_admitted=False, receive=receive)
        with closing(readers.Readers(budget)) as reading:
            far.sendall(bytes(10_000))
            far.shutdown(socket.SHUT_WR)
            for budget.tight, length in ((True, 4096), (False, 10_000 - 4096), (False, 0)):
                reading.watch(near, receiver)
                assert await received.get() == length and received.empty()

    near, far = socket.socketpair()
    with near, far:
        asyncio.run(main(near, far))
