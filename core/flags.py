"""The command-line flags that the daemons share."""

from __future__ import annotations

import argparse
import os
from pathlib import Path

from distcache.core import rpc
from distcache.core.address import Address
from distcache.core.errors import ConfigError


def add_network(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--listen", required=True, metavar="HOST:PORT", help="where to serve Thrift")


def network(flags: argparse.Namespace) -> tuple[rpc.Network, Address]:
    address = Address.parse(flags.listen)
    if not address.is_loopback:
        raise ConfigError(f"whoever reaches {address} could reconfigure this daemon; listen on loopback")
    return rpc.Tcp(), address


def add_state(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--state",
        type=Path,
        metavar="FILE",
        help="keeps its configuration; default: under ~/.local/state/distcache",
    )


def state_file(flags: argparse.Namespace, role: str) -> Path:
    home = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state")
    return flags.state or home / "distcache" / f"{role}-{Address.parse(flags.listen)}.json"
