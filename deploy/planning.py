"""Reads the running cluster, compares it with a file, and returns what a deployment would do."""

from __future__ import annotations

import tempfile
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from distcache.core import files, urls
from distcache.core.errors import ConfigError, DistCacheError, UnavailableError
from distcache.core.topology import Host, Leaving
from distcache.core.topology.changes import removed_servers
from distcache.deploy import drift, layout, plan, prepare, replacements, running, transition
from distcache.deploy.drift import Drift
from distcache.deploy.inspection import Inspector
from distcache.deploy.layout import Layout, machine_of
from distcache.deploy.plan import Plan
from distcache.deploy.replacements import Replacement
from distcache.deploy.running import RunningCluster, Survey
from distcache.deploy.shell import UnreachableError
from distcache.deploy.transition import Options, Transition
from distcache.deploy.units import STORE_FILE, MachineFacts

T = TypeVar("T")


@dataclass(frozen=True)
class Proposal:
    """A plan, with all that is needed to carry it out."""

    plan: Plan
    transition: Transition
    replacements: list[Replacement]
    # Of the interim layout's machines, but for those that are skipped.
    facts: dict[str, MachineFacts]


def propose(inspector: Inspector, written: Layout, options: Options) -> Proposal:
    """Return what a deployment of this file would do, or raise with all that stands in its way."""
    cluster, problems = _read_cluster(inspector, written, options)
    wanted = layout.resolve(written.file, cluster.topology, cluster.bfrt_ports, pinned=True)
    skipped = transition.skipped_machines(options.skip, wanted, cluster.record)
    # A server that the file gives up runs nothing, so its machine need not answer.
    if problems := {
        name: text for name, text in problems.items() if name in wanted.machines.keys() - skipped
    }:
        answering = wanted.machines.keys() & cluster.surveys.keys()
        _, more = _split(inspector.shell.attempt(lambda name: inspector.examine(wanted, name), answering))
        raise UnavailableError("\n".join(text for _, text in sorted((problems | more).items())))
    way = transition.decide(cluster, wanted, options, _removed_stores(inspector, cluster, wanted, options))
    facts = examine(inspector, way.interim, way.skipped)
    with tempfile.TemporaryDirectory(prefix="distcache-") as folder:
        secrets = prepare.scratch_copy(wanted.secrets, Path(folder, "secrets"))
        stages = [way.interim] if way.interim is wanted else [way.interim, wanted]
        found = [drifts(prepare.plans(stage, facts, secrets), facts, cluster.surveys) for stage in stages]
    replaced = _judge_stores(inspector, way, options)
    return Proposal(plan.describe(way, found, replaced), way, replaced, facts)


def examine(inspector: Inspector, wanted: Layout, skipped: Iterable[str]) -> dict[str, MachineFacts]:
    """Run the preflight on a layout's machines, and raise the problems of all."""
    machines = (name for name in wanted.machines if name not in skipped)
    return inspector.shell.each(lambda name: inspector.examine(wanted, name), machines)


def drifts(
    plans: dict[str, Any], facts: Mapping[str, MachineFacts], surveys: Mapping[str, Survey]
) -> dict[str, Drift]:
    machines = plans["machines"].items()
    return {name: drift.of(each, plans["authority"], facts[name], surveys[name]) for name, each in machines}


def _read_cluster(
    inspector: Inspector, written: Layout, options: Options
) -> tuple[RunningCluster, dict[str, str]]:
    """Survey the machines of the file and then those of the record. Also return why some have no survey."""
    local = layout.local_record(written)
    surveys: dict[str, Survey] = {}
    problems: dict[str, str] = {}
    found, machines = local, list(inspector.shell.logins)
    while machines:
        skipped = transition.skipped_machines(options.skip, written, found)
        answers, failures = _split(
            inspector.shell.attempt(inspector.survey, (m for m in machines if m not in skipped))
        )
        surveys, problems = surveys | answers, problems | failures
        found = running.newest_record(local, surveys)
        machines = inspector.include(found) if found else []
    return running.interpret(written, local, surveys), problems


def _split(results: Mapping[str, T | DistCacheError]) -> tuple[dict[str, T], dict[str, str]]:
    """Return the machines' results, and their errors in words."""
    problems = {name: str(error) for name, error in results.items() if isinstance(error, DistCacheError)}
    for name in problems:
        if isinstance(results[name], UnreachableError):
            problems[name] = f"{problems[name].rstrip('.')}. If it is down, leave it out with --skip {name}"
    return {name: found for name, found in results.items() if not isinstance(found, DistCacheError)}, problems


def _removed_stores(
    inspector: Inspector, cluster: RunningCluster, wanted: Layout, options: Options
) -> dict[str, str]:
    """Return the full URL of the `store` of each server that is to hand its keys over."""
    found = {}
    for server in removed_servers(cluster.topology, wanted.topology) if cluster.topology else ():
        survey = cluster.surveys.get(machine_of(server))
        if (
            server.store
            and survey
            and server.name not in options.give_up
            and server.leaving != Leaving.GIVE_UP
        ):
            if replacements.store_file(server.name) in survey.files:
                found[server.name] = inspector.store_url(machine_of(server), server.name)
            else:
                found[server.name] = files.read_bytes(
                    wanted.secrets / f"shim-{server.name}" / STORE_FILE
                ).decode()
    return found


def _judge_stores(inspector: Inspector, way: Transition, options: Options) -> list[Replacement]:
    servers = {server.name: server for server in replacements.candidates(way)}
    verdicts = inspector.shell.each(
        lambda name: _judge_store(inspector, way, servers[name], options), servers
    )
    return list(filter(None, verdicts.values()))


def _judge_store(inspector: Inspector, way: Transition, server: Host, options: Options) -> Replacement | None:
    """Look into a server's new store, and into its earlier one. Return None if it keeps its store and machine."""
    cluster, machine, url = way.running, machine_of(server), way.interim.store_url(server.name)
    earlier_machine, survey, old = machine_of(cluster.nodes[server.name]), cluster.surveys[machine], None
    if cluster.runs(earlier_machine, f"shim-{server.name}"):
        earlier_url = inspector.store_url(earlier_machine, server.name)
        # After an interruption, the URL is already the new one and the shim has not read it.
        is_in_use = f"shim-{server.name}" not in cluster.surveys[earlier_machine].awaiting_restart
        is_same = earlier_machine == machine and urls.store_location(earlier_url) == urls.store_location(url)
        if is_same and is_in_use and not replacements.is_reinstalled(server, survey):
            return None
        if not is_same:
            with suppress(UnavailableError):
                old = inspector.sample(earlier_machine, earlier_url)
    try:
        new = (
            inspector.sample(machine, url) if server.store else replacements.sample_of_folder(server, survey)
        )
    except UnavailableError as error:
        raise ConfigError(f"{server.name}: cannot look into {urls.redacted(url)} from {error}") from None
    return replacements.judge(way, server, new, old, options.give_up)
