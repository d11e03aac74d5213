"""A Thrift service to call, and daemons to run as processes."""

import asyncio
import atexit
import functools
import os
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack, asynccontextmanager, contextmanager

from distcache.core.address import Address
from distcache.core.protocol.messages import Health, RefusedError
from distcache.core.protocol.services import AGENT, CONTROLLER, SHIM
from distcache.core.runtime import rpc
from distcache.core.runtime.tcp import Tcp
from support import stores
from support.labs import eventually

_tokens = ExitStack()
atexit.register(_tokens.close)


def free_address():
    """Return a TCP address that stays bound, so nobody else gets it. It refuses until a test listens."""
    token = _tokens.enter_context(socket.socket())
    token.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    token.bind(("127.0.0.1", 0))
    return Address(*token.getsockname())


def free_udp_address():
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        return Address(*probe.getsockname())


def silent_udp_address():
    sink = _tokens.enter_context(socket.socket(type=socket.SOCK_DGRAM))
    sink.bind(("127.0.0.1", 0))
    return Address(*sink.getsockname())


def freeze(process):
    """Suspend a child process, and wait until all its threads have stopped."""
    process.send_signal(signal.SIGSTOP)
    os.waitpid(process.pid, os.WUNTRACED)


def in_loop(test):
    """Decorate an async test to run in an event loop of its own, with a timeout."""

    @functools.wraps(test)
    def run(*arguments, **fixtures):
        asyncio.run(asyncio.wait_for(test(*arguments, **fixtures), 60))

    return run


async def until(condition):
    while not condition():  # noqa: ASYNC110
        await asyncio.sleep(0.005)


class Agent:
    """A handler for the agent's service that records its calls."""

    def __init__(self):
        self.heard = []
        self.purged = asyncio.Event()

    async def configure(self, config):
        self.heard.append(config)

    async def health(self):
        return Health(7, "")

    async def counters(self):
        return {}

    async def holds(self, digests):
        return [digest == b"\xff" for digest in digests]

    async def purge(self, server):
        self.heard.append(server)
        await self.purged.wait()

    async def evict(self, entries, reason):
        raise RefusedError("not now") if entries else KeyError("a fault of ours")


@asynccontextmanager
async def served(network=None, address=None):
    agent = Agent()
    agent.address = address or free_address()
    agent.stub = rpc.stub(network or Tcp(), AGENT, str(agent.address))
    async with (network or Tcp()).serving(AGENT, agent, agent.address):
        yield agent


class Daemon:
    """A daemon in a process of its own. `module` is control, agents or servers."""

    def __init__(self, folder, module, *arguments, network=None, listen=None):
        self.address = listen or free_address()
        self._service = {"control": CONTROLLER, "agents": AGENT, "servers": SHIM}[module]
        self._network = network or Tcp()
        self._log = folder / f"{module}-{self.address.port}.log"
        command = [sys.executable, "-m", f"distcache.{module}", "--listen", self.address, *arguments]
        with self._log.open("w") as log:
            self.process = subprocess.Popen(list(map(str, command)), cwd=folder, stderr=log)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
        assert "Traceback" not in self.log

    @property
    def log(self):
        return self._log.read_text()

    def says(self, words):
        eventually(lambda: words in self.log or self.process.poll() is not None)
        assert words in self.log

    def refusal(self):
        """Wait for it to fail, and return its last line, which must be an error message."""
        assert self.process.wait(30) == 1
        last = self.log.splitlines()[-1]
        assert last.startswith("error: ")
        return last

    def call(self, method, *arguments):
        """Return the result of a call, or None if it does not answer."""
        stub = rpc.stub(self._network, self._service, str(self.address), timeout=20)
        return asyncio.run(rpc.or_none(getattr(stub, method)(*arguments)))


def topology(folder, *, shim=None, extra=""):
    """Write a topology file for a controller. Nothing listens at its agents' addresses."""
    path = folder / "topology.yaml"
    path.write_text(
        f"version: 1\n{extra}\n"
        f"spines: [{{name: spine, agent: '{free_address()}'}}]\n"
        f"leaves: [{{name: rack, agent: '{free_address()}', clients: 1,"
        f" servers: [{{name: s1, shim: '{shim or free_address()}'}}]}}]\n"
    )
    return path


@contextmanager
def empty_shim(folder, *flags, **options):
    """Run the shim of `topology` on a Redis. A controller founds no cluster until it has heard from that."""
    with (
        stores.redis_server() as (store, _),
        Daemon(folder, "servers", *shim_arguments(store), *flags, **options) as shim,
    ):
        yield shim


def shim_arguments(store=None):
    """Return a shim's command-line arguments. Without a store, nothing listens at its Redis's address."""
    return [
        *("s1", "--state", "shim.json", "--store", f"redis://{store or free_address()}"),
        *("--data", free_udp_address(), "--service", silent_udp_address()),
    ]
