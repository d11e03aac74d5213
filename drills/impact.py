"""What each fault is expected to do to a cluster, which decides how a drill measures it."""

from __future__ import annotations

from collections.abc import Sequence

from distcache.clients.workloads.paced import TrackedKey
from distcache.core.protocol.messages import Concern, ConcernKind
from distcache.core.topology import Topology
from distcache.drills.faults.model import Fault, Kind

_SERVER_ROLES = ("shim", "store", "master")
_ABOUT_LINKS = (ConcernKind.LINK_DOWN, ConcernKind.LINK_DROPPING, ConcernKind.UNREACHABLE)
_ABOUT_DAEMONS = (ConcernKind.DAEMON_PROBLEM, ConcernKind.STORE_ADVISORY)


def switches(faults: Sequence[Fault], topology: Topology) -> list[str]:
    """Return the switches that the faults are about. A link between switches counts for its spine."""
    subjects = (fault.subject for fault in faults if fault.role in ("switch", "agent", "driver"))
    found = [name for subject in subjects for name in run_by(subject, topology)]
    ends = {end for fault in faults if fault.role == "link" for end in (fault.subject, fault.peer)}
    return list(dict.fromkeys([*found, *(spine.name for spine in topology.spines if spine.name in ends)]))


def run_by(name: str, topology: Topology) -> list[str]:
    """Return the virtual switches that this real one runs, or else the name itself."""
    return [one.name for one in topology.switches if topology.real_switch(one.name) == name] or [name]


def spines_among(names: Sequence[str], topology: Topology) -> list[str]:
    return [name for name in names if any(spine.name == name for spine in topology.spines)]


def is_tolerated(fault: Fault, topology: Topology) -> bool:
    """Return whether the cluster is built to serve every key while the fault lasts."""
    if fault.role in ("agent", "driver", "controller", "master") or _only_slows(fault):
        return True
    return bool(spines_among(switches([fault], topology), topology))


def reported_names(fault: Fault, topology: Topology) -> list[str]:
    """Return the switches and servers about which the controller must come to have a concern."""
    if _only_slows(fault) or fault.role == "controller":
        return []
    ends = (fault.subject, fault.peer)
    return switches([fault], topology) or [server.name for server in topology.servers if server.name in ends]


def is_noticed(fault: Fault, topology: Topology) -> bool:
    """Return whether the controller's status can have to show the fault."""
    return fault.role == "controller" or bool(reported_names(fault, topology))


def shows(concern: Concern, fault: Fault, name: str) -> bool:
    """Return whether the concern reports this fault at that switch or server, and not some other trouble."""
    subjects, ends = set(concern.subjects), {fault.subject, fault.peer}
    if fault.role == "link":
        return concern.kind in _ABOUT_LINKS and ends <= subjects
    kinds = {Kind.POWER: (*_ABOUT_LINKS, *_ABOUT_DAEMONS), Kind.BLACKHOLE: _ABOUT_LINKS}
    return concern.kind in kinds.get(fault.kind, _ABOUT_DAEMONS) and name in subjects


def depends_on(key: TrackedKey, fault: Fault, topology: Topology, client_leaf: str) -> bool:
    """Return whether the victim serves the key, caches it, or lies on every way to it."""
    if fault.role in _SERVER_ROLES:
        return key.server == fault.subject
    if fault.role == "controller":
        return False
    if fault.role != "link":
        return not {*key.spines, key.rack, client_leaf}.isdisjoint(run_by(fault.subject, topology))
    ends = {fault.subject, fault.peer}
    if switches([fault], topology):
        return not ends.isdisjoint(key.spines) and not ends.isdisjoint((key.rack, client_leaf))
    return key.server in ends or any(c.name in ends and c.leaf == client_leaf for c in topology.clients)


def _only_slows(fault: Fault) -> bool:
    return fault.kind in (Kind.DELAY, Kind.SLOW) or (fault.kind == Kind.LOSS and fault.amount < 1)
