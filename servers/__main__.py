"""The shim's command line."""

import argparse
import os
from pathlib import Path

from distcache.core.runtime import startup

with startup.importing():
    from distcache.core import files, urls
    from distcache.core.address import Address
    from distcache.core.errors import StoreKind
    from distcache.core.protocol.identities import node_id
    from distcache.core.protocol.messages import ShimConfig
    from distcache.core.runtime import daemon, flags
    from distcache.core.runtime.datagrams import Datagrams
    from distcache.core.runtime.persisted_config import ConfigFile
    from distcache.core.runtime.tunnel_keys import KeyFile
    from distcache.servers.daemon import ShimDaemon
    from distcache.servers.data_socket import Port, TunnelPort, open_socket
    from distcache.servers.fast_path.library import MAX_THREADS
    from distcache.servers.fast_path.runner import FastPath
    from distcache.servers.fast_path.selector import ServingSelector
    from distcache.servers.stores.base import Store
    from distcache.servers.stores.memcached_store import MemcachedStore
    from distcache.servers.stores.redis_store import RedisStore


def main() -> None:
    parser = argparse.ArgumentParser("distcache-shim", description="Serve one store to a DistCache fabric.")
    parser.add_argument("name", help="this server's name in the topology")
    flags.add_network(parser)
    flags.add_state(parser)
    parser.add_argument("--data", required=True, metavar="HOST:PORT", help="this server's address, port 7890")
    parser.add_argument(
        "--service", required=True, metavar="HOST:PORT", help="the service address, port 7890"
    )
    parser.add_argument(
        "--tunnel-key",
        type=Path,
        metavar="FILE",
        help="use a tunnel with this key: --service is then the endpoint of this server's cache node, "
        "and --data any local address, such as 0.0.0.0:0",
    )
    parser.add_argument("--data-netns", metavar="NAME", help="the network namespace of the --data address")
    parser.add_argument(
        "--store",
        default=os.environ.get("DISTCACHE_STORE", "redis://127.0.0.1:6379"),
        metavar="URL",
        help="the URL of a Redis or its Sentinels, or memcached://HOST:PORT; "
        "default: $DISTCACHE_STORE, which keeps a password out of the process list, or the local Redis",
    )
    parser.add_argument("--store-file", type=Path, metavar="FILE", help="holds the URL, in place of --store")
    parser.add_argument(
        "--admin-commands",
        action="store_true",
        help="let clients send the store CONFIG, FUNCTION and the like",
    )
    parser.add_argument(
        "--threads",
        type=int,
        default=1,
        metavar="N",
        help="how many threads, and so cores, serve the reads of keys that no switch holds; default: 1",
    )
    given = parser.parse_args()
    if not 1 <= given.threads <= MAX_THREADS:
        parser.error(f"--threads must be from 1 to {MAX_THREADS}, and not {given.threads}")
    selector = ServingSelector()

    async def serve() -> None:
        network, listen = flags.network(given)
        path = given.store_file
        store = open_store(files.read_text(path).strip() if path else given.store, given.name)
        persisted = ConfigFile(flags.state_file(given, "shim"), ShimConfig)
        port = open_port(given)
        fast_path = FastPath(port, store, selector, given.threads)
        shim = ShimDaemon(
            given.name,
            port.send,
            store,
            network,
            persisted,
            fast_path.dropped,
            admin_commands=given.admin_commands,
            port_counters=port.counters,
            fast_path=fast_path,
        )
        async with flags.metrics_of(given, network, "shim", shim.reading), port.feeding(shim.receive):
            await daemon.together(shim.run(listen), port.run())

    daemon.run(serve, selector)


def open_port(given: argparse.Namespace) -> Port:
    service = Address.parse(given.service)
    if given.tunnel_key is None:
        udp = open_socket(Address.parse(given.data), given.data_netns)
        return Port(udp, service, Datagrams(udp, service))
    keys = KeyFile(given.tunnel_key)
    udp = open_socket(Address.parse(given.data, any_port=True), given.data_netns)
    return TunnelPort(udp, node_id(given.name), service, keys)


def open_store(url: str, name: str) -> Store:
    """Return the store at this URL for the server of that name. It connects once it is run."""
    if urls.store_kind(url) is StoreKind.MEMCACHED:
        return MemcachedStore(urls.memcached_address(url))
    return RedisStore(url, name)


if __name__ == "__main__":
    main()
