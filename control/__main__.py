"""The controller's command line: `distcache-controller`, or `python -m distcache.control`."""

import argparse
import secrets
from pathlib import Path

from distcache.core.runtime import startup

with startup.importing():
    from distcache.control import plan
    from distcache.control.daemon import Controller
    from distcache.control.leader import TopologySource
    from distcache.control.lease import DEFAULT_PREFIX, FileLease, LeaderLease
    from distcache.core import files, topology
    from distcache.core.address import Address
    from distcache.core.decoding import decode_text
    from distcache.core.errors import ConfigError
    from distcache.core.runtime import daemon, flags, heap, tls
    from distcache.core.runtime.tcp import Tcp
    from distcache.core.topology import Topology

# The leader has two or three connections to each daemon, which in a large cluster is over the usual limit.
DESCRIPTORS = 1 << 16


def _reader(path: Path, network: Tcp) -> TopologySource:
    """Return a reader of the topology file, which parses it again only when it has changed."""
    known: dict[bytes, Topology] = {}

    def read(previous: Topology | None) -> Topology:
        if (data := files.read_bytes(path)) not in known:
            parsed = topology.parse(decode_text(data, path), str(path), previous).without_stores()
            _check(parsed, network)
            known.clear()
            known[data] = parsed
        return known[data]

    return read


def _check(layout: Topology, network: Tcp) -> None:
    plan.check(layout)
    if network.loopback_only or not (network.credentials or layout.allow_plaintext):
        daemons = [(s.name, s.agent) for s in layout.switches] + [(s.name, s.shim) for s in layout.servers]
        for name, endpoint in daemons:
            if not Address.parse(str(endpoint)).is_loopback:
                raise ConfigError(f"{name} at {endpoint} is not on loopback; {tls.PLAINTEXT_REMEDY}")


def _etcd_lease(given: argparse.Namespace, layout: Topology, network: Tcp) -> LeaderLease:
    from distcache.control.etcd import EtcdLease
    from distcache.control.etcd_gateway import Endpoint, Gateway
    from distcache.control.mirror import Mirror

    endpoints = [Endpoint.parse(url) for url in given.etcd.split(",")]
    for endpoint in endpoints:
        if not (endpoint.secure or endpoint.address.is_loopback or layout.allow_plaintext):
            raise ConfigError(
                f"etcd at {endpoint} is not on loopback; write https:// and {tls.PLAINTEXT_REMEDY}"
            )
    gateway = Gateway(endpoints, network.credentials)
    return EtcdLease(gateway, given.etcd_prefix, Mirror(given.state), given.listen)


def main() -> None:
    parser = argparse.ArgumentParser(
        "distcache-controller", description="Configure a topology's agents and shims, and handle failures."
    )
    parser.add_argument("topology", type=Path, help="it is read again whenever it changes")
    flags.add_network(parser, has_topology=True)
    parser.add_argument(
        "--state",
        type=Path,
        required=True,
        help="the file that records where the data lies; with --etcd, a copy, which seeds a new etcd",
    )
    parser.add_argument(
        "--etcd", metavar="URL[,URL...]", help="be one of several replicas, which elect a leader there"
    )
    parser.add_argument(
        "--etcd-prefix",
        default=DEFAULT_PREFIX,
        metavar="KEY",
        help="one for each cluster; default: %(default)s",
    )
    given = parser.parse_args()

    async def serve() -> None:
        heap.expect_many_calls()
        layout = topology.load(given.topology)
        network, listen = flags.network(given)
        _check(layout, network)
        lease = FileLease(given.state) if given.etcd is None else _etcd_lease(given, layout, network)
        controller = Controller(_reader(given.topology, network), lease, network, secrets.token_hex(8))
        async with flags.metrics_of(given, network, "controller", controller.reading):
            await controller.run(listen)

    daemon.raise_descriptor_limit(DESCRIPTORS)
    daemon.run(serve)


if __name__ == "__main__":
    main()
