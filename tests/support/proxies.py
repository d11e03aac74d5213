"""A proxy for tests, and a client that shows replies byte for byte."""

import re
import socket
import tempfile
from collections import Counter, defaultdict
from contextlib import contextmanager
from pathlib import Path

import hiredis

from distcache.core.protocol.keys import digest_of, server_bucket
from support import labs, stores
from support.labs import COMMAND, eventually


@contextmanager
def running(service, *flags, ulimit=None):
    """Yield a proxy's address, its process and a reader of its log, which must show no traceback.

    Without a `service`, the flags say where the cluster is.
    """
    with tempfile.NamedTemporaryFile("r") as log:

        def command(address):
            limit = f"ulimit {ulimit}; " if ulimit else ""
            shell = ["sh", "-c", f'{limit}exec "$@" 2>"$0"', log.name]
            return [
                *shell,
                *COMMAND,
                "proxy",
                "--listen",
                str(address),
                *(["--service", service] if service else []),
            ]

        with stores.started(command, *flags) as (address, process):
            yield address, process, Path(log.name).read_text
            assert process.poll() is None
        assert "Traceback" not in (text := log.read()), text


@contextmanager
def proxy(service, *flags):
    with running(service, *flags) as (address, _, _):
        yield address


@contextmanager
def on_lab(folder, topology, *flags):
    """Yield a lab of its own, and the address of a proxy for it."""
    with labs.running(folder, topology) as lab, proxy(lab.service, "--timeout", "30", *flags) as address:
        yield lab, address


def heat(address, *keys, database=0):
    """Read the keys until switches answer for all of them."""

    def is_cached():
        before = counters(address)["server_reads"]
        for _ in range(10):
            ask.pipeline([("GET", key) for key in keys])
        return counters(address)["server_reads"] == before

    with Raw(address) as ask:
        ask("SELECT", database)
        eventually(is_cached, 60)


def counters(address):
    with Raw(address) as ask:
        lines = ask("INFO", "distcache").decode().split()
    return Counter({name: int(value) for name, _, value in (line.partition(":") for line in lines) if value})


def lend(address, ask, key="lend"):
    """Send GETs on a connection until a read thread serves it."""

    def is_lent():
        before = counters(address)["thread_reads"]
        for _ in range(20):
            ask("GET", key)
        return counters(address)["thread_reads"] - before >= 20

    eventually(is_lent, 60)


def await_batches(address, name):
    """Write keys with that prefix until the proxy has learned that every server takes batches."""

    def is_shared():
        before = counters(address)["shared_writes"]
        # The keys of a pair have one server bucket.
        for pair in pairs:
            ask.pipeline([("SET", key, "v") for key in pair])
        return counters(address)["shared_writes"] - before >= len(pairs)

    by_bucket = defaultdict(list)
    for number in range(500):
        by_bucket[server_bucket(digest_of(key := f"{name}:{number}".encode()))].append(key)
    pairs = [keys[:2] for keys in by_bucket.values() if len(keys) > 1]
    with Raw(address) as ask:
        eventually(is_shared, 60)


def peak_mebibytes(process):
    return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())[1]) >> 10


class Raw:
    """A Redis client that returns each reply as its bytes on the wire."""

    def __init__(self, address):
        self.socket = socket.create_connection(address, timeout=60)
        self.file = self.socket.makefile("rb")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.file.close()
        self.socket.close()

    def reply(self):
        line = self.file.readline()
        kind, size = line[:1], line[1:-2]
        if kind in (b"$", b"=") and size != b"-1":
            return line + self.file.read(int(size) + 2)
        if kind in (b"*", b"%", b"~"):
            return line + b"".join(self.reply() for _ in range(int(size) * (1 + (kind == b"%"))))
        return line

    def send(self, commands):
        self.socket.sendall(b"".join(hiredis.pack_command(tuple(words)) for words in commands))

    def pipeline(self, commands):
        self.send(commands)
        return [self.reply() for _ in commands]

    def __call__(self, *words):
        return self.pipeline([words])[0]
