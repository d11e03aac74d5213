"""Turns a victim, as the user writes it, into faults.

A victim is a switch's or a server's NAME, a process as ROLE/NAME, or a link as FROM/TO.
"""

from __future__ import annotations

import difflib
from collections.abc import Collection
from typing import NamedTuple

from distcache.core.documents.validation import abbreviate
from distcache.core.errors import ConfigError
from distcache.core.topology import Topology
from distcache.core.topology.link_ends import link_ends
from distcache.drills.faults.model import ROLES, Fault, Kind, Role


class Victim(NamedTuple):
    """The parts of a victim. Nothing is known yet of the names."""

    role: Role
    subject: str
    peer: str = ""


class LinkEnd(NamedTuple):
    """The leaf's end of a link. Every link has one, and faults are injected there."""

    leaf: str
    port: str
    # The network interface of that port, in a deployment without a chip.
    interface: str | None


def parse(kind: Kind, text: str) -> Victim:
    """Split a victim, or raise ConfigError if this kind of fault can have none of that form."""
    roles, parts = ROLES[kind], text.split("/")
    if all(parts):
        if roles == ("link",) and len(parts) == 2:
            return Victim("link", *parts)
        if roles in (("switch",), ("store",)) and len(parts) == 1:
            return Victim(roles[0], text)
        for role in roles:
            if role not in ("link", "switch") and parts[:-1] == [role]:
                return Victim(role, parts[1])
    if roles == ("link",):
        form = "the link's two ends, such as rack1/spine1"
    elif len(roles) == 1:
        form = "a name, such as " + ("spine1" if roles == ("switch",) else "rack1-s1")
    else:
        form = f"ROLE/NAME, such as shim/rack1-s1; the roles are {', '.join(roles)}"
    raise ConfigError(f"{text[:80]!r} is no victim of `{kind.value}`: write {form}")


def faults_of(
    kind: Kind, victim: Victim, amount: float, topology: Topology, controllers: Collection[str]
) -> list[Fault]:
    """Return the victim's faults, or raise ConfigError if the cluster has no such victim."""
    role, subject, peer = victim
    switches = [switch.name for switch in topology.switches]
    servers = {server.name: server for server in topology.live_servers}
    if kind == Kind.POWER and subject in servers:
        own_store = [] if servers[subject].store else [Fault(Kind.KILL, "store", subject)]
        return [Fault(Kind.KILL, "shim", subject), *own_store]
    if role == "link":
        for name in (subject, peer):
            check_name("switch or host", name, [*switches, *servers, *(c.name for c in topology.clients)])
        leaf_end(topology, subject, peer)
    elif kind == Kind.DRAIN:
        check_name("spine", subject, [spine.name for spine in topology.spines])
    elif kind == Kind.POWER:
        check_name("switch or server", subject, [*switches, *servers])
    elif role == "driver":
        check_name("switch", subject, dict.fromkeys([*switches, *map(topology.real_switch, switches)]))
    elif role in ("switch", "agent"):
        check_name("switch", subject, switches)
    elif role == "controller":
        check_name("controller", subject, controllers)
    else:
        check_name("server", subject, servers)
    return [Fault(kind, role, subject, peer, amount)]


def check_name(what: str, name: str, known: Collection[str]) -> None:
    if name not in known:
        close = difflib.get_close_matches(name, known, n=1)
        hint = f"did you mean {close[0]}?" if close else f"it has {abbreviate(list(known))}"
        raise ConfigError(f"the cluster has no {what} {name[:80]!r}; {hint}")


def leaf_end(topology: Topology, one: str, other: str) -> LinkEnd:
    for cable in topology.cables:
        if {cable.leaf, cable.spine} == {one, other}:
            return LinkEnd(cable.leaf, cable.port, cable.leaf_interface)
    for host in topology.servers + topology.clients:
        if {host.leaf, host.name} == {one, other}:
            return LinkEnd(host.leaf, host.port, host.leaf_interface)
    if any((end.switch, end.peer) == (one, other) for end in link_ends(topology)):
        raise ConfigError(
            f"the tunnel from {one} to {other} shares its ports with others, so it cannot fail alone; "
            "name a leaf, and a spine or one of its hosts"
        )
    raise ConfigError(f"no link joins {one} and {other}; name a leaf, and a spine or one of its hosts")


def ports_of(topology: Topology, switch: str) -> list[str]:
    """Return the ports of a switch that the topology uses."""
    given_up = {server.name for server in topology.servers} - {s.name for s in topology.live_servers}
    ends = (end for end in link_ends(topology) if end.switch == switch and end.peer not in given_up)
    return list(dict.fromkeys(end.port for end in ends))
