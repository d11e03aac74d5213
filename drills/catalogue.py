"""The drills, and what each needs of a cluster."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from distcache.core.errors import ConfigError
from distcache.drills import daemon_drills, failover_drill, network_drills, soak
from distcache.drills.context import DrillContext
from distcache.drills.target import Component, DrillTarget, SentinelTarget

SOAK = "soak"


@dataclass(frozen=True)
class Drill:
    """A script, with a description of its fault and what it needs of a cluster."""

    name: str
    fault: str
    script: Callable[[DrillContext], Awaitable[None]]
    # The least that it needs: spines in service, racks, and racks other than the client's own leaf.
    spines: int = 1
    racks: int = 1
    remote_racks: int = 0
    # The number of controllers in a lab that is started for this drill.
    controllers: int = 1
    # What it injects faults into, if not every cluster allows that.
    needs: Component | None = None
    # It runs only on a lab that is started for it, with a store that Sentinels watch.
    needs_sentinels: bool = False

    def check_without_sentinels(self) -> None:
        """Raise ConfigError unless this drill can run on a cluster whose Sentinels it has not started."""
        if self.needs_sentinels:
            raise ConfigError(
                f"the drill {self.name} kills a Redis, so it runs only on a lab of its own; leave out --on"
            )

    def check(self, cluster: DrillTarget, serving: int) -> None:
        """Raise ConfigError unless the cluster, with `serving` spines in service, can run this drill."""
        if not isinstance(cluster, SentinelTarget):
            self.check_without_sentinels()
        if self.needs is not None and self.needs in cluster.unsupported:
            raise ConfigError(f"the drill {self.name} cannot run here: {cluster.unsupported[self.needs]}")
        racks = {server.leaf for server in cluster.topology.servers}
        for what, least, found in (
            ("spines in service", self.spines, serving),
            ("racks", self.racks, len(racks)),
            ("rack with no client of the drill", self.remote_racks, len(racks - {cluster.client_leaf})),
            ("key of cache_size", 1, cluster.topology.cache_size),
        ):
            if found < least:
                raise ConfigError(
                    f"the drill {self.name} needs at least {least} {what}, and this cluster has {found}; "
                    "grow it, or drill on a lab of its own: a --dir with no lab in it, and no --on"
                )


DRILLS = (
    Drill("spine", "a spine loses power", network_drills.spine, spines=2),
    Drill("spines", "two spines lose power at once", network_drills.spines, spines=3),
    Drill(
        "silent-spine",
        "a spine drops all traffic, with its links up",
        network_drills.silent_spine,
        spines=2,
        needs="queues",
    ),
    Drill("storage-leaf", "a rack's leaf loses power", network_drills.storage_leaf, racks=2),
    Drill("client-leaf", "the clients' leaf loses power", network_drills.client_leaf),
    Drill(
        "link",
        "a cable from a rack to a spine is pulled",
        network_drills.link,
        spines=2,
        remote_racks=1,
        needs="cables",
    ),
    Drill(
        "partition",
        "a spine is cut off from all but a client leaf",
        network_drills.partition,
        spines=2,
        remote_racks=1,
        needs="cables",
    ),
    Drill("agent", "two agents are killed, then frozen", daemon_drills.agent),
    Drill("shim", "a shim is killed, then frozen", daemon_drills.shim),
    Drill(
        "store", "a Redis is slow, frozen, restarted, then out of memory", daemon_drills.store, needs="stores"
    ),
    Drill(
        "store-failover",
        "a Redis master is killed, and Sentinels replace it",
        failover_drill.store_failover,
        needs_sentinels=True,
    ),
    Drill("controller", "the leading controller is killed", daemon_drills.controller, controllers=3),
    Drill("all-controllers", "every controller is killed", daemon_drills.all_controllers),
)


class DrillChoice(NamedTuple):
    """The drill that the user has asked for, in a form that can be sent to another machine."""

    name: str
    # Only a soak has these.
    minutes: float = 0.0
    seed: int = 0


def chosen(choice: DrillChoice) -> Drill:
    return soak_of(choice.minutes, choice.seed) if choice.name == SOAK else named(choice.name)


def named(name: str) -> Drill:
    for drill in DRILLS:
        if drill.name == name:
            return drill
    raise ConfigError(
        f"there is no drill {name!r}; choose from {', '.join(d.name for d in DRILLS)}, or {SOAK}"
    )


def soak_of(minutes: float, seed: int) -> Drill:
    if not 0 < minutes <= soak.MAX_MINUTES:
        raise ConfigError(f"--minutes is {minutes:g}; it must be above 0 and at most {soak.MAX_MINUTES}")
    return Drill(SOAK, "random faults", partial(soak.soak, minutes=minutes, seed=seed))
