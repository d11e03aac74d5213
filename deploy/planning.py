"""Reads the running cluster, compares it with a file, and returns what a deployment would do."""

from __future__ import annotations

import tempfile
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from distcache.core import files, urls
from distcache.core.address import Address
from distcache.core.errors import ConfigError, DistCacheError, UnavailableError
from distcache.core.topology import Host, Leaving
from distcache.core.topology.changes import removed_servers
from distcache.deploy import arrangement, drift, plan, prepare, replacements, running, transition
from distcache.deploy.drift import Drift
from distcache.deploy.inspection import Inspector
from distcache.deploy.layout import Layout, machine_of
from distcache.deploy.plan import Plan
from distcache.deploy.replacements import Replacement, StoreSample
from distcache.deploy.running import RunningCluster, Survey
from distcache.deploy.shell import UnreachableError
from distcache.deploy.transition import Options, Transition
from distcache.deploy.units import STORE_FILE, MachineFacts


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
    cluster, failures = _read_cluster(inspector, written, options)
    wanted = arrangement.resolve(written.file, cluster.topology, cluster.bfrt_ports, pinned=True)
    skipped = transition.skipped_machines(options.skip, wanted, cluster.record)
    _check_answers(
        inspector, wanted, cluster, {m: error for m, error in failures.items() if m not in skipped}
    )
    way = transition.decide(cluster, wanted, options, _removed_stores(inspector, cluster, wanted, options))
    facts = examine(inspector, way.interim, way.skipped)
    replaced = _judge_stores(inspector, way, options)
    with tempfile.TemporaryDirectory(prefix="distcache-") as folder:
        secrets = prepare.scratch_copy(wanted.secrets, Path(folder, "secrets"))
        stages = [way.interim] if way.interim is wanted else [way.interim, wanted]
        found = [drifts(prepare.plans(stage, facts, secrets), facts, cluster.surveys) for stage in stages]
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
) -> tuple[RunningCluster, dict[str, DistCacheError]]:
    """Survey the machines of the file and then those of the record. Also return why some have no survey."""
    local = arrangement.local_record(written)
    surveys: dict[str, Survey] = {}
    failures: dict[str, DistCacheError] = {}
    found, machines = local, list(inspector.shell.logins)
    while machines:
        skipped = transition.skipped_machines(options.skip, written, found)
        answers = inspector.shell.attempt(inspector.survey, (m for m in machines if m not in skipped))
        surveys |= {name: answer for name, answer in answers.items() if isinstance(answer, Survey)}
        failures |= {name: answer for name, answer in answers.items() if not isinstance(answer, Survey)}
        found = running.newest_record(local, surveys)
        machines = inspector.include(found) if found else []
    return running.interpret(written, local, surveys), failures


def _check_answers(
    inspector: Inspector, wanted: Layout, cluster: RunningCluster, failures: Mapping[str, DistCacheError]
) -> None:
    """Raise the problems of all machines if one could not be read. One that the file lacks may be down."""
    problems = {}
    for name, error in failures.items():
        if not isinstance(error, UnreachableError):
            problems[name] = str(error)
        elif name in wanted.machines:
            problems[name] = f"{str(error).rstrip('.')}. If it is down, leave it out with --skip {name}"
    if problems:
        answering = wanted.machines.keys() & cluster.surveys.keys()
        results = inspector.shell.attempt(lambda name: inspector.examine(wanted, name), answering)
        problems |= {name: str(error) for name, error in results.items() if isinstance(error, DistCacheError)}
        raise UnavailableError("\n".join(text for _, text in sorted(problems.items())))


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
    """Look into a server's new store, and its earlier one. Return None if it keeps its store and machine."""
    cluster, shim = way.running, f"shim-{server.name}"
    machine, url, earlier = machine_of(server), way.interim.store_url(server.name), cluster.nodes[server.name]
    assert isinstance(earlier, Host)
    survey, earlier_machine = cluster.surveys[machine], machine_of(earlier)
    # A machine whose login has changed has its own shim at the earlier address.
    if earlier_machine not in (*cluster.surveys, *options.skip) and not cluster.runs(machine, shim):
        _require_dead_shim(inspector, earlier, seen_from=machine)

    old_sample = None
    if cluster.runs(earlier_machine, shim):
        earlier_url = inspector.store_url(earlier_machine, server.name)
        if (earlier_machine, urls.store_location(earlier_url)) != (machine, urls.store_location(url)):
            with suppress(UnavailableError):
                old_sample = inspector.sample(earlier_machine, earlier_url)
        # A shim that awaits a restart has not read its URL, which an interrupted deployment has changed.
        elif shim not in survey.awaiting_restart and not replacements.is_reinstalled(server, survey):
            return None
    return replacements.judge(way, server, _sample_new_store(inspector, server, url, survey), old_sample)


def _require_dead_shim(inspector: Inspector, server: Host, seen_from: str) -> None:
    """Refuse to replace a server whose shim runs on a machine that SSH does not reach."""
    if inspector.is_listening(seen_from, Address.parse(str(server.shim))):
        raise ConfigError(
            f"{server.name}: its shim still answers at {server.shim}, and SSH to {machine_of(server)} fails, "
            "so it cannot be stopped; repair the login, or power that machine off"
        )


def _sample_new_store(inspector: Inspector, server: Host, url: str, survey: Survey) -> StoreSample:
    if not server.store:
        return replacements.sample_of_folder(server, survey)
    try:
        return inspector.sample(machine_of(server), url)
    except UnavailableError as error:
        raise ConfigError(f"{server.name}: cannot look into {urls.redacted(url)} from {error}") from None
