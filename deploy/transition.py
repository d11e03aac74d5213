"""Decides how a running cluster becomes the one that a file describes, or refuses. It has no I/O."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace

from distcache.control import membership
from distcache.control.membership import Move
from distcache.control.state import Phase
from distcache.core import urls
from distcache.core.errors import ConfigError
from distcache.core.topology import Host, Leaving, Switch, Topology, virtual
from distcache.core.topology.changes import removed_servers, with_leaving_servers
from distcache.deploy.arrangement import arrange
from distcache.deploy.layout import Layout, Node, logins, machine_of, nodes_of
from distcache.deploy.record import Record
from distcache.deploy.running import RunningCluster

_POSITIONAL_NAME = re.compile(r"(spine|leaf)[0-9]+")


@dataclass(frozen=True)
class Options:
    """What the operator has said beside the file."""

    # Nodes and machines that are left out.
    skip: Collection[str] = ()
    # Servers whose keys may be lost.
    give_up: Collection[str] = ()


@dataclass(frozen=True)
class Transition:
    """The way from the running cluster to the wanted one."""

    running: RunningCluster
    # It is deployed first, and still has the servers that leave. Without any, it is `wanted` itself.
    interim: Layout
    wanted: Layout
    # The machines that are not touched.
    skipped: frozenset[str] = frozenset()
    moves: list[Move] = field(default_factory=list)
    give_up: Collection[str] = ()

    @property
    def added(self) -> list[Node]:
        known = self.running.nodes
        return [
            node for node in nodes_of(self.wanted.topology) if node.name not in known and not self._had(node)
        ]

    @property
    def removed(self) -> list[Node]:
        kept = {node.name for node in nodes_of(self.wanted.topology)}
        return [node for node in self.running.nodes.values() if node.name not in kept]

    @property
    def relocated(self) -> list[tuple[Node, Node]]:
        """Each node that gets another machine, as it was and as it will be."""
        pairs = ((self.running.nodes.get(node.name), node) for node in nodes_of(self.wanted.topology))
        return [(old, new) for old, new in pairs if old and machine_of(old) != machine_of(new)]

    @property
    def spines_to_drain(self) -> list[str]:
        """The removed spines in service. After an undeploy, the controller fences them itself."""
        state, kept = self.running.state, {spine.name for spine in self.wanted.topology.spines}
        if not any(survey.running for survey in self.running.surveys.values()):
            return []
        in_service = state.in_phase(Phase.SERVING, Phase.LEAVING) if state else []
        return [name for name in in_service if name not in kept]

    @property
    def skipped_nodes(self) -> set[str]:
        """The nodes on the skipped machines, and the hosts that are behind a skipped leaf."""
        layout = self.interim.topology
        names = {node.name for node in nodes_of(layout) if machine_of(node) in self.skipped}
        return names | {host.name for host in layout.servers + layout.clients if host.leaf in names}

    @property
    def holding_up(self) -> list[str]:
        """The skipped nodes without which the keys cannot move."""
        layout, state = self.interim.topology, self.running.state
        parties = {name for move in self.moves if not move.given_up for name in (move.source, move.target)}
        for source, migration in state.migrations.items() if state else ():
            parties |= {source, *migration.targets}
        if self.moves or parties:
            parties |= {client.leaf for client in layout.clients}
        return sorted(
            parties & self.skipped_nodes - {s.name for s in layout.servers if s.leaving == Leaving.GIVE_UP}
        )

    @property
    def changes_controllers(self) -> bool:
        """Whether the controllers have to stop, and start again as another group."""
        record, surveys = self.running.record, self.running.surveys
        if self.running.topology is None:
            return False
        wanted = {(s.machine, s.name) for s in self.wanted.services if s.role in ("controller", "etcd")}
        wanted = {(machine, name) for machine, name in wanted if machine in surveys}
        # A member of etcd that has lost its data cannot rejoin.
        members = {
            surveys[machine].data.get(name, False) for machine, name in wanted if name.startswith("etcd-")
        }
        if self.running.state is not None and len(members) > 1:
            return True
        if record is not None:
            old, new = (
                {(c.name, machine_of(c), c.listen) for c in layout.controllers}
                for layout in (self.running.topology, self.wanted.topology)
            )
            return record.changing_controllers or old != new
        found = {
            (machine, name) for machine, each in surveys.items() for name in (*each.installed, *each.data)
        }
        return wanted != {
            (machine, name) for machine, name in found if name.startswith(("controller-", "etcd-"))
        }

    def record(self, layout: Layout, replaced_stores: Collection[str] = ()) -> Record:
        """Return the record for the time when this layout is in force."""
        known, present = self.running.nodes, {node.name for node in nodes_of(layout.topology)}
        former = [node for node in self.removed if node.name not in present]
        former += [old for old, _ in self.relocated] + [known[name] for name in replaced_stores]
        earlier = self.running.record.former_nodes if self.running.record else []
        return Record(
            layout.topology.with_store_urls(lambda server: urls.redacted(str(server.store))),
            layout.bfrt_ports,
            former_nodes=sorted({*earlier, *((node.name, machine_of(node)) for node in former)}),
        )

    def _had(self, node: Node) -> bool:
        """Return whether this is a controller that an earlier release has deployed, and put in no record."""
        survey = self.running.surveys.get(machine_of(node))
        return self.running.record is None and survey is not None and survey.has(f"controller-{node.name}")


def skipped_machines(names: Collection[str], written: Layout, record: Record | None) -> frozenset[str]:
    """Return the machines that these names of nodes and machines stand for."""
    machines = dict(record.former_nodes) if record else {}
    for layout in (*([record.topology] if record else []), written.topology):
        machines |= {node.name: machine_of(node) for node in nodes_of(layout) + layout.real().switches}
    # A machine that is gone may still be named, so that a command can be repeated.
    gone = [machine for _, machine in record.former_nodes] if record else []
    machines |= {
        name: name for name in (*gone, *machines.values(), *(logins(record.topology) if record else ()))
    }
    return frozenset(machines[name] for name in names if name in machines)


def decide(
    running: RunningCluster, wanted: Layout, options: Options, store_urls: Mapping[str, str]
) -> Transition:
    """Return the transition, or raise a ConfigError with all that stands in its way.

    `store_urls` has the URL of each removed server's own `store`, since a record holds no password.
    """
    if running.state is not None:
        virtual.check_unchanged(running.state.topology, wanted.topology)
    _refuse(_unknown_names(running, wanted, options))
    skipped = skipped_machines(options.skip, wanted, running.record)
    transition = Transition(running, wanted, wanted, skipped, give_up=options.give_up)
    _refuse(_shifted_names(transition))
    _refuse(_unknown_machines(transition))
    if (state := running.state) is not None and running.topology is not None:
        in_force = {server.name for server in state.topology.servers}
        servers = tuple(server for server in running.topology.servers if server.name in in_force)
        before = replace(running.topology, servers=servers).with_store_urls(
            lambda s: store_urls.get(s.name, s.store)
        )
        if (both := with_leaving_servers(before, wanted.topology, options.give_up)) is not wanted.topology:
            interim = arrange(wanted.file, both, running.bfrt_ports | wanted.bfrt_ports)
            # The machines of a rack that is given up may be gone too.
            gone = interim.machines.keys() - wanted.machines.keys() - running.surveys.keys()
            transition = replace(transition, interim=interim, skipped=skipped | gone)
        transition = replace(transition, moves=membership.moves(state, transition.interim.public()))
    _refuse(
        [*_unreachable_servers(transition), *_impossible_skips(transition), *_impossible_switches(transition)]
    )
    return transition


def _refuse(reasons: Iterator[str] | list[str]) -> None:
    if found := list(reasons):
        raise ConfigError("\n".join(found))


def _unknown_names(running: RunningCluster, wanted: Layout, options: Options) -> Iterator[str]:
    for name in options.skip:
        if not skipped_machines([name], wanted, running.record):
            yield f"--skip {name!r}: there is no such node or machine; `distcache status` lists them"
    servers = {s.name for layout in (running.topology, wanted.topology) if layout for s in layout.servers}
    former = {name for name, _ in running.record.former_nodes} if running.record else set()
    for name in options.give_up:
        if name not in servers | former:
            yield f"--give-up {name!r}: there is no such server; the servers are {', '.join(sorted(servers))}"


def _shifted_names(transition: Transition) -> Iterator[str]:
    """Yield an error for each name that passes to another node's machine, as default names do by position."""
    wanted = {node.name: machine_of(node) for node in nodes_of(transition.wanted.topology)}
    for old, new in transition.relocated:
        if isinstance(new, Host) or (isinstance(new, Switch) and _POSITIONAL_NAME.fullmatch(new.name)):
            machine = machine_of(new)
            for name, other in transition.running.nodes.items():
                if type(other) is type(new) and machine_of(other) == machine != wanted.get(name):
                    yield (
                        f"{new.name} would pass from {machine_of(old)} to {machine}, which is the machine of "
                        f"{name}. A node without a `name` is named by its place in the list, so write "
                        f"`name: {name}` there, and name the others too. To reuse the machine, remove "
                        f"{name} in a step of its own"
                    )


