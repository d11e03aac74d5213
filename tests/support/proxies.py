"""A proxy for tests, and a client that shows replies byte for byte."""

import socket
from contextlib import contextmanager

import hiredis

from support import stores
from support.labs import COMMAND


@contextmanager
def proxy(service, *flags):
    def command(address):
        return [*COMMAND, "proxy", "--listen", str(address), "--service", service]

    with stores.started(command, *flags) as (address, process):
        yield address
        assert process.poll() is None


class Raw:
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
        if kind in (b"*", b"%"):
            return line + b"".join(self.reply() for _ in range(int(size) * (1 + (kind == b"%"))))
        return line

    def pipeline(self, commands):
        self.socket.sendall(b"".join(hiredis.pack_command(tuple(words)) for words in commands))
        return [self.reply() for _ in commands]

    def __call__(self, *words):
        return self.pipeline([words])[0]
