"""Tells from the link probes which cables lose packets, and which nodes no packet reaches. It has no I/O.

A loss is held against a cable only if the same shim's probes over another spine came back at the same time.
So a busy shim or a slow leaf, which delays them all alike, costs no spine.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from distcache.control.state import State
from distcache.core.documents.validation import abbreviate
from distcache.core.protocol.link_probes import TRIES
from distcache.core.protocol.messages import Concern, ConcernKind, Health
from distcache.core.topology import Host, Topology

# A way has failed once it has lost every probe of so many calls in a row, which takes a second.
FAILED_CALLS = 4
# The same for a node that no way reaches. That only raises a concern, so there is no hurry.
UNREACHABLE_CALLS = 8
# A way is a witness against another if so many of its probes came back.
WITNESS_PROBES = TRIES - 1
# A cable is used again after it has lost no probe for its hold-down. That grows by the factor, up to the
# longest, each time that the cable fails again before it is forgiven.
FIRST_HOLD_DOWN, HOLD_DOWN_FACTOR, LONGEST_HOLD_DOWN = 2.0, 4, 128.0
FORGIVEN_SECONDS = 600.0
# How many racks probe each client leaf.
WITNESS_RACKS = 2

# A leaf and a spine.
Link = tuple[str, str]


class Way(NamedTuple):
    """From a server over a spine to a leaf, and back. The leaf is its own, or one that has only clients."""

    server: str
    leaf: str
    spine: str

    @property
    def link(self) -> Link:
        """The cable that a loss is held against."""
        return self.leaf, self.spine


@dataclass
class _Fault:
    hold_down: float
    last_loss: float
    is_over: bool = False


class LinkMonitor:
    """`health` gives a daemon's latest health, and `has_link` whether a leaf sees a link on that cable."""

    def __init__(
        self, state: State, now: float, health: Callable[[str], Health], has_link: Callable[[Link], bool]
    ) -> None:
        # What the cable tracer has found, by the near end of each cable.
        self.miscabled: dict[str, Concern] = {}
        self._health = health
        self._has_link = has_link
        self._faults = {link: _Fault(FIRST_HOLD_DOWN, now) for link in state.dropping_links}
        # The calls that have lost all probes of a way, in front of a witness, since one last came back.
        self._losses: dict[Way, int] = {}
        # By server and leaf: the calls in a row that have lost all probes over every spine.
        self._silences: dict[tuple[str, str], int] = {}
        # The spines over which probes have come back under this topology, by server and by client leaf.
        self._worked: defaultdict[str, set[str]] = defaultdict(set)
        # By rack: the server that probes often. The others only check their own cables and routes.
        self._leads: dict[str, str] = {}
        self.state = state
        # Switches that have not followed this epoch may lack routes.
        self._topology_epoch = state.epoch
        self._client_leaves = _client_leaves(state.topology)
        self._forget_unprobed_faults()

    def follow(self, state: State) -> None:
        """Take note of a new epoch."""
        earlier, self.state = self.state, state
        if state.topology != earlier.topology:
            self._topology_epoch = state.epoch
            self._client_leaves = _client_leaves(state.topology)
            for table in (self._losses, self._silences, self._worked, self._leads, self.miscabled):
                table.clear()
            self._forget_unprobed_faults()

    def _forget_unprobed_faults(self) -> None:
        """Only a probe ends a fault, so that of a cable which has no more probes would keep its spine out."""
        layout = self.state.topology
        leaves = {*self._client_leaves, *(server.leaf for server in layout.live_servers)}
        cables = layout.cables if self.state.has_probe_numbers else ()
        probed = {(cable.leaf, cable.spine) for cable in cables if cable.leaf in leaves}
        self._faults = {link: fault for link, fault in self._faults.items() if link in probed}

    def ways(self, server: Host) -> list[Way]:
        """Return the ways that this server should probe now: those that are known to be set up."""
        if not self._can_probe(server):
            return []
        spines = self._spines_of(server.leaf)
        ways = [Way(server.name, server.leaf, spine) for spine in spines]
        if self.is_lead(server):
            racks = sorted(self._leads)
            for number, leaf in enumerate(self._client_leaves):
                if (racks.index(server.leaf) - number) % len(racks) < WITNESS_RACKS:
                    ways += [Way(server.name, leaf, s) for s in self._spines_of(leaf) if s in spines]
        return ways

    def way_over(self, link: Link) -> Way | None:
        """Return a way that crosses this cable, preferably that of a server whose probes come back."""
        servers = sorted(self.state.topology.live_servers, key=lambda server: not self.is_lead(server))
        return next((way for server in servers for way in self.ways(server) if way.link == link), None)

    def is_lead(self, server: Host) -> bool:
        return self._leads.get(server.leaf) == server.name

    def has_lead(self, rack: str) -> bool:
        """Return whether the probes of some server in that rack come back."""
        return rack in self._leads

    def is_undecided(self, server: Host) -> bool:
        """Return whether this server has to probe again soon, as it is open whether one of its ways works."""
        if self.is_calm and self._has_only_worked_ways(server):
            return False
        return any(
            0 < self._losses.get(way, 0) < FAILED_CALLS
            or 0 < self._silences.get((way.server, way.leaf), 0) < UNREACHABLE_CALLS
            or not (self._has_worked(way) or way in self._losses or (way.server, way.leaf) in self._silences)
            for way in self.ways(server)
        )

    def record(self, server: Host, returned: Mapping[Way, int], now: float) -> None:
        """Take the probes that came back in one call. A call that could not be made has no ways."""
        by_leaf: defaultdict[str, dict[Way, int]] = defaultdict(dict)
        own = {way.spine: count for way, count in returned.items() if way.leaf == server.leaf}
        for way, count in returned.items():
            is_telling = count or way.leaf == server.leaf or own[way.spine] >= WITNESS_PROBES
            # A cable may have been pulled during the call.
            if is_telling and self._has_link(way.link):
                by_leaf[way.leaf][way] = count
        self._losses = {
            w: calls for w, calls in self._losses.items() if w.server != server.name or w in returned
        }
        for name, leaf in list(self._silences):
            if name == server.name and leaf not in by_leaf:
                del self._silences[name, leaf]
        for leaf, counts in by_leaf.items():
            if best := max(counts.values()):
                self._silences.pop((server.name, leaf), None)
            else:
                self._silences[server.name, leaf] = self._silences.get((server.name, leaf), 0) + 1
            for way, count in counts.items():
                if count:
                    self._note_return(way, now)
                else:
                    self._note_loss(way, best >= WITNESS_PROBES, now)
        if any(own.values()):
            self._leads.setdefault(server.leaf, server.name)
        elif self.is_lead(server):
            del self._leads[server.leaf]

    def _note_return(self, way: Way, now: float) -> None:
        self._losses.pop(way, None)
        self._worked[self._end_of(way)].add(way.spine)
        fault = self._faults.get(way.link) if self._faults else None
        if fault and now - fault.last_loss >= fault.hold_down and not self._is_losing(way.link):
            fault.is_over = True

    def _note_loss(self, way: Way, has_witness: bool, now: float) -> None:
        fault = self._faults.get(way.link)
        if has_witness:
            self._losses[way] = self._losses.get(way, 0) + 1
        if fault and not fault.is_over:
            fault.last_loss = now
        elif has_witness and self._losses[way] >= FAILED_CALLS:
            is_repeat = fault and now - fault.last_loss < FORGIVEN_SECONDS
            hold_down = fault.hold_down * HOLD_DOWN_FACTOR if fault and is_repeat else FIRST_HOLD_DOWN
            self._faults[way.link] = _Fault(min(hold_down, LONGEST_HOLD_DOWN), now)

    @property
    def dropping(self) -> list[Link]:
        """The cables that have lost the probes, until their hold-down is over."""
        return sorted(link for link, fault in self._faults.items() if not fault.is_over)

    @property
    def unreachable(self) -> list[str]:
        """The servers and client leaves from which no probe comes back."""
        racks = self.state.leaves
        silent = (at for at, calls in self._silences.items() if calls >= UNREACHABLE_CALLS)
        return sorted({server if leaf in racks else leaf for server, leaf in silent})

    @property
    def is_calm(self) -> bool:
        return not (self._losses or self._silences)

    def suspects(self, spine: str) -> bool:
        """Return whether the last probes of some way over this spine were lost, while others came back."""
        return any(way.spine == spine for way in self._losses)

    def concerns(self) -> list[Concern]:
        found = [*self.miscabled.values(), *self._dropping_concerns(), *self._unreachable_concerns()]
        return found or list(self._unprobed_concerns())

    def _dropping_concerns(self) -> Iterator[Concern]:
        start = "the cable from {} to {} has a link, and "
        if self.state.topology.tunnels:
            start = "the tunnel from {} to {} is not known to be down, and "
        for link in filter(self._has_link, self.dropping):
            text = start.format(*link)
            if self._is_losing(link):
                text += "no probe comes back over it"
            elif self.way_over(link) is None:
                text += "has lost probes; it stays out of use until a shim can probe it again"
            else:
                hold_down = math.ceil(self._faults[link].hold_down)
                text += f"has lost probes; it is used again after {hold_down} s without a loss"
            yield Concern(ConcernKind.LINK_DROPPING, list(link), text)

    def _unreachable_concerns(self) -> Iterator[Concern]:
        unreachable = self.unreachable
        for leaf in self.state.topology.leaves if unreachable else ():
            servers = [s.name for s in self.state.topology.servers if s.leaf == leaf.name]
            if silent := [name for name in servers if name in unreachable]:
                text = f"no probe of {abbreviate(silent)} comes back through {leaf.name} and any spine"
                yield Concern(ConcernKind.UNREACHABLE, [leaf.name, *silent], text)
            elif leaf.name in unreachable:
                text = f"no probe comes back from {leaf.name}, over any spine"
                yield Concern(ConcernKind.UNREACHABLE, [leaf.name], text)

    def _unprobed_concerns(self) -> Iterator[Concern]:
        servers = self.state.topology.live_servers
        unsure = (server for server in servers if not self._has_only_worked_ways(server))
        if waiting := [s.name for s in unsure if not all(map(self._has_worked, self.ways(s)))]:
            text = f"the probes of {abbreviate(waiting)} have yet to come back"
            yield Concern(ConcernKind.UNPROBED, waiting, text)

    def _has_only_worked_ways(self, server: Host) -> bool:
        """Return whether every way that this server could ever be given has worked, without listing them."""
        spines = len(self.state.spines)
        ends = (server.name, *(self._client_leaves if self.is_lead(server) else ()))
        return all(len(self._worked[end]) == spines for end in ends)

    def _can_probe(self, server: Host) -> bool:
        shim = self._health(server.name)
        return shim.takes_probes and shim.epoch >= self._topology_epoch

    def _spines_of(self, leaf: str) -> list[str]:
        spines = self.state.spines if self._is_ready(leaf) else ()
        return [spine for spine in spines if self._is_ready(spine) and self._has_link((leaf, spine))]

    def _is_ready(self, switch: str) -> bool:
        agent = self._health(switch)
        return agent.takes_probes and agent.done >= self._topology_epoch

    def _is_losing(self, link: Link) -> bool:
        return any(way.link == link for way in self._losses)

    def _has_worked(self, way: Way) -> bool:
        return way.spine in self._worked[self._end_of(way)]

    def _end_of(self, way: Way) -> str:
        return way.server if way.leaf in self.state.leaves else way.leaf


def _client_leaves(layout: Topology) -> list[str]:
    """Return the client leaves to probe. With tunnels there is none, as no reply crosses a spine."""
    return [leaf.name for leaf in layout.leaves if not (leaf.caches or layout.tunnels)]
