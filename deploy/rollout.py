"""Carries a plan out. Every step can be repeated, so the same command goes on after an interruption."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, replace
from typing import Any

from distcache.core.errors import SetupError, UnavailableError
from distcache.core.protocol.keys import digest_function, server_bucket
from distcache.deploy import controllers, planning, playbooks, prepare, record, retirement
from distcache.deploy.drift import Drift
from distcache.deploy.inspection import Inspector
from distcache.deploy.layout import (
    DRAINED,
    PYTHON,
    RECORD,
    SERVICE,
    SETTINGS,
    SOFTWARE,
    STEP,
    TOPOLOGY,
    Layout,
    machine_of,
)
from distcache.deploy.node.steps import smoke_key
from distcache.deploy.planning import Proposal
from distcache.deploy.playbooks import PlaybookResult, ProgressCallback
from distcache.deploy.record import Record
from distcache.deploy.remote_commands import after_prefix
from distcache.deploy.replacements import stale_data
from distcache.deploy.shell import CommandFailedError
from distcache.deploy.transition import running_controllers
from distcache.deploy.units import MachineFacts

_PREBUILD = "distcache.deploy.node.prebuild"
_DRAIN = f'mkdir -p {DRAINED} && touch "{DRAINED}/$1" && exec {SOFTWARE}/bin/distcache switch drain -- "$1"'


class Rollout:
    """One run of a proposal. `result` says what it has done so far."""

    def __init__(
        self, inspector: Inspector, proposal: Proposal, progress: ProgressCallback, say: Callable[[str], None]
    ) -> None:
        self._inspector, self._shell = inspector, inspector.shell
        self._proposal, self._way = proposal, proposal.transition
        self._progress, self._say = progress, say
        self._surveys = {
            m: survey for m, survey in self._way.running.surveys.items() if m not in self._way.skipped
        }
        self._record = self._way.running.record
        # The record's text on each machine that is deployed to.
        self._copies = {
            m: survey.record for m, survey in self._surveys.items() if f"{SETTINGS}/init" in survey.files
        }
        self.result = PlaybookResult({name: [] for name in self._way.wanted.machines})

    def run(self) -> None:
        way, facts = self._way, self._proposal.facts
        plans = prepare.plans(way.interim, facts, way.wanted.secrets)
        drifts = planning.drifts(plans, facts, self._surveys)
        self._save(self._opening_record())
        self._drain_removed_spines()
        self._install(way.interim, plans, facts, drifts)
        self._hook_into_boot(name for name, drift in drifts.items() if not drift.to_install)
        stopped = self._change_controllers() | self._make_room()
        self._retire_machines(way.interim)
        self._save(self._record_of(way.interim))
        self._converge(way.interim, plans, drifts, stopped)
        if (way.moves or way.interim is not way.wanted) and not way.holding_up:
            self._wait_for_migrations()
        if way.interim is not way.wanted:
            plans, drifts = self._remove_emptied_servers()
        self._smoke_test()
        self._prune(plans, drifts)

    def _opening_record(self) -> Record:
        """Return the record that names every machine which this run may touch."""
        way = self._way
        earlier = self._record or self._record_of(way.interim)
        known = {machine_of(node) for node in way.running.nodes.values()}
        others = sorted(self._shell.logins[machine] for machine in self._surveys if machine not in known)
        return replace(earlier, other_logins=others, changing_controllers=way.changes_controllers)

    def _record_of(self, layout: Layout) -> Record:
        return self._way.record(layout, [each.server for each in self._proposal.replacements])

    def _save(self, new: Record) -> None:
        """Write the record to the folder of secrets, and to each machine that lacks it."""
        self._record = saved = record.successor(self._record, new, time.time())
        record.save(self._way.wanted.secrets, saved)
        behind = [machine for machine, text in self._copies.items() if text != saved.text()]
        self._shell.each(lambda machine: self._shell.write(machine, RECORD, saved.text(), "0600"), behind)
        self._copies = dict.fromkeys(self._copies, saved.text())

    def _drain_removed_spines(self) -> None:
        for spine in self._way.spines_to_drain:
            # Preferably where the later steps run, which restore the spine if it stays after all.
            machine = min(running_controllers(self._way.running), key=lambda name: name != self._controller())
            self._do(machine, f"Drain {spine}", ["sh", "-c", _DRAIN, "sh", spine])

    def _install(
        self,
        layout: Layout,
        plans: dict[str, Any],
        facts: Mapping[str, MachineFacts],
        drifts: Mapping[str, Drift],
    ) -> None:
        variables = {
            name: {
                "plans": {"authority": plans["authority"], "machines": {name: plans["machines"][name]}},
                "preflight_facts": asdict(facts[name]),
                "ansible_python_interpreter": facts[name].python,
            }
            for name, drift in drifts.items()
            if drift.to_install
        }
        if variables:
            done = playbooks.run(layout, "install", self._progress, variables)
            for machine, tasks in done.changed.items():
                self.result.changed.setdefault(machine, []).extend(tasks)
            self.result.remarks += done.remarks
            if done.problems:
                raise SetupError("\n".join(done.problems))
            self._copies = dict.fromkeys(variables, "") | self._copies

    def _hook_into_boot(self, machines: Iterable[str]) -> None:
        """Have supervisor start at boot, as an installation does. A machine may have got a cron since."""

        def hook(machine: str) -> list[str]:
            lines = self._shell.run(machine, [SOFTWARE / "bin/boot", "install"]).splitlines()
            if any(line.startswith(("installed ", "removed ")) for line in lines):
                self._note(machine, "Have supervisor start at boot")
            return _remarks(machine, lines)

        supervised = (name for name in machines if self._proposal.facts[name].init == "supervisor")
        self.result.remarks += [
            line for lines in self._shell.each(hook, supervised).values() for line in lines
        ]

    def _change_controllers(self) -> set[str]:
        """Hand the state over if the controllers change. Return the machines on which services stop."""
        if not self._way.changes_controllers:
            return set()
        self._say("Stopping the controllers, and handing their state over")
        if not controllers.hand_over(self._inspector, self._way.wanted, list(self._surveys)):
            self._say(
                "No controller has the newest state, so the new ones learn it from the switches and servers"
            )
        return set(self._surveys)

    def _make_room(self) -> set[str]:
        """Stop what is replaced, and set aside what an earlier node of the same name has left behind.

        Return the machines on which services stop.
        """
        way, touched = self._way, set()
        replaced = {f"shim-{each.server}" for each in self._proposal.replacements}
        placed = {(s.machine, s.name) for s in way.interim.services if s.name not in replaced}
        # Two shims never serve one name, and a shim stops before its store does.
        for machine, survey in self._surveys.items():
            if old := [n for n in survey.running if n.startswith("shim-") and (machine, n) not in placed]:
                retirement.stop(self._shell, machine, old)
                self._note(machine, f"Stop {', '.join(old)}")
                touched.add(machine)
        for machine, services in stale_data(way, self._proposal.replacements).items():
            retirement.set_aside(self._shell, machine, services)
            self._note(machine, f"Set the earlier data of {', '.join(services)} aside")
            touched.add(machine)
        return touched

    def _retire_machines(self, layout: Layout) -> None:
        """Take the deployment off the machines that the layout does not have. Their data stays."""

        def retire(machine: str) -> None:
            retirement.undeploy(self._shell, machine)
            self._note(machine, "Remove the services and the software")

        self._shell.each(
            retire, gone := [machine for machine in self._copies if machine not in layout.machines]
        )
        self._copies = {machine: text for machine, text in self._copies.items() if machine not in gone}

    def _converge(
        self, layout: Layout, plans: dict[str, Any], drifts: Mapping[str, Drift], stopped: Iterable[str] = ()
    ) -> None:
        """Start, remove and restart services, and wait until the cluster is healthy."""

        def write(machine: str) -> None:
            for entry in drifts[machine].to_write:
                self._shell.write(machine, entry["path"], entry["content"], entry["mode"])
                self._note(machine, f"Write {entry['path']}")

        def converge(machine: str) -> set[str]:
            names = [service.name for service in layout.machines[machine].services]
            self._progress(machine, "Start what is not running", "running")
            lines = self._shell.run(machine, [SERVICE, "converge", *names]).splitlines()
            for verb, prefix in (("Remove", "removed "), ("Start", "started ")):
                if done := after_prefix(prefix, lines):
                    self._note(machine, f"{verb} {', '.join(done)}")
            self._progress(machine, "", "ok")
            return {
                n for n in names if n in (*lines, *drifts[machine].to_restart) and f"started {n}" not in lines
            }

        def prebuild(machine: str) -> None:
            commands = {unit["name"]: unit["command"] for unit in plans["machines"][machine]["units"]}
            for service in layout.machines[machine].services:
                if service.name in stale[machine] and layout.has_tunnels(service):
                    command = [PYTHON, "-I", "-m", _PREBUILD, service.data, *commands[service.name]]
                    self._do(machine, f"Compile {service.name}", command, changes=False)

        self._shell.each(write, drifts)
        stale = self._shell.each(
            converge, (m for m, drift in drifts.items() if drift.needs_converging or m in stopped)
        )
        self._shell.each(prebuild, stale)
        if len(layout.topology.controllers) > 1:
            self._step("Say which controllers may lead", "candidates")
        for node in plans["order"]:
            if names := [name for name in node["services"] if name in stale.get(node["machine"], ())]:
                if node["spine"]:
                    self._step(f"Drain {node['node']}", "before", node["node"], changes=True)
                self._do(node["machine"], f"Restart {', '.join(names)}", [SERVICE, "restart", *names])
                self._step(f"Wait until {node['node']} serves again", "after", node["node"])
        started = {name for drift in drifts.values() for name in drift.to_start}
        real = {s.subject for s in layout.services if s.role == "switch" and s.name in started}
        switches = (s.name for s in layout.topology.switches if layout.topology.real_switch(s.name) in real)
        self._step("Wait until the cluster is healthy", "settle", *switches)

    def _wait_for_migrations(self) -> None:
        machine = self._controller()
        self._progress(machine, "Wait until the keys have moved", "running")
        self._shell.run(machine, self._step_command("migrate"), None, on_line=self._relay, seconds=None)
        self._progress(machine, "", "ok")

    def _remove_emptied_servers(self) -> tuple[dict[str, Any], dict[str, Drift]]:
        """Deploy the wanted layout. The controllers get it first, so that no removal looks like a failure."""
        wanted = self._way.wanted
        facts = planning.examine(self._inspector, wanted, self._way.skipped)
        plans = prepare.plans(wanted, facts, wanted.secrets)
        for machine, plan in plans["machines"].items():
            for entry in plan["live_files"]:
                if entry["path"] == str(TOPOLOGY):
                    self._shell.write(machine, TOPOLOGY, entry["content"], entry["mode"])
        self._wait_for_migrations()
        drifts = planning.drifts(plans, facts, self._shell.each(self._inspector.survey, facts))
        self._install(wanted, plans, facts, drifts)
        self._retire_machines(wanted)
        self._save(self._record_of(wanted))
        self._converge(wanted, plans, drifts)
        return plans, drifts

    def _smoke_test(self) -> None:
        """Have each client read a hot key, of a server that is not left out."""
        way, state = self._way, self._way.running.state
        serving = {server.name for server in way.wanted.topology.live_servers} - way.skipped_nodes
        if state and way.skipped_nodes and serving.isdisjoint(state.server_buckets):
            return

        def is_served(key: str) -> bool:
            bucket = server_bucket(digest_function(way.wanted.topology.hash_tags)(key.encode()))
            return state is None or not way.skipped_nodes or state.server_buckets[bucket] in serving

        def smoke(machine: str) -> list[str]:
            self._progress(machine, "Read a hot key from a switch", "running")
            key = next(filter(is_served, iter(smoke_key, "")))
            return _remarks(machine, self._shell.run(machine, [STEP, "smoke", key]).splitlines())

        clients = (machine_of(c) for c in way.wanted.topology.clients if c.name not in way.skipped_nodes)
        try:
            remarks = self._shell.each(smoke, clients)
        except CommandFailedError:
            # By now the probes have found any cable that has just failed, and this raises what they say.
            self._step("Wait until the cluster is healthy", "settle")
            raise
        self.result.remarks += [line for lines in remarks.values() for line in lines]

    def _prune(self, plans: dict[str, Any], drifts: Mapping[str, Drift]) -> None:
        def prune(machine: str) -> None:
            if self._shell.run(
                machine, [SOFTWARE / "bin/install", "prune", *plans["machines"][machine]["keep"]]
            ):
                self._note(machine, "Delete earlier releases")

        changed = (
            machine for machine, drift in drifts.items() if drift.to_prune or self.result.changed[machine]
        )
        self._shell.each(prune, changed)

    def _controller(self) -> str:
        machines = map(machine_of, self._way.wanted.topology.controllers)
        return next(machine for machine in machines if machine not in self._way.skipped)

    def _step_command(self, *arguments: str) -> list[object]:
        names = self._way.skipped_nodes
        addresses = [str(each.listen) for each in self._way.wanted.topology.controllers if each.name in names]
        return ["env", f"DISTCACHE_SKIPPED={' '.join(sorted([*names, *addresses]))}", STEP, *arguments]

    def _step(self, task: str, *arguments: str, changes: bool = False) -> None:
        """Run one of the steps of deploy/node/steps.py on a controller's machine."""
        self._do(self._controller(), task, self._step_command(*arguments), changes)

    def _do(self, machine: str, task: str, command: list[object], changes: bool = True) -> None:
        self._progress(machine, task, "running")
        try:
            self._shell.run(machine, command, on_line=self._relay)
        except UnavailableError:
            self._progress(machine, task, "failed")
            raise
        if changes:
            self._note(machine, task)
        else:
            self._progress(machine, task, "ok")

    def _relay(self, line: str) -> None:
        if line.startswith("progress: "):
            self._say(f"Moving keys: {line.removeprefix('progress: ')}")

    def _note(self, machine: str, task: str) -> None:
        """Report a change that has been made."""
        self.result.changed.setdefault(machine, []).append(task)
        self._progress(machine, task, "changed")


def _remarks(machine: str, lines: list[str]) -> list[str]:
    return [f"{machine}: {remark}" for remark in after_prefix("remark: ", lines)]
