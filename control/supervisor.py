"""Decides what to do about failures (paper, section 4.4), and when a migration goes on. It has no I/O."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

from distcache.control import buckets
from distcache.control.failure_detector import FailureDetector
from distcache.control.state import MigrationState, Phase, Spine, State, Takeover
from distcache.core.protocol.messages import MigrationStage, RefusedError

# With `partition: availability`, how long a fence may go unconfirmed.
FENCE_SECONDS = 2.0
# Sealed buckets serve nobody, so a migration that stalls there goes back to copying.
SEAL_SECONDS = 2.0
# A spine must be fit for this long before it returns to service.
REJOIN_SECONDS = 0.5


class Supervisor:
    """Moves spines through their phases and migrations through their stages, by what the daemons report."""

    def __init__(self, detector: FailureDetector) -> None:
        self._detector = detector
        self._waits: dict[tuple[str, str, int], float] = {}
        self._still_waiting: dict[tuple[str, str, int], float] = {}
        self._now = 0.0

    def decide(self, state: State, now: float) -> State:
        """Return the state that should follow, which may be the same. The caller raises the epoch."""
        self._now, self._waits, self._still_waiting = now, self._still_waiting, {}
        state = replace(
            state,
            down_links=self._detector.down_links(state, now),
            dropping_links=self._detector.links.dropping,
        )
        state = replace(state, spines={name: self._next_spine(state, name) for name in state.spines})
        migrations, owners = {}, state.server_buckets
        for source, migration in state.migrations.items():
            if (following := self._next_migration(state, source, migration)) is not None:
                migrations[source] = following
                if (migration.stage, following.stage) == (MigrationStage.SEALED, MigrationStage.CLEANING):
                    owners = buckets.moved(owners, migration.targets)
        return replace(
            state,
            migrations=migrations,
            server_buckets=owners,
            cancelled={s: m for s, m in state.cancelled.items() if not self._is_discarded(state, s, m)},
            takeover=state.takeover if state.takeover and not self._is_known(state, state.takeover) else None,
        )

    def _next_spine(self, state: State, name: str) -> Spine:
        spine, detector, epoch = state.spines[name], self._detector, state.epoch + 1
        fit = not spine.drained and not detector.has_failed(name, self._now) and not _cut_off(state, name)
        if spine.phase == Phase.SERVING:
            return spine if fit else replace(spine, phase=Phase.LEAVING, since=epoch)
        emptied = detector.done(name) >= spine.since
        fenced = emptied or detector.clients_have_followed(state, spine.since, self._now)
        if spine.phase == Phase.LEAVING:
            if fenced:
                return replace(spine, phase=Phase.OUT)
            prefers_availability = state.topology.partition == "availability"
            if prefers_availability and self._waited("fence", name, spine.since) >= FENCE_SECONDS:
                return replace(spine, phase=Phase.OUT, unfenced=True)
            return spine
        leaves_follow = all(
            detector.done(leaf.name) >= spine.since or detector.has_failed(leaf.name, self._now)
            for leaf in state.topology.leaves
        )
        fit = fit and not detector.links.suspects(name)
        if fit and emptied and leaves_follow and self._waited("rejoin", name, spine.since) >= REJOIN_SECONDS:
            return Spine(spine.node, Phase.SERVING, since=epoch, term=epoch)
        return replace(spine, unfenced=False) if fenced else spine

    def _have_followed(self, state: State, caches: Iterable[str], epoch: int) -> bool:
        """Return whether the client leaves and these caches have this epoch in force."""
        return self._detector.clients_have_followed(state, epoch, self._now) and all(
            self._detector.done(cache) >= epoch for cache in caches
        )

    def _next_migration(self, state: State, source: str, migration: MigrationState) -> MigrationState | None:
        """Return the migration's next state, or None once it has ended."""

        def to(stage: MigrationStage) -> MigrationState:
            return replace(migration, stage=stage, since=state.epoch + 1)

        finished = self._detector.done(source) == migration.since
        if migration.stage == MigrationStage.COPYING:
            return (
                to(MigrationStage.SEALED)
                if finished and self._targets_are_reachable(state, migration)
                else migration
            )
        if migration.stage == MigrationStage.CLEANING:
            return None if finished else migration
        if finished:
            return replace(to(MigrationStage.CLEANING), receipt=self._detector.health(source).receipt)
        return (
            to(MigrationStage.COPYING)
            if self._waited("seal", source, migration.since) >= SEAL_SECONDS
            else migration
        )

    def _targets_are_reachable(self, state: State, migration: MigrationState) -> bool:
        racks = [server.leaf for server in state.topology.servers if server.name in migration.targets]
        on_the_way = (*state.in_phase(Phase.SERVING), *racks)
        return self._have_followed(state, on_the_way, migration.since) and all(
            map(self._detector.is_serving, migration.targets)
        )

    def _is_discarded(self, state: State, source: str, migration: MigrationState) -> bool:
        """Return whether the source of a cancelled migration has stopped, and no target has a key of it."""
        detector, given_up = self._detector, state.given_up
        return (source in given_up or detector.health(source).epoch >= migration.since) and all(
            target in given_up or detector.health(target).discarded >= migration.since
            for target in migration.targets
        )

    def _is_known(self, state: State, takeover: Takeover) -> bool:
        """Return whether the new owners hold the buckets back, and requests and purges go by the new map."""
        owners = {state.server_buckets[bucket] for bucket in takeover.buckets} - state.given_up
        racks = {server.leaf for server in state.topology.servers if server.name in owners}
        if state.topology.tunnels:
            # A client leaf without a lease goes on by the old map, and so may ask the keys' last rack.
            racks |= {rack for rack in state.leaves if not self._detector.has_failed(rack, self._now)}
        caches = (*state.in_phase(Phase.SERVING, Phase.LEAVING), *racks)
        return self._have_followed(state, caches, takeover.since) and all(
            self._detector.health(owner).epoch >= takeover.since for owner in owners
        )

    def _waited(self, what: str, name: str, since: int) -> float:
        """Return the seconds for which this condition has held without a break.

        A decision that does not ask about the condition starts its clock again.
        """
        key = (what, name, since)
        self._still_waiting[key] = self._waits.get(key, self._now)
        return self._now - self._still_waiting[key]


def _cut_off(state: State, spine: str) -> bool:
    """Return whether the spine has lost its link to a leaf that still reaches another spine.

    With tunnels, a client leaf does not count. It avoids such a spine by itself.
    """
    lost = [leaf for leaf, other in state.down_links if other == spine]
    if state.topology.tunnels:
        lost = [leaf for leaf in lost if leaf in state.leaves]
    return any(sum(leaf == other for other, _ in state.down_links) < len(state.spines) for leaf in lost)


def with_drained(state: State, name: str, drained: bool) -> State:
    """Mark a spine as drained or restored. Raise RefusedError for a leaf, or the last spine in service."""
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
        raise RefusedError(f"no spine but {name} is in service; restore or repair another first")
    return replace(state, spines={**state.spines, name: replace(state.spines[name], drained=drained)})
