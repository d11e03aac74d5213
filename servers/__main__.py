"""The shim's command line."""

import argparse
import os

from distcache.core import daemon
from distcache.core.address import Address
from distcache.servers.daemon import ShimDaemon


def main() -> None:
    parser = argparse.ArgumentParser("distcache-shim", description="Serve one Redis to a DistCache fabric.")
    parser.add_argument("name", help="this server's name in the topology")
    daemon.add_listen_flags(parser)
    parser.add_argument("--data", required=True, metavar="HOST:PORT", help="this server's address, port 7890")
    parser.add_argument(
        "--service", required=True, metavar="HOST:PORT", help="the service address, port 7890"
    )
    parser.add_argument("--data-netns", metavar="NAME", help="the network namespace of the --data address")
    parser.add_argument(
        "--redis",
        default=os.environ.get("DISTCACHE_REDIS", "redis://127.0.0.1:6379"),
        metavar="URL",
        help="default: $DISTCACHE_REDIS, which keeps a password out of the process list, or the local Redis",
    )
    flags = parser.parse_args()

    async def serve() -> None:
        shim = ShimDaemon(flags.name, Address.parse(flags.service), flags.redis, flags.data_netns)
        await shim.run(daemon.listen_address(flags), Address.parse(flags.data))

    daemon.run(serve)


if __name__ == "__main__":
    main()
