"""Divides a testbed's two switches into virtual ones, for a running cluster and for the experiments.

Each virtual node has the machine, the ports and the MAC address of the real one that runs it.
`Topology.real` undoes the division.
"""

from __future__ import annotations

import ipaddress
from collections.abc import Mapping, Sequence
from dataclasses import replace

from distcache.core.errors import ConfigError
from distcache.core.topology.model import RealSwitches, Topology

CLIENT_LEAF = "edge"
_SERVER_ADDRESSES = ipaddress.IPv4Network("198.19.128.0/17")


def divided(
    real: Topology, spines: Sequence[str], client_leaf: str, racks: Mapping[str, Sequence[str]]
) -> Topology:
    """Return a testbed as these spines, a client leaf, and these racks with their servers, all by name.

    The client leaf is the first leaf, and every link is the real topology's one cable.
    """
    (spine, leaf), (cable,), (server,), (client,) = real.switches, real.cables, real.servers, real.clients
    taken = (real.service, server.address, client.address)
    free = (text for text in map(str, _SERVER_ADDRESSES.hosts()) if text not in taken)
    programs = {client_leaf: "client_leaf", **dict.fromkeys(racks, "storage_leaf")}
    return replace(
        real,
        spines=tuple(replace(spine, name=name) for name in spines),
        leaves=tuple(replace(leaf, name=name, program=program) for name, program in programs.items()),
        cables=tuple(replace(cable, leaf=near, spine=far) for near in programs for far in spines),
        servers=tuple(
            replace(server, name=name, leaf=rack, address=next(free))
            for rack, names in racks.items()
            for name in names
        ),
        clients=(replace(client, leaf=client_leaf),),
    )


def with_virtual_switches(real: Topology, spines: int, racks: int, endpoints: Mapping[str, str]) -> Topology:
    """Return the cluster that `testbed.virtual` describes. The first rack has the real server itself."""
    assert real.testbed is not None
    (server,), numbers = real.servers, range(1, racks + 1)
    layout = divided(
        real,
        [f"spine{number}" for number in range(1, spines + 1)],
        CLIENT_LEAF,
        {f"rack{n}": [server.name if n == 1 else f"{server.name}-{n}"] for n in numbers},
    )
    first, *others = layout.servers
    return replace(
        layout,
        spines=tuple(replace(spine, agent=endpoints.get(spine.name)) for spine in layout.spines),
        leaves=tuple(replace(leaf, agent=endpoints.get(leaf.name)) for leaf in layout.leaves),
        servers=(
            replace(first, address=server.address),
            *(replace(other, shim=endpoints.get(other.name)) for other in others),
        ),
        testbed=replace(real.testbed, virtual=RealSwitches(*(switch.name for switch in real.switches))),
    )


def check_unchanged(old: Topology, new: Topology) -> None:
    """Raise ConfigError unless both topologies have the same virtual switches and servers, or none.

    The agents on a chip share its slots out by their number. While some had followed a change and others had
    not, two of them could put their keys into one slot.
    """
    if (before := described(old)) != (after := described(new)):
        raise ConfigError(
            f"the cluster has {before}, and the topology has {after}. `testbed.virtual` cannot be changed "
            "in a cluster: leave it as it was, or `distcache backup` the keys and restore them to a new one"
        )


def described(layout: Topology) -> str:
    """Say which virtual switches and servers a topology has."""
    if layout.virtual is None:
        return "no virtual switches"
    servers = ", ".join(server.name for server in layout.servers)
    return (
        f"{len(layout.spines)} virtual spine(s) on {layout.virtual.spine} "
        f"and {len(layout.servers)} virtual rack(s) on {layout.virtual.leaf}, for {servers}"
    )
