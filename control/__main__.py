"""The controller's command line."""

import argparse
import secrets
from pathlib import Path

from distcache.control import plan
from distcache.control.daemon import Controller, Source
from distcache.control.seat import FileSeat, Seat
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


def _replica(given: argparse.Namespace) -> Seat:
    from distcache.control.etcd import EtcdSeat
    from distcache.control.etcd_gateway import Endpoint, Gateway
    from distcache.control.mirror import Mirror

    endpoints = [Endpoint.parse(url) for url in given.etcd.split(",")]
    return EtcdSeat(Gateway(endpoints, None), given.etcd_prefix, Mirror(given.state), given.listen)


def main() -> None:
    parser = argparse.ArgumentParser(
        "distcache-controller", description="Configure a topology's agents and shims, and handle failures."
    )
    parser.add_argument("topology", type=Path, help="it is read again whenever it changes")
    flags.add_network(parser)
    parser.add_argument("--state", type=Path, required=True, help="the file that records where the data lies")
    parser.add_argument(
        "--etcd", metavar="URL[,URL...]", help="be one of several replicas, which elect a leader there"
    )
    parser.add_argument(
        "--etcd-prefix",
        default="/distcache",
        metavar="KEY",
        help="one for each cluster; default: %(default)s",
    )
    given = parser.parse_args()

    async def serve() -> None:
        plan.check(topology.load(given.topology))
        network, listen = flags.network(given)
        seat = FileSeat(given.state) if given.etcd is None else _replica(given)
        await Controller(_reader(given.topology), seat, network, secrets.token_hex(8)).run(listen)

    daemon.run(serve)


if __name__ == "__main__":
    main()