def _unknown_machines(transition: Transition) -> Iterator[str]:
    servers = transition.running.topology.servers if transition.running.topology else ()
    if names := [server.name for server in servers if not server.ssh]:
        yield (
            f"the file removes, moves or renames {', '.join(names)}, and the release that deployed this "
            "cluster kept no record of its machines. First deploy the file that the cluster runs, with "
            "--skip for any machine that is down, and then make this change"
        )


def _unreachable_servers(transition: Transition) -> Iterator[str]:
    layout, state = transition.interim.topology, transition.running.state
    for server in removed_servers(layout, transition.wanted.topology):
        if state and server.leaving == Leaving.MIGRATE and server.name in transition.skipped_nodes:
            name, share = server.name, membership.share_of(state, server.name)
            yield (
                f"the keys of {name} cannot move, as its machine or its leaf is down. If it is gone for "
                f"good, --give-up {name} removes it, and {share:.1%} of the keys with it"
            )


def _impossible_skips(transition: Transition) -> Iterator[str]:
    running, layout, skipped = transition.running, transition.wanted.topology, transition.skipped
    nodes: list[Node] = [*layout.switches, *layout.live_servers]
    for node in nodes:
        if machine_of(node) in skipped:
            old = running.nodes.get(node.name)
            if old is None or machine_of(old) != machine_of(node) or _store(old) != _store(node):
                yield f"{node.name} is new or replaced, so its machine {machine_of(node)} cannot be skipped"
    if left_out := [c.name for c in layout.controllers if machine_of(c) in skipped]:
        remedy = "give it another machine in the file"
        if 2 * len(left_out) > len(layout.controllers):
            yield f"without {', '.join(left_out)} no controller can lead; {remedy}"
        elif transition.changes_controllers:
            yield f"the controllers change, so {left_out[0]} cannot be skipped; {remedy}"
    leaving = {server.name for server in removed_servers(transition.interim.topology, layout)}
    if leaving and (names := [name for name in transition.holding_up if name not in leaving]):
        yield f"no server can be removed while {', '.join(names)} is skipped, as the keys could not move"


