"""The agent's command line."""

import argparse

from distcache.agents.daemon import AgentDaemon
from distcache.core import daemon
from distcache.core.address import Address
from distcache.tofino import bfrt


def main() -> None:
    parser = argparse.ArgumentParser("distcache-agent", description="Run one switch of a DistCache fabric.")
    daemon.add_listen_flags(parser)
    parser.add_argument(
        "--switch", default="127.0.0.1:50052", metavar="HOST:PORT", help="its BF Runtime server"
    )
    parser.add_argument(
        "--driver", choices=("grpc", "sde"), default="grpc", help="ours, or the SDE's bfrt_grpc"
    )
    flags = parser.parse_args()

    async def serve() -> None:
        switch = str(Address.parse(flags.switch))
        await AgentDaemon(lambda: bfrt.connect(switch, flags.driver)).run(daemon.listen_address(flags))

    daemon.run(serve)


if __name__ == "__main__":
    main()
