"""What the controller has heard from the agents and shims, and what that says of the cluster. No I/O."""

from __future__ import annotations

import math
from collections.abc import Collection

from distcache.control.state import Move, Phase, State
from distcache.core.protocol.messages import ClusterStatus, Health, SpineStatus

# A switch forwards without its agent, so silence is no cause for haste. A switch that has died shows
# sooner, in the links of its neighbours.
SILENCE_SECONDS = 3.0
# A spine that enters service is set up again for its new term, and has this long while its agent answers.
# If it were fenced meanwhile, a slow switch would return in another term, be set up again, and never serve.
JOIN_SECONDS = 30.0
# Longer than the time between two leaves' reports, so that one event makes one epoch.
DARK_SECONDS = 0.4
# In the concern about a daemon that runs and is still at work on a change. Every epoch makes such concerns.
BEHIND = "has yet to follow epoch"


class Evidence:
    def __init__(self, state: State, now: float) -> None:
        self._healths: dict[str, Health] = {}
        self._problems: dict[str, str] = {}
        self._working_at: dict[str, float] = {}
        # The last epoch that each was heard to have in force, and when.
        self._last_done: dict[str, tuple[int, float]] = {}
        # A silent leaf's cables stay as they were last seen.
        self._dark_since = dict.fromkeys(state.dark, -math.inf)
        self._start = now

    def heard(self, state: State, name: str, health: Health, now: float) -> None:
        self._healths[name] = health
        self._problems[name] = health.problem or health.warning
        if health.done or self._is_joining(state, name, now):
            self._working_at[name] = now
        if health.done:
            self._last_done[name] = (health.done, now)
            for spine_name, spine in state.spines.items():
                if spine.node in health.dark_uplinks:
                    self._dark_since.setdefault((name, spine_name), now)
                else:
                    self._dark_since.pop((name, spine_name), None)

    def _is_joining(self, state: State, name: str, now: float) -> bool:
        """Whether it is a spine that has just entered service, and has yet to follow its new term."""
        if name not in state.spines or name not in self._last_done:
            return False
        spine, (done, heard_at) = state.spines[name], self._last_done[name]
        return spine.phase == Phase.SERVING and done < spine.term and now - heard_at < JOIN_SECONDS

    def excuse(self, name: str, until: float) -> None:
        """It will not be asked before then, so its silence says nothing."""
        self._working_at[name] = until

    def is_at_rest(self, state: State) -> bool:
        """Whether nothing is wrong, nothing is under way, and no client is there."""
        caches = (self._healths.get(switch.name) for switch in state.topology.switches if switch.caches)
        if not all(health and health.quiet for health in caches) or state.moves or self._dark_since:
            return False
        return not self.status(state).concerns

    def missed(self, name: str, problem: str) -> None:
        self._healths.pop(name, None)
        self._problems[name] = problem

    def keep_only(self, names: Collection[str]) -> None:
        """Forgets the nodes that have left the topology."""
        for table in (self._healths, self._problems, self._working_at, self._last_done):
            for name in [name for name in table if name not in names]:
                del table[name]
        self._dark_since = {
            cable: since for cable, since in self._dark_since.items() if all(end in names for end in cable)
        }

    def done(self, name: str) -> int:
        return self._healths[name].done if name in self._healths else 0

    def receipt(self, name: str) -> int:
        return self._healths[name].receipt if name in self._healths else 0

    def is_serving(self, name: str) -> bool:
        return name in self._healths and not self._healths[name].problem

    def has_failed(self, switch: str, now: float) -> bool:
        return now - self._working_at.get(switch, self._start) > SILENCE_SECONDS

    def dark(self, state: State, now: float) -> list[tuple[str, str]]:
        cables = ((cable.leaf, cable.spine) for cable in state.topology.cables)
        return [cable for cable in cables if now - self._dark_since.get(cable, now) >= DARK_SECONDS]

    def status(self, state: State) -> ClusterStatus:
        concerns = [f"the cable from {leaf} to {spine} has no link" for leaf, spine in state.dark]
        for name, spine in state.spines.items():
            if spine.doubtful:
                concerns.append(f"{name} is out of service unconfirmed: reads from it may be stale")
            elif spine.phase == Phase.LEAVING:
                concerns.append(
                    f"{name} is being fenced: writes to its keys wait for it or for the client leaves"
                )
            elif (spine.phase == Phase.OUT) != spine.drained:
                concerns.append(f"{name} is {'still in' if spine.drained else 'out of'} service")
        advisories = []
        switches = [switch.name for switch in state.topology.switches]
        for name in (*switches, *(server.name for server in state.topology.servers)):
            health = self._healths.get(name, Health(0, ""))
            if health.obstacle and name in state.moves:
                advisories.append(f"the migration from {name} is held up: {health.obstacle}")
            problem = self._problems.get(name)
            if problem and health.advisory:
                advisories.append(f"{name}: {problem}")
            if problem and not health.advisory:
                concerns.append(f"{name}: {problem}")
            elif (health.done if name in switches else health.epoch) != state.epoch:
                concerns.append(f"{name} {BEHIND} {state.epoch}")
        return ClusterStatus(
            leader=True,
            epoch=state.epoch,
            spines=[
                SpineStatus(name, spine.phase.value, spine.drained) for name, spine in state.spines.items()
            ],
            concerns=concerns + advisories,
            handovers=[self._describe(source, move) for source, move in state.moves.items()],
            advisories=advisories,
        )

    def _describe(self, source: str, move: Move) -> str:
        obstacle = self._healths[source].obstacle if source in self._healths else ""
        said = f"{source} to {', '.join(move.heirs)}: {move.stage.name.lower()}"
        return f"{said}, held up: {obstacle}" if obstacle else said
