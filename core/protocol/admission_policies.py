"""The admission policies: the rules by which a hot key takes the slot of another in a full cache.

A topology picks one with its `admission` key. To add one, subclass `AdmissionPolicy` and list it in
`POLICIES`. The topology parser, the agents and `distcache explain` all find it there.

A policy only compares read rates. agents/admission.py measures them, fills the free slots, and pairs the
hottest candidates with the coldest cached keys. No policy can affect coherence.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

from distcache.core.errors import ConfigError


class AdmissionPolicy(ABC):
    """Decides whether a candidate replaces a cached key. All rates are reads a second at one switch.

    One instance serves every cache, so it must keep no state.
    """

    # Whether leaves also swap keys on their reports alone, while agents/turnover.py finds that it pays.
    turns_leaves_over = False

    @abstractmethod
    def should_replace(self, candidate: float, resident: float) -> bool:
        """Return whether to evict the resident for the candidate.

        The candidate's rate comes from a Count-Min sketch, so it may be too high. The resident's is the
        higher of its last two readings.
        """

    @abstractmethod
    def rate_to_beat(self, resident: float) -> float:
        """Return a rate below which no candidate replaces this resident.

        The agent derives the switch's report threshold from it, so a rate that is too high hides keys that
        would win, and one that is too low only costs reports.
        """

    @abstractmethod
    def requirement(self, resident: float) -> str:
        """Return what a candidate needs, as `distcache explain` puts it after "it takes"."""


class Hysteresis(AdmissionPolicy):
    """Replaces a key only by one that is clearly twice as hot, so a steady workload causes no churn.

    Three standard deviations are first taken off the candidate's count, to allow for chance.
    """

    def should_replace(self, candidate: float, resident: float) -> bool:
        return candidate - 3 * math.sqrt(candidate) > self.rate_to_beat(resident)

    def rate_to_beat(self, resident: float) -> float:
        return 2 * resident

    def requirement(self, resident: float) -> str:
        return f"over twice the {resident:.0f} reads/s of its coldest key"


class Recency(Hysteresis):
    """As `Hysteresis`, but where keys are read in bursts the leaves follow the bursts.

    The spines keep the keys that stay hot, so the two layers hold fewer keys twice.
    """

    turns_leaves_over = True


class Greedy(AdmissionPolicy):
    """Replaces a key by any hotter one, so the cache follows a slow drift in popularity.

    Keys of about the same rate take turns, and each turn costs table writes and a fill.
    """

    def should_replace(self, candidate: float, resident: float) -> bool:
        return candidate > resident

    def rate_to_beat(self, resident: float) -> float:
        return resident

    def requirement(self, resident: float) -> str:
        return f"more than the {resident:.0f} reads/s of its coldest key"


POLICIES: dict[str, AdmissionPolicy] = {
    "recency": Recency(),
    "hysteresis": Hysteresis(),
    "greedy": Greedy(),
}
DEFAULT_POLICY = "recency"


def policy_named(name: str) -> AdmissionPolicy:
    """Return the policy of that name, or the default one for an empty name."""
    try:
        return POLICIES[name or DEFAULT_POLICY]
    except KeyError:
        raise ConfigError(
            f"this release does not know the admission policy {name}; "
            f"upgrade it, or use one of {', '.join(POLICIES)}"
        ) from None
