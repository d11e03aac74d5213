"""A shim with its fast path in the test's own event loop. The test is its controller, agent and fabric."""

import asyncio
import functools
import itertools
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from types import SimpleNamespace

from distcache.core.address import Address
from distcache.core.protocol import wire
from distcache.core.protocol.keys import BUCKETS, digest_of
from distcache.core.protocol.messages import CacheId, CachePeer, Layer, ShimConfig
from distcache.core.protocol.wire import Op
from distcache.core.runtime import daemon
from distcache.core.runtime.datagrams import Datagrams
from distcache.core.runtime.tcp import Tcp
from distcache.servers.__main__ import open_store
from distcache.servers.daemon import ShimDaemon
from distcache.servers.data_socket import Port, open_socket
from distcache.servers.fast_path.runner import FastPath
from distcache.servers.fast_path.selector import ServingSelector
from support import calls
from support.shims import eventually

LEAF = CacheId(Layer.LEAF, 0)
_sequences = itertools.count(1)
_loop = SimpleNamespace(selector=None)


def in_serving_loop(test):
    """As `calls.in_loop`, in a loop on which the fast path can run."""

    @functools.wraps(test)
    def run(*arguments, **fixtures):
        _loop.selector = ServingSelector()
        loop = asyncio.SelectorEventLoop(_loop.selector)
        try:
            loop.run_until_complete(asyncio.wait_for(test(*arguments, **fixtures), 60))
        finally:
            loop.close()

    return run


def request(key, op=Op.GET, value=b"", digest=None):
    return wire.request(op, 1, next(_sequences), digest or digest_of(key), key, value)


class Relay:
    """Stands before a Redis, and can hold back or cut the fast path's connections alone."""

    def __init__(self, target):
        self.address, self.target = calls.free_address(), target
        # While one is clear, the fast path's commands wait here, or their replies do.
        self.commands_pass, self.replies_pass = asyncio.Event(), asyncio.Event()
        self.commands_pass.set()
        self.replies_pass.set()
        # The GETs that have come from the fast path, and the reads of their replies.
        self.gets = self.replies = 0
        self.writers = {"fast path": [], "link": []}
        self._tasks = []

    async def serve(self, reader, writer):
        self._tasks.append(asyncio.current_task())
        far_reader, far_writer = await asyncio.open_connection(*self.target)

        async def commands():
            while data := await reader.read(1 << 16):
                for kind, name in (("fast path", b"distcache-reads-"), ("link", b"distcache-shim-")):
                    self.writers[kind] += [writer] * (name in data)
                if writer in self.writers["fast path"] and b"SETNAME" not in data:
                    self.gets += data.count(b"GET\r\n")
                    await self.commands_pass.wait()
                far_writer.write(data)
            raise ConnectionError

        async def replies():
            while data := await far_reader.read(1 << 16):
                if writer in self.writers["fast path"] and data != b"+OK\r\n":
                    self.replies += 1
                    await self.replies_pass.wait()
                writer.write(data)
            raise ConnectionError

        with suppress(ConnectionError, asyncio.CancelledError):
            await daemon.together(commands(), replies())
        writer.close()
        far_writer.close()

    def cut(self, kind):
        while self.writers[kind]:
            self.writers[kind].pop().transport.abort()

    @asynccontextmanager
    async def running(self):
        server = await asyncio.start_server(self.serve, *self.address)
        try:
            yield self
        finally:
            server.close()
            await daemon.end(self._tasks)


class FastShim:
    """Its one cache is a leaf, whose agent purges while `agent.purged` is set."""

    def __init__(self, fabric, data, agent):
        self.fabric, self.data, self.agent = fabric, data, agent
        self.config = self.daemon = None

    def load(self):
        return None

    def save(self, config):
        self.config = config

    async def configure(self, **fields):
        epoch, caches = (
            self.config.epoch + 1 if self.config else 1,
            [CachePeer(LEAF, str(self.agent.address))],
        )
        await self.daemon.configure(ShimConfig(epoch, "a", 0, caches, list(range(BUCKETS)), **fields))

    def send(self, *datagrams):
        for datagram in datagrams:
            self.fabric.sendto(datagram, self.data)

    async def receive(self):
        return await asyncio.get_running_loop().sock_recv(self.fabric, 1 << 16)

    async def ask(self, datagram):
        """Send a request, and return the next packet, which must be its reply."""
        self.send(datagram)
        reply = await self.receive()
        assert wire.number_of(reply) == wire.number_of(datagram)
        return wire.decode(reply)

    def acknowledge(self, datagram):
        self.send(datagram[:1] + bytes([Op.ACK]) + datagram[2:])

    async def count(self, name):
        return (await self.daemon.counters()).get(name, 0)

    async def is_fast(self, key=b"absent", **options):
        """Read a key, and return whether the fast path has answered."""
        before = await self.count("fast_reads")
        await self.ask(request(key, **options))
        return await self.count("fast_reads") > before

    async def until_fast(self, key=b"absent", **options):
        await eventually(lambda: self.is_fast(key, **options))


@asynccontextmanager
async def running(url, threads=1, **fields):
    async with AsyncExitStack() as stack:
        fabric = stack.enter_context(open_socket(Address("127.0.0.1", 0), None))
        fabric.setblocking(False)
        udp, service = open_socket(Address("127.0.0.1", 0), None), Address(*fabric.getsockname())
        agent = await stack.enter_async_context(calls.served())
        agent.purged.set()
        shim, store = FastShim(fabric, udp.getsockname(), agent), open_store(url, "a")
        port = Port(udp, service, Datagrams(udp, service))
        fast_path = FastPath(port, store, _loop.selector, threads)
        shim.daemon = ShimDaemon("a", port.send, store, Tcp(), shim, fast_path.dropped, fast_path=fast_path)
        await stack.enter_async_context(port.feeding(shim.daemon.receive))
        tasks = await stack.enter_async_context(daemon.Tasks())
        tasks.spawn("shim", shim.daemon.run(calls.free_address()))
        await asyncio.sleep(0)
        await shim.configure(**fields)

        async def is_healthy():
            return not (await shim.daemon.health()).problem

        await eventually(is_healthy)
        yield shim
