"""Sets up `lab up --netns`: a network namespace for each host, and one for the switches' ends of the veths.

The machine's own namespace gets no interface, address or route.
"""

from __future__ import annotations

import hashlib
import os
import shutil
import subprocess
import sys
from collections.abc import Collection

from distcache.core.errors import SetupError
from distcache.core.protocol.wire import MTU
from distcache.core.runtime import netns
from distcache.core.topology import Host
from distcache.lab.record import LabRecord


def require_support() -> None:
    if sys.platform != "linux" or os.geteuid() != 0:
        raise SetupError("--netns needs Linux and root; run it with sudo, or leave it out")
    if shutil.which("ip") is None:
        raise SetupError("--netns needs the program ip; install iproute2")


def interface(host: Host) -> str:
    """Return the name of the switch's end of the host's veth pair."""
    return f"h{hashlib.blake2b(host.name.encode(), digest_size=7).hexdigest()}"


def names(lab: LabRecord) -> list[str]:
    hosts = lab.topology.servers + lab.topology.clients
    return list(filter(None, (lab.namespace(), *(lab.namespace(host.name) for host in hosts))))


def create(lab: LabRecord) -> None:
    """Create the namespaces that are missing, each with its veth pair, address and route."""
    layout = lab.topology
    missing = [name for name in names(lab) if not (netns.DIRECTORY / name).exists()]
    if missing:
        _ip(None, *(f"netns add {name}" for name in missing))
    for host in layout.servers + layout.clients:
        if (namespace := lab.namespace(host.name)) not in missing:
            continue
        near = interface(host)
        leaf = next(leaf for leaf in layout.leaves if leaf.name == host.leaf)
        _ip(
            lab.namespace(),
            f"link add {near} mtu {MTU} type veth peer name eth0 netns {namespace}",
            f"link set {near} up",
        )
        # The switches do not answer ARP.
        _ip(
            namespace,
            "link set lo up",
            f"link set eth0 address {host.mac} mtu {MTU} up",
            f"address add {host.address}/32 dev eth0",
            f"neighbor add {layout.service} lladdr {leaf.mac} dev eth0 nud permanent",
            f"route add default via {layout.service} dev eth0 onlink",
        )


def removal_command(name: str) -> list[str]:
    return ["ip", "netns", "delete", name]


def remove(lab: LabRecord, but: Collection[str] = ()) -> None:
    for name in names(lab):
        if name not in but and (netns.DIRECTORY / name).exists():
            _run(removal_command(name))


def _ip(namespace: str | None, *commands: str) -> None:
    _run(["ip", *(("-netns", namespace) if namespace else ()), "-batch", "-"], "\n".join(commands))


def _run(command: list[str], text: str = "") -> None:
    result = subprocess.run(command, input=text, capture_output=True, text=True, check=False, timeout=60)
    if result.returncode:
        raise SetupError(f"cannot set the network namespaces up: ip says {' '.join(result.stderr.split())}")
