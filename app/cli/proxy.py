"""`distcache proxy`, which serves Redis clients from DistCache."""

from __future__ import annotations

import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from distcache.cli import output
from distcache.cli.cluster import DEFAULT_FOLDER, Controllers, Folder, Service, Tls, find_service, reach
from distcache.core.address import Address
from distcache.core.errors import ConfigError


def proxy(
    listen: Annotated[str, typer.Option(metavar="HOST:PORT", help="For Redis clients.")] = "127.0.0.1:6380",
    service: Service = None,
    folder: Folder = DEFAULT_FOLDER,
    password_file: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Its one line, trimmed, is the password. Default: $DISTCACHE_PROXY_PASSWORD."
        ),
    ] = None,
    no_password: Annotated[
        bool, typer.Option("--no-password", help="Listen beyond loopback without one.")
    ] = False,
    timeout: Annotated[float, typer.Option(help="Seconds until a request fails.")] = 3.0,
    metrics: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Serve /metrics and /health there.")
    ] = None,
    reorder_writes: Annotated[
        bool,
        typer.Option(
            "--reorder-writes",
            help="Send a pipeline's writes to all servers at once. Only one key's writes keep their order.",
        ),
    ] = False,
    threads: Annotated[
        int | None,
        typer.Option(min=0, max=16, metavar="N", help="Serve GETs on this many further cores. Default: 1."),
    ] = None,
    admin: Annotated[
        bool, typer.Option("--admin", help="Pass CONFIG, FUNCTION, DEBUG and the like to every store.")
    ] = False,
    atomic_transactions: Annotated[
        bool,
        typer.Option("--atomic-transactions", help="Refuse a transaction whose keys lie on several servers."),
    ] = False,
    tls_cert: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Speak only TLS, with this certificate.")
    ] = None,
    tls_key: Annotated[Path | None, typer.Option(metavar="FILE", help="The certificate's key.")] = None,
    tls_ca: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Admit only clients with a certificate from this CA.")
    ] = None,
    tunnel_key: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Run a client leaf, which reaches the cache nodes with this key, in place of --service.",
        ),
    ] = None,
    controllers: Controllers = None,
    certificates: Tls = None,
) -> None:
    """Serve Redis's commands from DistCache, until interrupted."""
    from distcache.clients.proxy import server
    from distcache.clients.proxy.interpreter import Options
    from distcache.clients.proxy.write_runs import Order
    from distcache.core.runtime import daemon, tls

    if (tls_cert or tls_key or tls_ca) and not (tls_cert and tls_key):
        raise ConfigError("TLS needs both --tls-cert and --tls-key")
    if threads and (tls_cert or sys.platform != "linux"):
        raise ConfigError("--threads needs Linux, and connections without TLS; leave it out")
    context = tls.server_context(tls_cert, tls_key, tls_ca) if tls_cert and tls_key else None
    address, metrics_address = Address.parse(listen), Address.parse(metrics) if metrics else None
    password = (
        _read_password(password_file)
        if password_file
        else os.environb.get(b"DISTCACHE_PROXY_PASSWORD") or None
    )
    server.check_settings(address, timeout, password, no_password, context)

    async def serve(upstream: Address, source: str, leaf: server.OwnLeaf | None = None) -> None:
        await server.serve(
            address,
            upstream,
            timeout=timeout,
            password=password,
            metrics_address=metrics_address,
            ready=lambda: output.progress(f"Serving Redis clients at {address}, from {source}"),
            order=Order.KEY if reorder_writes else Order.PIPELINE,
            options=Options(admin, atomic_transactions),
            tls=context,
            leaf=leaf,
            threads=threads,
        )

    if tunnel_key is None:
        service, lab = find_service(service, folder)
        if lab is None or not lab.topology.tunnels:
            # A client machine's environment names the controllers for other commands.
            if controllers and "DISTCACHE_CONTROLLERS" not in os.environ:
                raise ConfigError("--controller is for a proxy with its own client leaf; add --tunnel-key")
            upstream = Address.parse(service)
            daemon.run(lambda: serve(upstream, f"DistCache at {upstream}"))
            return
        tunnel_key, controllers = lab.tunnel_key, controllers or lab.controller_addresses

    from distcache.core.runtime.tunnel_keys import KeyFile
    from distcache.deploy.node.client_leaf import ClientLeaf
    from distcache.tofino.soft import Fabric

    keys, (network, addresses) = KeyFile(tunnel_key), reach(controllers, folder, certificates, None)
    with Fabric() as fabric:
        leaf = ClientLeaf(fabric, network, addresses, keys)
        source = f"the cache nodes of the controller at {', '.join(addresses)}"
        daemon.run(lambda: leaf.run(lambda upstream: serve(upstream, source, leaf)))


def _read_password(path: Path) -> bytes:
    from distcache.core import files

    password = files.read_text(path).strip()
    if not password or "\n" in password:
        raise ConfigError(f"{path}: must hold the password, on one line")
    return password.encode()
