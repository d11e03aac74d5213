"""The agent's command line: `distcache-agent`, or `python -m distcache.agents`."""

import argparse
import secrets

from distcache.agents.agent import Agent
from distcache.agents.cache_manager import slot_generations
from distcache.agents.daemon import AgentDaemon
from distcache.core.address import Address
from distcache.core.protocol.messages import AgentConfig
from distcache.core.runtime import daemon, flags
from distcache.core.runtime.persisted_config import ConfigFile
from distcache.tofino import bfrt


def main() -> None:
    parser = argparse.ArgumentParser("distcache-agent", description="Run one switch of a DistCache fabric.")
    flags.add_network(parser)
    flags.add_state(parser)
    parser.add_argument(
        "--switch", default="127.0.0.1:50052", metavar="HOST:PORT", help="its BF Runtime server"
    )
    parser.add_argument(
        "--driver", choices=("grpc", "sde"), default="grpc", help="ours, or the SDE's bfrt_grpc"
    )
    given = parser.parse_args()

    async def serve() -> None:
        switch = str(Address.parse(given.switch))
        network, listen = flags.network(given)
        generations = slot_generations(secrets.randbits(32))
        agent = AgentDaemon(
            lambda: bfrt.connect(switch, given.driver),
            lambda driver, config, now: Agent(driver, config, generations, now),
            network,
            ConfigFile(flags.state_file(given, "agent"), AgentConfig),
        )
        async with flags.metrics_of(given, network, "agent", agent.reading):
            await agent.run(listen)

    daemon.run(serve)


if __name__ == "__main__":
    main()
