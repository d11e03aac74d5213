"""The client side of BF Runtime, the gRPC protocol of bf_switchd: `connect` returns one of two drivers."""

from __future__ import annotations

from typing import Literal

from distcache.core.errors import ConfigError
from distcache.tofino.driver import Driver

__all__ = ["connect", "connect_unbound"]


def connect(
    address: str, driver: Literal["grpc", "sde"] = "grpc", *, device: int = 0, timeout: float = 5.0
) -> Driver:
    """Subscribe to the switch at `address` (host:port) and bind to the program that it runs.

    `timeout` is the deadline of each call, in seconds. Raises DisconnectedError if the switch is absent,
    not ready, or bound by another client, and SetupError if the SDE's client is wanted but missing.
    """
    # Imported here, so that the schema and LocalDriver can be used without loading grpcio.
    if driver == "grpc":
        from distcache.tofino.bfrt.grpc_driver import GrpcDriver

        return GrpcDriver(address, device, timeout)
    if driver == "sde":
        from distcache.tofino.bfrt.sde_driver import SdeDriver

        return SdeDriver(address, device, timeout)
    raise ConfigError(f"there is no BF Runtime driver named {driver!r}; choose 'grpc' or 'sde'")


def connect_unbound(address: str, *, device: int = 0, timeout: float = 5.0) -> Driver:
    """Connect beside the client that is bound, such as an agent. This driver gets no digests."""
    from distcache.tofino.bfrt.grpc_driver import GrpcDriver

    return GrpcDriver(address, device, timeout, binds=False)
