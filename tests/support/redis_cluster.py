"""A real Redis Cluster of three masters on loopback."""

import tempfile
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from subprocess import Popen

import redis
from redis.crc import key_slot

from distcache.core.address import Address
from support import stores
from support.labs import eventually

RANGES = [(0, 5460), (5461, 10922), (10923, 16383)]


@dataclass
class Master:
    """One running master, with a connection to it."""

    address: Address
    process: Popen
    bus: Address
    # Over its Unix socket, so that it works whatever the port asks of a client.
    connection: redis.Redis
    socket: str
    id: bytes = b""

    def cluster(self, *arguments):
        return self.connection.execute_command("CLUSTER", *arguments)


class RedisCluster:
    """The masters of a running cluster, and ways to fill it and to move its slots."""

    def __init__(self, masters):
        self.masters = masters

    def first_owner(self, key):
        """Return the master that had the key's slot at the start."""
        return next(m for m, (_, last) in zip(self.masters, RANGES, strict=True) if key_slot(key) <= last)

    def fill(self, values):
        for key, value in values.items():
            self.first_owner(key).connection.set(key, value)

    def start_move(self, slot, source, target):
        """Move the slot's keys, as `redis-cli --cluster reshard` does, but leave the slot open."""
        target.cluster("SETSLOT", slot, "IMPORTING", source.id)
        source.cluster("SETSLOT", slot, "MIGRATING", target.id)
        source.connection.migrate(*target.address, source.cluster("GETKEYSINSLOT", slot, 10000), 0, 30000)

    def finish_move(self, slot, source, target):
        for master in (target, source):
            master.cluster("SETSLOT", slot, "NODE", target.id)
        self.settle()

    def settle(self):
        """Wait until all masters serve and agree."""

        def view(master):
            lines = [line.split() for line in master.cluster("NODES").decode().splitlines()]
            return sorted((words[0], words[6], *words[8:]) for words in lines)

        eventually(
            lambda: all(
                b"cluster_state:ok" in master.cluster("INFO") and view(master) == view(self.masters[0])
                for master in self.masters
            )
        )


@contextmanager
def running(flags=lambda address: ()):
    """Yield a `RedisCluster`. `flags` gives the further flags of the master at an address."""
    with ExitStack() as stack:
        folder, masters = stack.enter_context(tempfile.TemporaryDirectory()), []
        for epoch, (first, last) in enumerate(RANGES, 1):
            address, bus = (stack.enter_context(stores.free_address()) for _ in range(2))
            socket = f"{folder}/{epoch}.sock"
            own = ("--cluster-enabled", "yes", "--cluster-port", str(bus.port), "--unixsocket", socket)
            _, process = stack.enter_context(stores.redis_server(*own, *flags(address), address=address))
            eventually(lambda bus=bus: stores.listens(bus))
            connection = stack.enter_context(redis.Redis(unix_socket_path=socket, protocol=2))
            masters.append(master := Master(address, process, bus, connection, socket))
            master.id = master.cluster("MYID")
            master.cluster("SET-CONFIG-EPOCH", epoch)
            master.cluster("ADDSLOTSRANGE", first, last)
            for earlier in masters[:-1]:
                master.cluster("MEET", *earlier.address, earlier.bus.port)
        cluster = RedisCluster(masters)
        cluster.settle()
        yield cluster
