"""The step between two topologies, in which the servers that are to go still hand their keys over."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

from distcache.core.errors import ConfigError
from distcache.core.topology.model import Host, Leaving, Topology
from distcache.core.topology.reader import restore


def removed_servers(running: Topology, wanted: Topology) -> list[Host]:
    """Return the running servers that the wanted topology lacks."""
    kept = {server.name for server in wanted.servers}
    return [server for server in running.servers if server.name not in kept]


def with_leaving_servers(running: Topology, wanted: Topology, given_up: Collection[str] = ()) -> Topology:
    """Return `wanted` with the servers that it removes, marked as leaving, and with their racks.

    It is `wanted` itself if no server is removed. A server that was given up earlier stays so. Raise
    ConfigError if the two cannot run side by side, as when a new host takes the port of one that leaves.
    """
    removed = [
        replace(
            server,
            leaving=Leaving.GIVE_UP
            if server.name in given_up or server.leaving == Leaving.GIVE_UP
            else Leaving.MIGRATE,
        )
        for server in removed_servers(running, wanted)
    ]
    if not removed:
        return wanted
    racks = {server.leaf for server in removed} - {leaf.name for leaf in wanted.leaves}
    spines = {spine.name for spine in wanted.spines}
    both = replace(
        wanted,
        leaves=wanted.leaves + tuple(leaf for leaf in running.leaves if leaf.name in racks),
        cables=wanted.cables + tuple(c for c in running.cables if c.leaf in racks and c.spine in spines),
        servers=wanted.servers + tuple(removed),
    )
    try:
        return restore(both.document(), "both together")
    except ConfigError as error:
        names = ", ".join(server.name for server in removed)
        raise ConfigError(
            f"{names} must go on running while the keys move, and the new topology has no room for that. "
            f"Remove first, and make the other changes in a second step.\n{error}"
        ) from None
