"""The checks that a scenario's steps can name, and the settings that each takes."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import Literal

from distcache.core.errors import ConfigError
from distcache.core.topology import Topology
from distcache.drills import impact
from distcache.drills.checks import caches, control, requests
from distcache.drills.context import Moment
from distcache.drills.faults.model import Fault
from distcache.drills.scenarios.spec import StepSpec
from distcache.drills.step import Step

_TIMED = frozenset(("name", "within", "recovery"))


@dataclass(frozen=True)
class Check:
    """A check. Its function may return the moment for later steps, if that is not simply its end."""

    run: Callable[[Step], Awaitable[Moment | None]]
    # The keys of a step that it takes, beside `since` and `when`.
    settings: frozenset[str]
    # What later steps call its end.
    moment: str
    keys: Literal["all", "victim"] = "victim"
    # The victim that it needs, unless the step has `of`.
    needs: Literal["spine", "cache", "master"] | None = None
    only_after_healing: bool = False


CHECKS: dict[str, Check] = {
    "detected": Check(control.detected, _TIMED, "the detection"),
    "remapped": Check(control.remapped, _TIMED | {"of"}, "the remap", needs="spine"),
    "warned": Check(control.warned, _TIMED | {"of"}, "the warning", needs="spine"),
    "not-given-up": Check(
        control.not_given_up, frozenset(("name", "of")), "the controller's answer", needs="spine"
    ),
    "new-leader": Check(control.new_leader, _TIMED, "the election"),
    "followed": Check(control.followed, _TIMED, "the new epoch"),
    "promoted": Check(control.promoted, _TIMED, "the promotion", needs="master"),
    "reads": Check(requests.reads, _TIMED | {"keys"}, "the reads", "all"),
    "writes": Check(requests.writes, _TIMED | {"keys"}, "the writes", "all"),
    "served": Check(requests.served, _TIMED | {"keys"}, "the return to service", "all"),
    "throughput": Check(requests.throughput, _TIMED, "the throughput's return"),
    "writes-fail": Check(requests.writes_fail, _TIMED | {"keys", "saying"}, "the first errors"),
    "writes-blocked": Check(requests.writes_blocked, frozenset(("name", "keys")), "the blocked writes"),
    "no-failures": Check(requests.no_failures, frozenset(("name", "keys")), "the guarantee's start", "all"),
    "cached": Check(caches.cached, _TIMED | {"keys"}, "the caching"),
    "new-key-cached": Check(caches.new_key_cached, _TIMED | {"of"}, "the caching"),
    "moved": Check(caches.moved, _TIMED | {"of"}, "the move", needs="spine"),
    "dropped": Check(caches.dropped, _TIMED | {"keys"}, "the purge"),
    "stays-dropped": Check(caches.stays_dropped, frozenset(("name", "keys")), "the look for old copies"),
    "refilled": Check(caches.refilled, _TIMED | {"of"}, "the refill", needs="cache", only_after_healing=True),
    "balanced": Check(caches.balanced, _TIMED, "the balancing"),
    "spine-answers": Check(caches.spine_answers, _TIMED | {"keys"}, "the spine's answer"),
    "bypassed": Check(caches.bypassed, _TIMED | {"keys"}, "the bypass"),
}


def check_applies(step: StepSpec, faults: Sequence[Fault], named: Sequence[str], topology: Topology) -> None:
    """Raise ConfigError unless the step can tell anything of these faults, or of the switches in its `of`."""
    switches, needs = named or impact.switches(faults, topology), CHECKS[step.check].needs
    if needs == "spine" and not impact.spines_among(switches, topology):
        raise ConfigError(f"`{step.check}` looks at a spine, and no victim is one; name one in `of`")
    if needs == "cache" and not any(one.caches and one.name in switches for one in topology.switches):
        raise ConfigError(
            f"`{step.check}` looks at a switch with a cache, and no victim is one; name one in `of`"
        )
    if needs == "master" and all(fault.role != "master" for fault in faults):
        raise ConfigError(f"`{step.check}` follows the kill of a `master/` victim")
    if step.check == "detected" and not any(impact.is_noticed(fault, topology) for fault in faults):
        raise ConfigError(f"the controller need not notice that {faults[0]}; leave `detected` out")
