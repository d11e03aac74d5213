"""Decides what to do about failures and handovers (paper, section 4.4). No I/O."""

from __future__ import annotations

from dataclasses import replace

from distcache.control import growth
from distcache.control.failure_detector import FailureDetector
from distcache.control.state import MigrationState, Phase, Spine, State
from distcache.core.protocol.messages import MigrationStage, RefusedError

# With `partition: availability`, how long a fence may go unconfirmed.
FENCE_SECONDS = 2.0
# Sealed buckets serve nobody, so a handover that stalls there goes back to copying.
SEAL_SECONDS = 2.0
REJOIN_SECONDS = 0.5


class Supervisor:
    def __init__(self, evidence: FailureDetector) -> None:
        self._evidence = evidence
        self._waits: dict[tuple[str, str, int], float] = {}
        self._still_waiting: dict[tuple[str, str, int], float] = {}
        self._now = 0.0

    def decide(self, state: State, now: float) -> State:
        """The state that should follow, at the same epoch. It may be the same."""
        self._now, self._waits, self._still_waiting = now, self._still_waiting, {}
        state = replace(state, down_links=self._evidence.down_links(state, now))
        state = replace(state, spines={name: self._spine(state, name) for name in state.spines})
        migrations, owners = {}, state.server_buckets
        for source, move in state.migrations.items():
            if (following := self._move(state, source, move)) is not None:
                migrations[source] = following
                if (move.stage, following.stage) == (MigrationStage.SEALED, MigrationStage.CLEANING):
                    targets = {bucket: heir for heir, buckets in move.targets.items() for bucket in buckets}
                    owners = [targets.get(bucket, owner) for bucket, owner in enumerate(owners)]
        return replace(state, migrations=migrations, server_buckets=owners)

    def _spine(self, state: State, name: str) -> Spine:
        spine, evidence, epoch = state.spines[name], self._evidence, state.epoch + 1
        fit = not spine.drained and not evidence.has_failed(name, self._now) and not _cut_off(state, name)
        if spine.phase == Phase.SERVING:
            return spine if fit else replace(spine, phase=Phase.LEAVING, since=epoch)
        emptied = evidence.done(name) >= spine.since
        fenced = emptied or self._is_unchosen(state, spine)
        if spine.phase == Phase.LEAVING:
            if fenced:
                return replace(spine, phase=Phase.OUT)
            impatient = state.topology.partition == "availability"
            if impatient and self._waited("fence", name, spine.since) >= FENCE_SECONDS:
                return replace(spine, phase=Phase.OUT, unfenced=True)
            return spine
        cabled = all(
            evidence.done(leaf.name) >= spine.since or evidence.has_failed(leaf.name, self._now)
            for leaf in state.topology.leaves
        )
        if fit and emptied and cabled and self._waited("rejoin", name, spine.since) >= REJOIN_SECONDS:
            return Spine(spine.node, Phase.SERVING, since=epoch, term=epoch)
        return replace(spine, unfenced=False) if fenced else spine

    def _is_unchosen(self, state: State, spine: Spine) -> bool:
        return all(self._evidence.done(leaf) >= spine.since for leaf in state.client_leaves)

    def _move(self, state: State, source: str, move: MigrationState) -> MigrationState | None:
        def to(stage: MigrationStage) -> MigrationState:
            return replace(move, stage=stage, since=state.epoch + 1)

        finished = self._evidence.done(source) == move.since
        if move.stage == MigrationStage.COPYING:
            return to(MigrationStage.SEALED) if finished and self._heirs_are_reachable(state, move) else move
        if move.stage == MigrationStage.CLEANING:
            return None if finished else move
        if finished:
            return replace(to(MigrationStage.CLEANING), receipt=self._evidence.receipt(source))
        return (
            to(MigrationStage.COPYING) if self._waited("seal", source, move.since) >= SEAL_SECONDS else move
        )

    def _heirs_are_reachable(self, state: State, move: MigrationState) -> bool:
        racks = [server.leaf for server in state.topology.servers if server.name in move.targets]
        on_the_way = (*state.client_leaves, *state.in_phase(Phase.SERVING), *racks)
        return all(self._evidence.done(switch) >= move.since for switch in on_the_way) and all(
            map(self._evidence.is_serving, move.targets)
        )

    def _waited(self, what: str, name: str, since: int) -> float:
        """For how long every decision has asked this."""
        key = (what, name, since)
        self._still_waiting[key] = self._waits.get(key, self._now)
        return self._now - self._still_waiting[key]


def _cut_off(state: State, spine: str) -> bool:
    """Whether it lacks a link to a leaf that has a link to some spine."""
    lost = [leaf for leaf, other in state.down_links if other == spine]
    return any(sum(leaf == other for other, _ in state.down_links) < len(state.spines) for leaf in lost)


def with_drained(state: State, name: str, drained: bool) -> State:
    if name not in state.spines:
        kind = (
            "a leaf, and its hosts have no other"
            if name in {s.name for s in state.topology.leaves}
            else "unknown"
        )
        raise RefusedError(f"switch {name} is {kind}; only spines can be drained: {', '.join(state.spines)}")
    others = [
        other for other in state.in_phase(Phase.SERVING) if other != name and not state.spines[other].drained
    ]
    if drained and not others and not state.spines[name].drained:
        raise RefusedError(f"no spine but {name} is in service; restore or mend another first")
    return replace(state, spines={**state.spines, name: replace(state.spines[name], drained=drained)})


def with_migrations(state: State) -> State:
    """Servers that are added during a handover wait for its end."""
    return state if state.migrations else replace(state, migrations=growth.next_migrations(state))
