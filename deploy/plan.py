"""Says what a deployment will do, and what requests will notice. It has no I/O."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from distcache.core import urls
from distcache.core.documents.validation import abbreviate
from distcache.core.topology import Cable, Leaving, Topology
from distcache.deploy.drift import Drift
from distcache.deploy.layout import DATA, Node, machine_of, nodes_of
from distcache.deploy.replacements import Replacement, stale_data
from distcache.deploy.transition import Transition

# These are compared node by node, or show in the services that restart.
_NOT_SETTINGS = (
    "spines",
    "leaves",
    "cables",
    "servers",
    "clients",
    "controllers",
    "deploy",
    "testbed",
    "stores",
)
# Without a record they are not known, and with one they show in the services that restart.
_NOT_COMPARED = ("ssh", "python", "backend", "sde", "interface", "leaf_interface", "spine_interface")


@dataclass(frozen=True)
class PlannedNode:
    """A node that is added, removed or replaced."""

    # "spine", "leaf", "server", "client" or "controller".
    kind: str
    name: str
    machine: str


@dataclass(frozen=True)
class PlannedMove:
    """A share of the keys, as a fraction, that passes from one server to another."""

    source: str
    target: str
    share: float
    given_up: bool


@dataclass(frozen=True)
class Loss:
    """Data that a deployment destroys, or no longer serves."""

    server: str
    share: float
    text: str


@dataclass(frozen=True)
class Plan:
    """What a deployment will do. The fields are keys of `plan` in `distcache deploy --json`."""

    added: list[PlannedNode]
    removed: list[PlannedNode]
    replaced: list[PlannedNode]
    # A line for each value of the topology that changes.
    settings: list[str]
    # A line for each change, by machine. One that is up to date is left out.
    machines: dict[str, list[str]]
    # Services, by name.
    started: list[str]
    restarted: list[str]
    stopped: list[str]
    moves: list[PlannedMove]
    losses: list[Loss]
    # What requests will notice.
    effects: list[str]
    skipped: list[str]
    notes: list[str]

    @property
    def is_empty(self) -> bool:
        return not (
            self.added or self.removed or self.replaced or self.settings or self.machines or self.moves
        )

    def lines(self) -> list[str]:
        rows = [
            (label, f"{node.kind} {node.name} on {node.machine or 'an unknown machine'}")
            for label, nodes in (("Add", self.added), ("Remove", self.removed), ("Replace", self.replaced))
            for node in nodes
        ]
        rows += [("Change", line) for line in self.settings]
        lists = {
            "Update": list(self.machines),
            "Start": self.started,
            "Restart": self.restarted,
            "Stop": self.stopped,
        }
        rows += [(label, ", ".join(names)) for label, names in lists.items() if names]
        for source in dict.fromkeys(move.source for move in self.moves if not move.given_up):
            own = [move for move in self.moves if move.source == source and not move.given_up]
            targets = abbreviate(list(dict.fromkeys(move.target for move in own)))
            rows.append(
                ("Move", f"{sum(move.share for move in own):.1%} of the keys, from {source} to {targets}")
            )
        rows += [("Skip", ", ".join(self.skipped))] * bool(self.skipped)
        rows += [("Lose", loss.text) for loss in self.losses]
        rows += [("Requests", effect) for effect in self.effects if not self.is_empty]
        rows += [("Note", note) for note in self.notes]
        head = ["Nothing to do: the cluster is as the file says."] * self.is_empty
        return head + [f"{label + ':':<10}{text}" for label, text in rows]


def describe(
    transition: Transition, drifts: Sequence[Mapping[str, Drift]], replacements: Sequence[Replacement]
) -> Plan:
    """Return the plan. `drifts` has each machine's drift from the interim layout, and from any later one."""
    running, wanted = transition.running, transition.wanted
    everything = [(machine, drift) for stage in drifts for machine, drift in stage.items()]
    kept = {(service.machine, service.name) for service in wanted.services}
    reached = {name: survey for name, survey in running.surveys.items() if name not in transition.skipped}
    stopped = [
        (m, name) for m, survey in reached.items() for name in survey.installed if (m, name) not in kept
    ]
    restarted = [(machine, name) for machine, drift in everything for name in drift.to_restart]
    if transition.changes_controllers:
        group = (s for s in wanted.services if s.role in ("controller", "etcd"))
        restarted += [(s.machine, s.name) for s in group if running.runs(s.machine, s.name)]
    machines: dict[str, list[str]] = {}
    for machine, line in (
        *((machine, line) for machine, drift in everything for line in drift.summary()),
        *((machine, f"Restart {name}") for machine, name in restarted),
        *((machine, f"Remove {name}") for machine, name in stopped),
    ):
        machines[machine] = list(dict.fromkeys([*machines.get(machine, ()), line]))
    replaced = {new.name for _, new in transition.relocated} | {each.server for each in replacements}
    plan = Plan(
        added=[_planned(node, wanted.topology) for node in transition.added],
        removed=[_planned(node, running.topology or wanted.topology) for node in transition.removed],
        replaced=[
            _planned(node, wanted.topology) for node in nodes_of(wanted.topology) if node.name in replaced
        ],
        settings=list(_settings(running.topology, wanted.topology)) if running.topology else [],
        machines=machines,
        started=list(dict.fromkeys(name for _, drift in everything for name in drift.to_start)),
        restarted=list(dict.fromkeys(name for _, name in restarted)),
        stopped=[name for _, name in stopped],
        moves=[PlannedMove(move.source, move.target, move.share, move.given_up) for move in transition.moves],
        losses=[*_given_up(transition), *(Loss(r.server, r.share, r.loss) for r in replacements if r.loss)],
        effects=[],
        skipped=sorted(transition.skipped),
        notes=list(_notes(transition, replacements)),
    )
    return replace(plan, effects=list(_effects(plan, transition)) or ["They notice nothing."])


