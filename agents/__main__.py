"""The agent's command line: `distcache-agent`, or `python -m distcache.agents`."""

import argparse
import secrets

from distcache.core.runtime import startup

with startup.importing():
    from distcache.agents.agent import Agent
    from distcache.agents.cache_manager import slot_generations
    from distcache.agents.daemon import AgentDaemon
    from distcache.agents.dump import Dumper
    from distcache.agents.lease_holder import LeaseHolder
    from distcache.agents.relay import Relay
    from distcache.agents.relay_client import RelayClient
    from distcache.core.address import Address
    from distcache.core.errors import ConfigError
    from distcache.core.protocol.messages import AgentConfig
    from distcache.core.protocol.services import RELAY
    from distcache.core.runtime import daemon, flags
    from distcache.core.runtime.persisted_config import ConfigFile
    from distcache.core.runtime.tcp import Tcp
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
    parser.add_argument(
        "--relay", metavar="HOST:PORT", help="run a virtual switch, with its chip's relay there"
    )
    parser.add_argument(
        "--as-relay", action="store_true", help="run no switch, and serve the chip's agents on loopback"
    )
    parser.add_argument(
        "--controllers",
        metavar="HOST:PORT,...",
        help="for a client leaf with tunnels: where to renew its lease",
    )
    given = parser.parse_args()
    if given.relay and given.driver == "sde":
        parser.error("the agent of a virtual switch does not bind, which needs --driver grpc")

    async def serve_relay() -> None:
        switch, listen = str(Address.parse(given.switch)), Address.parse(given.listen)
        if not listen.is_loopback:
            raise ConfigError(f"a relay serves only its own machine, and {listen} is not on loopback")
        relay = Relay(lambda: bfrt.connect(switch, given.driver))
        async with Tcp(loopback_only=True).serving(RELAY, relay, listen):
            await relay.run()

    async def serve() -> None:
        switch = str(Address.parse(given.switch))
        network, listen = flags.network(given)
        controllers = [str(one) for one in Address.parse_list(given.controllers)] if given.controllers else []
        generations = slot_generations(secrets.randbits(32))
        relay = RelayClient(Tcp(loopback_only=True), str(Address.parse(given.relay))) if given.relay else None
        agent = AgentDaemon(
            lambda: bfrt.connect_unbound(switch) if relay else bfrt.connect(switch, given.driver),
            lambda driver, config, now: Agent(driver, config, generations, now),
            network,
            ConfigFile(flags.state_file(given, "agent"), AgentConfig),
            relay,
            Dumper(lambda: bfrt.connect_unbound(switch)),
            LeaseHolder(network, controllers) if controllers else None,
        )
        async with flags.metrics_of(given, network, "agent", agent.reading):
            await agent.run(listen)

    daemon.run(serve_relay if given.as_relay else serve)


if __name__ == "__main__":
    main()
