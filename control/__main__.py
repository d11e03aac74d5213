"""The controller's command line."""

import argparse
import secrets
from pathlib import Path

from distcache.control import plan
from distcache.control.daemon import Controller, Source
from distcache.control.seat import FileSeat
from distcache.core import daemon, files, flags, topology
from distcache.core.topology import Topology


def _reader(path: Path) -> Source:
    """Parses the file again only when it has changed."""
    known: dict[bytes, Topology] = {}

    def read(previous: Topology | None) -> Topology:
        if (data := files.read_bytes(path)) not in known:
            parsed = topology.parse(files.decode_text(data, path), str(path), previous)
            plan.check(parsed)
            known.clear()
            known[data] = parsed
        return known[data]

    return read


def main() -> None:
    parser = argparse.ArgumentParser(
        "distcache-controller", description="Configure a topology's agents and shims, and handle failures."
    )
    parser.add_argument("topology", type=Path, help="it is read again whenever it changes")
    flags.add_network(parser)
    parser.add_argument("--state", type=Path, required=True, help="the file that records where the data lies")
    given = parser.parse_args()

    async def serve() -> None:
        plan.check(topology.load(given.topology))
        network, listen = flags.network(given)
        await Controller(_reader(given.topology), FileSeat(given.state), network, secrets.token_hex(8)).run(
            listen
        )

    daemon.run(serve)


if __name__ == "__main__":
    main()
