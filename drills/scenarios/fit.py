"""Finds the mistakes of a scenario that show only against a cluster, before any fault is injected."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection, Iterator
from pathlib import Path

from distcache.core import topology as topology_files
from distcache.core.documents.validation import FieldError, Location
from distcache.core.errors import ConfigError
from distcache.core.topology import Topology
from distcache.deploy import arrangement
from distcache.deploy.layout import Layout
from distcache.drills import checks, impact
from distcache.drills.faults import in_deployment, victims, virtual
from distcache.drills.faults.model import Fault
from distcache.drills.scenarios import placeholders, reader
from distcache.drills.scenarios.placeholders import Names
from distcache.drills.scenarios.reader import Scenario
from distcache.drills.scenarios.spec import ScheduledSpec


def check_offline(scenario: Scenario, file: Path) -> None:
    """Raise ConfigError unless the scenario fits the cluster of a topology file, deployed or as a lab."""
    cluster = topology_files.load(file)
    if cluster.deploy is not None:
        check_deployment(scenario, arrangement.load(file))
        return
    check_size(scenario, cluster, cluster.clients[0].leaf, len(cluster.spines))
    controllers = ["controller", *(f"controller{n}" for n in range(1, 10))]
    check_victims(
        scenario, cluster, controllers, cluster.clients[0].leaf, lambda fault: virtual.refusal(fault, cluster)
    )


def check_deployment(scenario: Scenario, deployed: Layout) -> None:
    """Raise ConfigError unless the deployment has the scenario's victims, and allows their faults."""
    cluster, leaf = deployed.topology, client_leaf_of(deployed)
    check_size(scenario, cluster, leaf, len(cluster.spines))
    controllers = [controller.name for controller in cluster.controllers]
    check_victims(scenario, cluster, controllers, leaf, lambda fault: in_deployment.refusal(fault, deployed))


def client_leaf_of(deployed: Layout) -> str:
    """Return the leaf of the client machine on which a drill runs."""
    client = next(machine.client for machine in deployed.machines.values() if machine.client)
    return next(host.leaf for host in deployed.topology.clients if host.name == client)


def check_size(scenario: Scenario, topology: Topology, client_leaf: str, serving_spines: int) -> None:
    needs, racks = scenario.spec.needs, {server.leaf for server in topology.servers}
    for what, least, found in (
        ("spines in service", needs.spines, serving_spines),
        ("racks", needs.racks, len(racks)),
        ("rack with no client of the drill", needs.remote_racks, len(racks - {client_leaf})),
        ("key of cache_size", 1, topology.cache_size),
    ):
        if found < least:
            raise ConfigError(
                f"the drill {scenario.name} needs at least {least} {what}, and this cluster has {found}; "
                "grow it, or drill on a lab of its own: a --dir with no lab in it, and no --on"
            )


def check_victims(
    scenario: Scenario,
    topology: Topology,
    controllers: Collection[str],
    client_leaf: str,
    refusal: Callable[[Fault], str],
) -> None:
    """Raise ConfigError unless every fault can be injected, whichever nodes the placeholders come to name."""
    errors: dict[Location, FieldError] = {}
    for favourite in [one.name for one in topology.switches] + [one.name for one in topology.live_servers]:
        ranks = {favourite: (1,)}
        names = placeholders.names_for(topology, controllers, client_leaf, ranks, next(iter(controllers)))
        for index, entry in enumerate(scenario.spec.faults):
            for error in _in_entry(entry, ("faults", index), names, topology, controllers, refusal):
                errors.setdefault(error.location, error)
    if scenario.spec.objectives.detection is not None and scenario.spec.faults and not errors:
        faults = (
            f
            for entry in scenario.spec.faults
            for f in placeholders.faults_of(entry, names, topology, controllers)
        )
        if not any(impact.is_noticed(fault, topology) for fault in faults):
            at = ("objectives", "detection")
            errors[at] = FieldError(at, "the controller need not notice any of these faults; leave this out")
    if errors:
        raise scenario.document.error(errors.values())


def _in_entry(
    entry: ScheduledSpec,
    at: Location,
    names: Names,
    topology: Topology,
    controllers: Collection[str],
    refusal: Callable[[Fault], str],
) -> Iterator[FieldError]:
    groups: list[list[Fault]] = []
    for spec, place in reader.fault_specs(entry, at):
        try:
            groups.append(placeholders.faults_of(spec, names, topology, controllers))
            placeholders.check_compatible(list(itertools.chain(*groups)))
        except ConfigError as error:
            yield FieldError((*place, "victim"), str(error))
            return
        for reason in filter(None, map(refusal, groups[-1])):
            yield FieldError((*place, "kind"), f"it cannot run here: {reason}")
    switches = [switch.name for switch in topology.switches]
    for phase, steps in (("during", entry.during), ("after", entry.after)):
        for index, step in enumerate(steps):
            try:
                for name in (named := placeholders.expand(step.of or (), names)):
                    victims.check_name("switch", name, switches)
                checks.check_applies(step, groups[0], named, topology)
            except ConfigError as error:
                yield FieldError((*at, phase, index), str(error))
