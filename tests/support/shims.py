"""Shim daemons in the test's own event loop, on real stores. The test is their controller and client."""

import asyncio
import itertools
from contextlib import AsyncExitStack, asynccontextmanager

from distcache.core.protocol import calls as calls_
from distcache.core.protocol import wire
from distcache.core.protocol.calls import Call, Flag
from distcache.core.protocol.keys import BUCKETS, digest_of
from distcache.core.protocol.messages import ShimConfig
from distcache.core.protocol.wire import Op, Status
from distcache.core.runtime import daemon
from distcache.core.runtime.tcp import Tcp
from distcache.servers.__main__ import open_store
from distcache.servers.daemon import ShimDaemon
from support import calls

_sequences = itertools.count(1)


async def eventually(condition):
    """Return the first true result of a coroutine function. The test's own timeout bounds the wait."""
    while not (result := await condition()):  # noqa: ASYNC110
        await asyncio.sleep(0.01)
    return result


class Shim:
    """It has no switches, so nothing is cached."""

    def __init__(self, name, url):
        self.name, self.url, self.address = name, url, calls.free_address()
        self.config = self.daemon = None
        self._replies = asyncio.Queue()
        self._running = AsyncExitStack()

    def load(self):
        return self.config

    def save(self, config):
        self.config = config

    async def start(self):
        self.daemon = ShimDaemon(self.name, self._send, open_store(self.url, self.name), Tcp(), self)
        tasks = await self._running.enter_async_context(daemon.Tasks())
        tasks.spawn("shim", self.daemon.run(self.address))
        await asyncio.sleep(0)

    async def stop(self):
        await self._running.aclose()

    async def configure(self, buckets=range(BUCKETS), **fields):
        epoch = self.config.epoch + 1 if self.config else 1
        await self.daemon.configure(ShimConfig(epoch, self.name, 0, [], list(buckets), **fields))

    async def shows(self, condition):
        """Return the shim's health once it meets the condition."""

        async def look():
            health = await self.daemon.health()
            return condition(health) and health

        return await eventually(look)

    async def request(self, op, key, value=b"", sequence=None, age=None):
        """Return the status and the value of the reply. With an age, the request is marked as a resend."""
        datagram = wire.request(op, 1, sequence or next(_sequences), digest_of(key), key, value)
        self.daemon.receive([datagram if age is None else wire.as_resend(datagram, age)])
        reply = await self._replies.get()
        return reply.status, reply.value

    async def served(self, op, key, value=b""):
        """Repeat the request until it is carried out, and return its value."""
        while (reply := await self.request(op, key, value))[0] in (Status.RETRY, Status.UNKNOWN):  # noqa: ASYNC110
            await asyncio.sleep(0.01)
        assert reply[0] in (Status.OK, Status.ABSENT), reply
        return reply[1] if reply[0] == Status.OK else None

    async def call(self, *commands, flags=Flag.NONE, watched=(), sequence=None):
        """Return the verdict on some commands and their replies, or the status and the text of a refusal."""
        call = Call([[word.encode() for word in command.split()] for command in commands], flags, watched)
        key = next(itertools.chain(*call.read_and_written()), b"")
        status, value = await self.request(call.op, key, call.pack(), sequence)
        return calls_.unpack_reply(value) if status == Status.OK else (Status(status), value)

    async def values(self, keys):
        return {key: await self.served(Op.GET, key) for key in keys}

    def _send(self, datagrams):
        for datagram in datagrams:
            self._replies.put_nowait(wire.decode(datagram))
        return 0


@asynccontextmanager
async def running(name, url):
    shim = Shim(name, url)
    await shim.start()
    try:
        yield shim
    finally:
        await shim.stop()
