"""Starts what a benchmark needs (labs, proxies and twemproxy), and fills the stores and the caches."""

from __future__ import annotations

import itertools
import json
import shutil
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import redis

from distcache.clients.blocking import Client
from distcache.clients.stats import hits_between, reads_between
from distcache.control import buckets
from distcache.core.address import Address
from distcache.core.errors import SetupError
from distcache.core.protocol.keys import digest_of, server_bucket
from distcache.core.runtime.reaper import Reaper
from distcache.core.topology import StoreSettings
from distcache.experiments.bench.method import WrongResultError, median_microseconds
from distcache.experiments.bench.traffic import VALUE
from distcache.lab import launcher, ports, store_programs
from distcache.lab.planning import LabOptions
from distcache.lab.record import LabRecord

TIMEOUT = 60.0
_PREFIX = "distcache-bench-"
# For our stores and the peers' alike. A sync with each write would measure the disk, and slow the peers too.
STORES = StoreSettings(durability="everysec")


class Server(NamedTuple):
    """A process under test, and where it takes requests."""

    address: Address
    pid: int


def shape(racks: int = 4, servers: int = 4, spines: int = 4, **settings: object) -> dict[str, Any]:
    """Return a topology document. The defaults give that of the default lab."""
    leaves = [{"name": f"rack{n + 1}", "servers": servers} for n in range(racks)]
    return {"version": 1, "spines": spines, "leaves": [*leaves, {"name": "edge", "clients": 1}], **settings}


def until(what: str, condition: Callable[[], object]) -> None:
    """Call `condition` until it is true, with no pause between calls. Raise after TIMEOUT."""
    deadline = time.monotonic() + TIMEOUT
    while not condition():
        if time.monotonic() > deadline:
            raise SetupError(f"not within {TIMEOUT:g} s: {what}")


