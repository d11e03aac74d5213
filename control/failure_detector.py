"""The controller's failure detector, which also words the cluster's concerns. It has no I/O."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

from distcache.control.client_leases import ClientLeases
from distcache.control.link_monitor import LinkMonitor
from distcache.control.state import Phase, State
from distcache.core import release
from distcache.core.documents.validation import abbreviate
from distcache.core.protocol.messages import (
    ClusterStatus,
    Concern,
    ConcernKind,
    Health,
    MigrationStage,
    SpineStatus,
)

# A switch forwards without its agent, so a silent agent is given time. A switch that has died shows
# sooner, in the links of its neighbours.
SILENCE_SECONDS = 3.0
# A spine that enters service is set up again for its new term, and has this long while its agent answers.
# If it were fenced meanwhile, a slow switch would return in another term, be set up again, and never serve.
JOIN_SECONDS = 30.0
# A link counts as down after this long. That is more than the time between two leaves' reports, so that one
# event makes one epoch. There is no such wait once every leaf has lost its link to a spine that has worked,
# nor for a tunnel, which has waited for its keepalives already.
LINK_DOWN_SECONDS = 0.4
_SILENT = Health(0, "")


class FailureDetector:
    """Keeps each daemon's latest health, and tells from it which switches and links have failed."""

    def __init__(self, state: State, now: float) -> None:
        self._healths: dict[str, Health] = {}
        self._problems: dict[str, str] = {}
        self._working_at: dict[str, float] = {}
        # The last epoch that each daemon reported as in force, and when.
        self._last_done: dict[str, tuple[int, float]] = {}
        # The last epoch that has concerned each daemon. Without an entry, every epoch does.
        self._expected_epochs: dict[str, int] = {}
        # A silent leaf's cables stay as they were last seen.
        self._down_since = {link: -math.inf for link in state.down_links if link not in state.dropping_links}
        self.links = LinkMonitor(state, now, self.health, lambda link: link not in self._down_since)
        self.leases = ClientLeases(now)
        self._start = now

    def record_health(self, state: State, name: str, health: Health, now: float) -> None:
        self._healths[name] = health
        self._problems[name] = health.problem or health.warning
        if health.done or self._is_joining(state, name, now):
            self._working_at[name] = now
        if health.done:
            self._last_done[name] = (health.done, now)
            for spine_name, spine in state.spines.items() if health.down_uplinks or self._down_since else ():
                if spine.node in health.down_uplinks:
                    self._down_since.setdefault((name, spine_name), now)
                else:
                    self._down_since.pop((name, spine_name), None)

    def _is_joining(self, state: State, name: str, now: float) -> bool:
        """Return whether this is a spine that has just entered service, and is not yet in its new term."""
        if name not in state.spines or name not in self._last_done:
            return False
        spine, (done, heard_at) = state.spines[name], self._last_done[name]
        return spine.phase == Phase.SERVING and done < spine.term and now - heard_at < JOIN_SECONDS

    def expect_silence(self, name: str, until: float) -> None:
        """Note that a daemon will not be polled before `until`, so that its silence is no failure."""
        self._working_at[name] = until

    def expect_epoch(self, name: str, epoch: int) -> None:
        """Note that a daemon is behind until it has this epoch, and is not for the lack of a later one."""
        self._expected_epochs[name] = epoch

    def is_idle(self, state: State) -> bool:
        """Return whether the cluster is healthy, no change is under way, and no cache has requests."""
        caches = (self._healths.get(switch.name) for switch in state.topology.switches if switch.caches)
        if not all(health and health.quiet for health in caches) or state.is_moving or self._down_since:
            return False
        return self.links.is_calm and not self.status(state).concerns

    def record_failure(self, name: str, problem: str) -> None:
        """Record that a daemon did not answer, or refused its configuration."""
        self._healths.pop(name, None)
        self._problems[name] = problem

    def keep_only(self, names: Collection[str]) -> None:
        """Forget the nodes that have left the topology."""
        for table in (
            self._healths,
            self._problems,
            self._working_at,
            self._last_done,
            self._expected_epochs,
        ):
            for name in [name for name in table if name not in names]:
                del table[name]
        self._down_since = {
            cable: since for cable, since in self._down_since.items() if all(end in names for end in cable)
        }

    def health(self, name: str) -> Health:
        """Return the daemon's latest health, or one of zeros if its last poll failed."""
        return self._healths.get(name, _SILENT)

    def done(self, name: str) -> int:
        return self.health(name).done

    def clients_have_followed(self, state: State, epoch: int, now: float) -> bool:
        """Return whether every client leaf has this epoch in force, or with tunnels has lost its lease."""
        if state.topology.tunnels:
            return self.leases.have_followed(epoch, now)
        return all(self.done(leaf) >= epoch for leaf in state.client_leaves)

    def is_serving(self, name: str) -> bool:
        return name in self._healths and not self._healths[name].problem

    def has_failed(self, switch: str, now: float) -> bool:
        return now - self._working_at.get(switch, self._start) > SILENCE_SECONDS

    def down_links(self, state: State, now: float) -> list[tuple[str, str]]:
        """Return the cables that carry no packets: those with no link, and those that lose the probes."""
        layout, losses = state.topology, Counter(spine for _, spine in self._down_since)
        dead = {
            spine
            for spine, count in losses.items()
            if count >= max(2, len(layout.leaves)) and spine in self._last_done
        }
        for link, since in self._down_since.items():
            if layout.tunnels or link[1] in dead or now - since >= LINK_DOWN_SECONDS:
                # It stays down until its own leaf sees a link, whatever the others see.
                self._down_since[link] = -math.inf
        down = {
            *self.links.dropping,
            *(link for link, since in self._down_since.items() if since == -math.inf),
        }
        return [link for c in layout.cables if (link := (c.leaf, c.spine)) in down] if down else []

    def status(self, state: State, more: Sequence[Concern] = ()) -> ClusterStatus:
        """Return the controller's view of the cluster, with any concerns of its own at the end."""
        found = [*self._link_concerns(state), *_spine_concerns(state), *self._daemon_concerns(state)]
        layers = {spine.name: state.topology.layer_of(spine) for spine in state.topology.spines}
        status = ClusterStatus.of(
            [*sorted(found, key=lambda concern: concern.advisory), *more],
            epoch=state.epoch,
            spines=[
                SpineStatus(name, spine.phase.value, spine.drained, layers[name])
                for name, spine in state.spines.items()
            ],
            migrations=list(self._describe_moves(state)),
        )
        releases = {name: health.release or release.FIRST for name, health in self._healths.items()}
        return replace(
            status,
            mechanism=state.topology.mechanism,
            cache_size=state.topology.cache_size,
            releases={"controller": release.version(), **releases},
            leases=self.leases.count,
        )

    def _link_concerns(self, state: State) -> Iterator[Concern]:
        text = (
            "the tunnel from {} to {} is down"
            if state.topology.tunnels
            else "the cable from {} to {} has no link"
        )
        for link in state.down_links:
            if link not in state.dropping_links or link in self._down_since:
                yield Concern(ConcernKind.LINK_DOWN, [*link], text.format(*link))
        yield from self.links.concerns()

    def _daemon_concerns(self, state: State) -> Iterator[Concern]:
        switches = dict.fromkeys(switch.name for switch in state.topology.switches)
        for name in (*switches, *(server.name for server in state.topology.live_servers)):
            health = self.health(name)
            if health.obstacle and name in state.migrations:
                text = f"the migration from {name} is held up: {health.obstacle}"
                yield Concern(ConcernKind.MIGRATION_BLOCKED, [name], text, advisory=True)
            problem, epoch = self._problems.get(name), health.done if name in switches else health.epoch
            if problem and health.advisory:
                yield Concern(ConcernKind.STORE_ADVISORY, [name], f"{name}: {problem}", advisory=True)
            if problem and not health.advisory:
                yield Concern(ConcernKind.DAEMON_PROBLEM, [name], f"{name}: {problem}")
            elif not self._expected_epochs.get(name, state.epoch) <= epoch <= state.epoch:
                text = f"{name} has yet to follow epoch {state.epoch}"
                yield Concern(ConcernKind.DAEMON_BEHIND, [name], text)

    def _describe_moves(self, state: State) -> Iterator[str]:
        for source, migration in state.migrations.items():
            health = self.health(source)
            text = f"{source} to {abbreviate(list(migration.targets))}: {migration.stage.name.lower()}"
            if migration.stage == MigrationStage.COPYING and (health.scanned or health.sent):
                text += f", {health.scanned:.0%} ({health.sent:,} keys)"
            yield f"{text}, held up: {health.obstacle}" if health.obstacle else text
        for source, migration in state.cancelled.items():
            yield f"{source} to {abbreviate(list(migration.targets))}: called off, deleting the copies"
        if state.takeover:
            share = len(state.takeover.buckets) / len(state.server_buckets)
            yield f"{share:.0%} of the keys have a new server: waiting for the switches to follow"


def _spine_concerns(state: State) -> Iterator[Concern]:
    for name, spine in state.spines.items():
        if spine.unfenced:
            text = f"{name} is out of service unconfirmed: reads from it may be stale"
            yield Concern(ConcernKind.SPINE_UNFENCED, [name], text)
        elif spine.phase == Phase.LEAVING:
            text = f"{name} is being fenced: writes to its keys wait for it or for the client leaves"
            yield Concern(ConcernKind.SPINE_FENCING, [name], text)
        elif spine.drained and spine.phase != Phase.OUT:
            yield Concern(ConcernKind.SPINE_DRAINING, [name], f"{name} is still in service")
        elif not spine.drained and spine.phase == Phase.OUT:
            yield Concern(ConcernKind.SPINE_OUT, [name], f"{name} is out of service")
