"""One process of the cluster: TOPOLOGY FOLDER LISTEN, and then `client-leaf`, `caches` or shims' racks."""

from __future__ import annotations

import asyncio
import gc
import sys
from contextlib import closing
from pathlib import Path

from distcache.core import topology
from distcache.core.address import Address
from distcache.core.errors import DistCacheError
from distcache.core.runtime import daemon, heap
from distcache.experiments.bench.large_cluster import Command, agents, shims


async def _serve(file: str, folder: str, listen: str, *what: str) -> None:
    heap.expect_many_calls()
    layout = topology.load(Path(file))
    part: agents.ClientLeaf | agents.Caches | shims.Shims
    if what == ("client-leaf",):
        part = agents.ClientLeaf(layout, Path(folder))
    elif what == ("caches",):
        part = agents.Caches(layout)
    else:
        part = shims.Shims(layout, Path(folder), what)

    async def obey(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with closing(writer):
            if line := (await reader.readline()).decode().strip():
                try:
                    await part.obey(command := Command(line))
                    if command is Command.PREPARE:
                        # A daemon that has a process to itself would not search its neighbours for garbage.
                        gc.freeze()
                    writer.write(b"\n")
                except DistCacheError as error:
                    writer.write(f"{error}\n".encode())

    async with await asyncio.start_server(obey, *Address.parse(listen)):
        await part.run()


if __name__ == "__main__":
    daemon.raise_descriptor_limit(1 << 14)
    daemon.run(lambda: _serve(*sys.argv[1:]))