def heat(client: Client, keys: Sequence[bytes], share: float = 1.0) -> None:
    """Read the keys until switches of both layers answer that share of the reads."""

    def is_cached() -> bool:
        before = client.stats()
        reads = len(client.mget([*keys] * (200 // len(keys) + 1)))
        after = client.stats()
        both = after.spine_hits > before.spine_hits and after.leaf_hits > before.leaf_hits
        return both and after.server_reads - before.server_reads <= (1 - share) * reads

    until("the switches cache the hot keys", is_cached)


def time_reads(
    client: Client, keys: Iterator[bytes], value: bytes | None, hits: bool, seconds: float
) -> float:
    """Return the median microseconds of hits or of misses. Raise if over a tenth were of the other kind."""
    before = client.stats()
    median = median_microseconds(seconds, lambda: client.get(next(keys)), value)
    after = client.stats()
    hit, reads = hits_between(before, after), reads_between(before, after)
    if (reads - hit if hits else hit) > reads / 10:
        kind = "hits" if hits else "misses"
        raise WrongResultError(f"switches answered {hit:,} of {reads:,} reads that were timed as {kind}")
    return median


def by_server(lab: LabRecord, keys: Sequence[bytes]) -> dict[str, list[bytes]]:
    """Group the keys by the server that owns them."""
    owners = buckets.to_servers(server.name for server in lab.topology.servers)
    placed: dict[str, list[bytes]] = {}
    for key in keys:
        placed.setdefault(owners[server_bucket(digest_of(key))], []).append(key)
    return placed


def fill(lab: LabRecord, keys: Sequence[bytes]) -> None:
    """Write the keys straight into their stores. That bypasses coherence, so no switch may hold them."""
    for server, theirs in by_server(lab, keys).items():
        _store(lab, server, theirs)


def fill_all(lab: LabRecord, keys: Sequence[bytes]) -> None:
    """Give every store all the keys, since twemproxy places them differently."""
    for server in lab.topology.servers:
        _store(lab, server.name, keys)


def _store(lab: LabRecord, server: str, keys: Sequence[bytes]) -> None:
    with redis.Redis.from_url(lab.store_url(server)) as store:
        store.mset(dict.fromkeys(keys, VALUE))


class Fixture:
    """Starts a benchmark's processes, which all end with the block of `set_up`."""

    def __init__(self, reaper: Reaper, folder: Path) -> None:
        self._reaper = reaper
        self._folder = folder
        self._numbers = itertools.count()

    def lab(self, topology: dict[str, Any], stores: StoreSettings | None = STORES) -> LabRecord:
        """Start a lab. `stores` is None if the topology brings its own."""
        (file := self._new_path(".json")).write_text(json.dumps(topology | (vars(stores) if stores else {})))
        return launcher.start(self._new_path(""), LabOptions(file, port=0), self._reaper, lambda _: None)

    def repair(self, lab: LabRecord) -> LabRecord:
        """Thaw or restart the lab's processes, and wait until it is healthy."""
        return launcher.start(lab.folder, LabOptions(), self._reaper, lambda _: None)

    def proxy(self, lab: LabRecord, timeout: float = 30, flags: Sequence[str] = ()) -> Server:
        """Start a proxy. Before cache nodes it runs a client leaf of its own."""
        upstream = ["--service", str(lab.service)]
        if lab.topology.tunnels:
            upstream = ["--tunnel-key", str(lab.tunnel_key), "--controller", lab.controller_addresses[0]]
        command = [sys.executable, "-m", "distcache", "proxy", *upstream, *flags]
        return self.serve(lambda address, _: [*command, "--timeout", str(timeout), "--listen", str(address)])

    def redis(self, settings: StoreSettings = STORES, flags: Sequence[str] = ()) -> Address:
        """Start a Redis as a lab does, with a folder of its own for its log of writes."""
        folder = self.new_folder()
        return self.serve(
            lambda at, _: [*store_programs.redis_command(at, settings), *flags, "--dir", str(folder)]
        ).address

    def twemproxy(self, stores: Sequence[Address]) -> Server:
        def command(address: Address, spare: Address) -> list[str]:
            servers = "".join(f"    - {store}:1\n" for store in stores)
            (file := self._new_path(".yml")).write_text(
                f"pool:\n  listen: {address}\n  redis: true\n  hash: murmur\n  distribution: modula\n"
                f"  servers:\n{servers}"
            )
            return [twemproxy_program(), "-c", str(file), "-a", spare.host, "-s", str(spare.port)]

        return self.serve(command)

    def serve(self, command: Callable[[Address, Address], list[str]]) -> Server:
        """Start a server and wait until it listens. `command` is given its address, and a spare one."""
        with ports.PortReservations() as claims:
            address, spare = (Address(ports.HOST, port) for port in claims.take(2))
            pid = self._reaper.start(command(address, spare), self._folder, self._new_path(".log"))
            until(f"something listens on {address}", lambda: _is_listening(address))
        return Server(address, pid)

    def temporary_folder(self, parent: Path) -> Path:
        """Create a folder elsewhere than the others, which is deleted with them."""
        return self._reaper.temporary_folder(_PREFIX, parent)

    def new_folder(self) -> Path:
        (folder := self._new_path("")).mkdir()
        return folder

    def _new_path(self, suffix: str) -> Path:
        return self._folder / f"{next(self._numbers)}{suffix}"


@contextmanager
def set_up() -> Iterator[Fixture]:
    with Reaper() as reaper:
        yield Fixture(reaper, reaper.temporary_folder(_PREFIX))


def twemproxy_program() -> str:
    return shutil.which("nutcracker", path="/usr/sbin") or store_programs.program(
        "nutcracker", "this needs", "nutcracker"
    )


def redis_benchmark(server: Server, *options: object) -> str:
    """Run it against the server, and return what it prints."""
    program = store_programs.program("redis-benchmark", "this needs", "redis-tools")
    command = [program, "-h", server.address.host, "-p", server.address.port, *options]
    if (
        done := subprocess.run(list(map(str, command)), capture_output=True, text=True, check=False)
    ).returncode:
        raise SetupError(f"redis-benchmark has failed: {done.stderr.strip()}")
    return done.stdout


def _is_listening(address: Address) -> bool:
    time.sleep(0.02)
    with socket.socket() as probe:
        return probe.connect_ex(address) == 0
