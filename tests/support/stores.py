"""Real stores for tests, each on a port of its own, and a stand-in for the shim that uses one."""

import asyncio
import socket
import subprocess
import tempfile
from contextlib import ExitStack, asynccontextmanager, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from distcache.core.address import Address
from distcache.core.protocol import commands, wire
from distcache.core.protocol.keys import digest_of
from distcache.core.runtime import daemon
from distcache.lab import ports, store_programs
from distcache.servers.__main__ import open_store
from distcache.servers.stores.memory import MemoryServer, MemoryStore
from support.certificates import Authority
from support.labs import eventually
from support.programs import require, store_program


def listens(address):
    with socket.socket() as probe:
        return probe.connect_ex(address) == 0


@contextmanager
def started(command, *flags, address=None):
    """Start a server, and yield its address and its process."""
    with free_address() as spare, tempfile.TemporaryDirectory() as folder:
        address = address or spare
        process = subprocess.Popen([*command(address), *flags], cwd=folder, stdout=subprocess.DEVNULL)
        try:
            eventually(lambda: listens(address))
            yield address, process
        finally:
            process.kill()
            process.wait()


def redis_server(*flags, **options):
    if "--tls-port" in flags:
        require("redis-server")
    return started(store_programs.redis_command, *flags, **options)


# Every server that the product is tested on. The first is the one on PATH.
MAKES = ("redis-7", "redis-6.2", "redis-8", "valkey")


def of_make(make, *flags, **options):
    """Start one of MAKES, which keeps nothing on disk."""
    if make == "redis-7":
        require("redis-server")
    program = "redis-server" if make == "redis-7" else store_program(make)

    def command(address):
        return [program, "--bind", address.host, "--port", str(address.port), "--save", ""]

    return started(command, *flags, **options)


def memcached(*flags, **options):
    require("memcached")
    return started(store_programs.memcached_command, *flags, **options)


@contextmanager
def free_address():
    with ports.PortReservations() as claims:
        yield Address("127.0.0.1", *claims.take(1))


def tls_flags(folder, address):
    """Return the flags of a Redis that speaks only TLS, with the certificates in the folder."""
    return (
        *("--port", "0", "--tls-port", str(address.port), "--tls-ca-cert-file", folder / "ca.crt"),
        *("--tls-cert-file", folder / "tls.crt", "--tls-key-file", folder / "tls.key"),
    )


def tls_options(folder):
    return f"ssl_ca_certs={folder}/ca.crt&ssl_certfile={folder}/tls.crt&ssl_keyfile={folder}/tls.key"


# Every form of URL that a topology takes for a store.
URL_KINDS = ("redis", "redis-password", "redis-user", "rediss", "unix", "memcached")


class Server(NamedTuple):
    url: str
    address: Address
    process: Any


@contextmanager
def of_kind(kind, *flags, address=None):
    """Start a store that is reached by that kind of URL."""
    with ExitStack() as stack:
        address = address or stack.enter_context(free_address())
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        url, own = f"{kind}://{address}", ()
        if kind == "redis-password":
            url, own = f"redis://:p%2Fw@{address}/3", ("--requirepass", "p/w")
        elif kind == "redis-user":
            url = f"redis://shim:secret@{address}?db=2"
            own = ("--requirepass", "other", "--user", "shim", "on", ">secret", "~*", "+@all")
        elif kind == "rediss":
            certificates = Authority(folder).issue("store")
            url, own = f"{url}?{tls_options(certificates)}", tls_flags(certificates, address)
        elif kind == "unix":
            url, own = f"unix://{folder}/redis.sock?db=1", ("--unixsocket", folder / "redis.sock")
        start = memcached if kind == "memcached" else redis_server
        yield Server(url, *stack.enter_context(start(*own, *flags, address=address)))


class StoreClient:
    """Gives a store its commands, and listens to it, as a shim does."""

    def __init__(self, store):
        self.store = store
        self.events = asyncio.Queue()
        self.connected = asyncio.Event()

    def store_connected(self):
        self.connected.set()

    def store_lost(self, reason):
        self.connected.clear()

    def stored(self, results):
        for _, result in results:
            self.events.put_nowait(result[:2])

    def send(self, op, key, value=b"", client=1, sequence=0):
        self.store.submit([wire.decode(wire.request(op, client, sequence, digest_of(key), key, value))])

    async def do(self, *request, **sender):
        """Send a request, and return the status and the value of the next result."""
        self.send(*request, **sender)
        return await self.events.get()

    async def command(self, key, *words, sequence=0):
        return (await self.do(commands.op_of(list(words)), key, commands.pack(words), sequence=sequence))[1]


@asynccontextmanager
async def shim_on(server, channel=None):
    """Yield a `StoreClient` that is connected to a `Server` or a `MemoryServer`."""
    store = MemoryStore(server, channel) if isinstance(server, MemoryServer) else open_store(server.url, "a")
    async with daemon.Tasks() as tasks:
        shim = StoreClient(store)
        tasks.spawn("store", store.run(shim))
        await shim.connected.wait()
        yield shim