def _planned(node: Node, layout: Topology) -> PlannedNode:
    kinds = {
        "spine": layout.spines,
        "leaf": layout.leaves,
        "server": layout.servers,
        "client": layout.clients,
    }
    kind = next((kind for kind, nodes in kinds.items() if node in nodes), "controller")
    return PlannedNode(kind, node.name, machine_of(node))


def _settings(before: Topology, after: Topology) -> Iterator[str]:
    def differences(prefix: str, old: object, new: object, without: Sequence[str]) -> Iterator[str]:
        for name in vars(new):
            values = [_shown(name, getattr(each, name)) for each in (old, new)]
            if name not in without and values[0] != values[1]:
                yield f"{prefix}{name} from {values[0]} to {values[1]}"

    def parts(layout: Topology) -> dict[str, Node | Cable]:
        cables = {f"the cable from {cable.leaf} to {cable.spine}": cable for cable in layout.cables}
        return {**{node.name: node for node in nodes_of(layout)}, **cables}

    yield from differences("", before, after, _NOT_SETTINGS)
    # A controller's copy of the topology has no settings of the stores.
    if before.deploy is not None:
        yield from differences("", before.stores, after.stores, ())
    earlier = parts(before)
    for name, part in parts(after).items():
        if type(old := earlier.get(name)) is type(part):
            yield from differences(f"{name}: ", old, part, _NOT_COMPARED)


def _shown(name: str, value: object) -> str:
    if isinstance(value, Leaving):
        return value.value
    if value is None or value == "":
        return "none" if name == "leaving" else "the default"
    if name == "store":
        return urls.redacted(str(value))
    return str(value).lower() if isinstance(value, bool) else str(value)


def _given_up(transition: Transition) -> Iterator[Loss]:
    for name in dict.fromkeys(move.source for move in transition.moves if move.given_up):
        share = sum(move.share for move in transition.moves if move.source == name and move.given_up)
        yield Loss(name, share, f"{name} is given up, and its keys are lost: {share:.1%} of all.")


def _effects(plan: Plan, transition: Transition) -> Iterator[str]:
    layout = transition.interim
    if not any(survey.running for survey in transition.running.surveys.values()):
        yield "They are served once the cluster has started."
        return
    disturbed = {service.subject for service in layout.services if service.name in plan.restarted}
    disturbed |= {node.name for node in plan.replaced}
    spines, leaves, servers, clients = (
        [node.name for node in nodes if node.name in disturbed]
        for nodes in (
            layout.topology.spines,
            layout.topology.leaves,
            layout.topology.servers,
            layout.topology.clients,
        )
    )
    # Another spine takes over from one that is drained, and not from one that moves to another machine.
    is_drained = len(layout.topology.spines) > 1 and not any(node.kind == "spine" for node in plan.replaced)
    if drained := [*(spines if is_drained else ()), *transition.spines_to_drain]:
        yield f"The other spines take over from {abbreviate(drained)}, so fewer reads are hits for a while."
    real = layout.topology.real().switches if layout.topology.virtual else ()
    shared = [switch.name for switch in real if f"switch-{switch.name}" in plan.restarted]
    if switches := [*shared, *(() if is_drained else spines), *leaves]:
        yield f"Those that pass {abbreviate(switches)} wait during the restart, or time out."
    if servers:
        yield f"Those for the keys of {abbreviate(servers)} wait during the restart, or time out."
    if clients:
        yield f"Those from {abbreviate(clients)} fail while its link restarts."
    if gone := [node.name for node in plan.removed if node.kind == "client"]:
        yield f"Those from {abbreviate(gone)} are no longer served."
    if any(not move.given_up for move in plan.moves):
        yield "Those for a key that moves wait for a moment when it changes servers, and none fails."
    if any(move.given_up for move in plan.moves):
        yield "A key that is given up reads as missing."
    if transition.changes_controllers:
        yield "They go on while the controllers change, but a switch that fails meanwhile is not fenced."


def _notes(transition: Transition, replacements: Sequence[Replacement]) -> Iterator[str]:
    gone = [*transition.removed, *(old for old, _ in transition.relocated)]
    if unknown := [node.name for node in gone if not node.ssh]:
        yield f"No record says where {abbreviate(unknown)} ran, so the services stay there."
    reached = transition.running.surveys.keys() - transition.skipped
    for machine in dict.fromkeys(machine_of(node) for node in gone if node.ssh):
        if machine not in reached and machine not in transition.wanted.machines:
            yield (
                f"{machine} is not reached, so its services stay. If it ever returns, run "
                "`/opt/distcache/bin/service shutdown` there."
            )
    for machine, services in stale_data(transition, replacements).items():
        for name in (name for name in services if name.startswith("store-")):
            yield f"{machine} has earlier data of {name}, which is moved to {DATA}/earlier."
    losing = {each.server for each in replacements if each.loss}
    for server in transition.wanted.topology.live_servers:
        if server.name in transition.give_up and server.name not in losing:
            yield f"{server.name} keeps its keys, so --give-up has no effect on it."
    if held := transition.holding_up:
        yield f"Some keys move only once {abbreviate(held)} is back. The deployment does not wait for them."
