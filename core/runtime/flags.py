"""The command-line flags that the daemons share."""

from __future__ import annotations

import argparse
import os
from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager
from pathlib import Path

from distcache.core.address import Address
from distcache.core.errors import ConfigError
from distcache.core.runtime import metrics, tls
from distcache.core.runtime.tcp import Tcp


def add_network(parser: argparse.ArgumentParser, *, has_topology: bool = False) -> None:
    """Add --listen, --tls and --metrics, and --topology unless the daemon takes a topology anyway."""
    parser.add_argument("--listen", required=True, metavar="HOST:PORT", help="where to serve Thrift")
    parser.add_argument(
        "--tls",
        type=Path,
        metavar="DIR",
        help=f"speak mutual TLS, with the {tls.AUTHORITY}, {tls.CERTIFICATE} and {tls.KEY} there, "
        "which are reloaded when they change",
    )
    parser.add_argument(
        "--metrics",
        metavar="HOST:PORT",
        help="serve /metrics and /health there, under --tls if that is given",
    )
    if not has_topology:
        parser.add_argument(
            "--topology",
            type=Path,
            metavar="FILE",
            help="read only for `allow_plaintext: true`, which lets it leave loopback without --tls",
        )


def network(flags: argparse.Namespace) -> tuple[Tcp, Address]:
    """Return the network that the flags ask for, and the address to serve on.

    Plaintext is confined to loopback unless the topology allows it.
    """
    address = Address.parse(flags.listen)
    if flags.tls is not None:
        return Tcp(tls.load(flags.tls)), address
    confined = not _allows_plaintext(flags.topology)
    if confined and not address.is_loopback:
        raise ConfigError(
            f"whoever reaches {address} could reconfigure this daemon; "
            f"listen on loopback, {tls.PLAINTEXT_REMEDY}"
        )
    return Tcp(loopback_only=confined), address


def metrics_of(
    flags: argparse.Namespace, network: Tcp, role: str, read: Callable[[], Awaitable[metrics.Reading]]
) -> AbstractAsyncContextManager[None]:
    """Return a context that serves the metrics if --metrics was given, under the same rule on plaintext."""
    address = Address.parse(flags.metrics) if flags.metrics else None
    if address and network.loopback_only and not address.is_loopback:
        raise ConfigError(
            f"whoever reaches {address} could read the metrics; use loopback, {tls.PLAINTEXT_REMEDY}"
        )
    return metrics.serving(address, network.credentials, role, read)


def _allows_plaintext(path: Path | None) -> bool:
    if path is None:
        return False
    from distcache.core import topology  # Imported late, as its libraries are slow to load.

    return topology.load(path).allow_plaintext


def add_state(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--state",
        type=Path,
        metavar="FILE",
        help="keeps its configuration; default: under ~/.local/state/distcache",
    )


def state_file(flags: argparse.Namespace, role: str) -> Path:
    """Return the path of the daemon's persisted configuration."""
    home = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state")
    return flags.state or home / "distcache" / f"{role}-{Address.parse(flags.listen)}.json"
