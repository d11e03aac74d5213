"""Writes the folder with which a proxy that is in no topology joins a deployed cluster."""

from __future__ import annotations

from pathlib import Path

from distcache.core.errors import ConfigError
from distcache.core.runtime import tls
from distcache.deploy.certificates import Authority, has_tunnel_key
from distcache.deploy.layout import TUNNEL_KEY, Layout
from distcache.deploy.rotation_state import locked

_NAMES = {tls.AUTHORITY, tls.CERTIFICATE, tls.KEY, TUNNEL_KEY}


def write(layout: Layout, folder: Path) -> list[str]:
    """Write a certificate and the tunnels' key to a folder, and return the proxy's command.

    The folder must be new, empty or one that this has written, so that no other key is overwritten.
    """
    if not layout.topology.tunnels:
        raise ConfigError(
            f"{layout.file} lacks `links: tunnels`, and a proxy on a cable needs no credentials"
        )
    if not (has_tunnel_key(layout.secrets) and (layout.secrets / tls.AUTHORITY).exists()):
        raise ConfigError(f"{layout.secrets} has no keys for tunnels; deploy first, or restore that folder")
    if folder.exists() and not (folder.is_dir() and {path.name for path in folder.iterdir()} <= _NAMES):
        raise ConfigError(f"{folder} holds something else; name a new folder")
    if (folder / tls.KEY).exists() and not has_tunnel_key(folder):
        raise ConfigError(f"{folder} holds another certificate; name a new folder")
    with locked(layout.secrets):
        Authority(layout.secrets).issue_to_proxy(folder)
    flags = ["--controllers", ",".join(layout.controller_addresses), "--tls", folder]
    return ["distcache", "proxy", *map(str, flags), "--tunnel-key", str(folder / TUNNEL_KEY)]