def _store(node: Node) -> str:
    return urls.redacted(node.store) if isinstance(node, Host) and node.store else ""


def _impossible_switches(transition: Transition) -> Iterator[str]:
    running, wanted = transition.running, transition.wanted
    is_installed = any(survey.installed for survey in running.surveys.values())
    if is_installed and running.topology and running.topology.layers != wanted.topology.layers:
        yield "the number of layers cannot change in a running cluster; undeploy first, which keeps the data"
    if (spines := transition.spines_to_drain) and (state := running.state):
        if all(name in spines or state.spines[name].drained for name in state.in_phase(Phase.SERVING)):
            yield f"no spine but {', '.join(spines)} is in service; add or restore another first"
        elif not running_controllers(running):
            yield f"no controller runs that could drain {', '.join(spines)}; deploy a file that has it first"
    moved = {new.name for _, new in transition.relocated}
    for switch in _software_switches(wanted.topology):
        earlier, port = running.bfrt_ports.get(switch.name), wanted.bfrt_ports[switch.name]
        if switch.name in running.nodes and switch.name not in moved and earlier not in (None, port):
            yield f"an SDE on {machine_of(switch)} needs the port of {switch.name}; use another machine"


def _software_switches(layout: Topology) -> list[Switch]:
    """Return those whose port for BF Runtime is the deployment's choice."""
    is_given = layout.testbed is not None and layout.testbed.hardware is not None
    return [switch for switch in layout.real().switches if switch.backend == "software" and not is_given]


def running_controllers(running: RunningCluster) -> list[str]:
    """Return the machines on which a controller runs."""
    surveys = running.surveys.items()
    return [
        machine for machine, each in surveys if any(name.startswith("controller-") for name in each.running)
    ]
