"""Works out the running cluster from what its machines hold. It has no I/O."""

from __future__ import annotations

import base64
import json
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from distcache.control import growth
from distcache.control.state import FORMAT_VERSION, State
from distcache.core import topology
from distcache.core.address import Address
from distcache.core.errors import ConfigError
from distcache.core.protocol.messages import AgentConfig, ShimConfig
from distcache.core.runtime import thrift_codec
from distcache.core.topology import Host, Switch, Topology
from distcache.core.topology.model import Controller
from distcache.deploy import record
from distcache.deploy.layout import DATA, RECORD, TOPOLOGY, Layout, Node, Role, logins, machine_of, nodes_of
from distcache.deploy.record import Record

N = TypeVar("N", Switch, Host, Controller)
C = TypeVar("C", AgentConfig, ShimConfig)


@dataclass(frozen=True)
class Survey:
    """What a deployment has put on one machine, as ansible/roles/preflight/files/survey.py reports it."""

    # The same for two logins exactly if they lead to the same machine.
    identity: str
    # The texts of these two files, or nothing.
    record: str = ""
    topology: str = ""
    # Services, by name.
    installed: list[str] = field(default_factory=list)
    running: list[str] = field(default_factory=list)
    awaiting_restart: list[str] = field(default_factory=list)
    # The SHA-256, owner and mode of each script, unit, key and setting, by its path.
    files: dict[str, str] = field(default_factory=dict)
    # The folder of the current release, all folders of software, and the programs that an SDE has built.
    release: str = ""
    folders: list[str] = field(default_factory=list)
    builds: list[str] = field(default_factory=list)
    # By service: whether its data folder has anything in it, its state.json, and the size of a store's log.
    data: dict[str, bool] = field(default_factory=dict)
    states: dict[str, str] = field(default_factory=dict)
    log_bytes: dict[str, int] = field(default_factory=dict)
    # By switch, as in its agent's command.
    bfrt_ports: dict[str, int] = field(default_factory=dict)

    def has(self, service: str) -> bool:
        """Return whether the service is installed, or has left its data folder."""
        return service in self.installed or service in self.data


@dataclass(frozen=True)
class RunningCluster:
    """What is deployed. After an undeploy, that is the cluster whose data is still there."""

    # Of the machines that have answered.
    surveys: Mapping[str, Survey]
    record: Record | None = None
    # None before the first deployment. Without a record, only a node that is where the file says has `ssh`.
    topology: Topology | None = None
    # None until a controller has placed the keys.
    state: State | None = None

    @property
    def bfrt_ports(self) -> dict[str, int]:
        found = {name: port for survey in self.surveys.values() for name, port in survey.bfrt_ports.items()}
        return found | (self.record.bfrt_ports if self.record else {})

    @property
    def nodes(self) -> dict[str, Node]:
        return {node.name: node for node in nodes_of(self.topology)} if self.topology else {}

    def runs(self, machine: str, service: str) -> bool:
        return machine in self.surveys and service in self.surveys[machine].running


def newest_record(local: Record | None, surveys: Mapping[str, Survey]) -> Record | None:
    copies = {survey.record: machine for machine, survey in surveys.items() if survey.record}
    return record.newest([local, *(Record.parse(text, f"{on}:{RECORD}") for text, on in copies.items())])


def interpret(written: Layout, local: Record | None, surveys: Mapping[str, Survey]) -> RunningCluster:
    """Return the cluster that the machines hold. `written` is the layout of the file alone."""
    names = {surveys[name].identity: name for name in written.machines if name in surveys}
    aliases = {name: names.get(survey.identity, name) for name, survey in surveys.items()}
    surveys = {
        name: survey for name, survey in surveys.items() if name in written.machines or aliases[name] == name
    }
    if not any(survey.installed or survey.data for survey in surveys.values()):
        return RunningCluster(surveys)
    found, state, agent = newest_record(local, surveys), newest_state(surveys), _newest_agent(surveys)
    if agent and state and state.epoch < agent.epoch and _differ(state, agent):
        state = None
    # An earlier release, which keeps no record, may have deployed since.
    if found and state and not _server_names(state.topology) <= _server_names(found.topology):
        found = None
    if found:
        running = _with_logins(found.topology, written, aliases)
    elif (public := state.topology if state else _published(surveys)) is not None:
        running = _located(public, written, surveys)
    elif agent:
        running = _as_written(written, agent)
    else:
        return RunningCluster(surveys)
    if state is None and agent is not None:
        state = _state_of(agent, running)
    return RunningCluster(surveys, found, running, state)


def newest_state(surveys: Mapping[str, Survey]) -> State | None:
    """Return the newest state in any controller's folder, of the daemons' cluster if they know theirs."""
    agent, states = _newest_agent(surveys), []
    for source, fields in _state_files(surveys, "controller"):
        if (found := fields.pop("version", None)) != FORMAT_VERSION:
            raise ConfigError(f"{source}: has format {found!r} and this release reads {FORMAT_VERSION}")
        try:
            states.append(State.decode(fields))
        except ValueError:
            raise _damaged(source) from None
    ours = (state for state in states if agent is None or state.cluster == agent.cluster)
    return max(ours, key=lambda state: state.epoch, default=None)


def daemons_epoch(surveys: Mapping[str, Survey], cluster: str) -> int:
    """Return the latest epoch of which an agent or a shim of this cluster was told."""
    agents, shims = _configs(surveys, "agent", AgentConfig), _configs(surveys, "shim", ShimConfig)
    configs: list[AgentConfig | ShimConfig] = [*agents, *shims]
    return max((config.epoch for config in configs if config.cluster == cluster), default=0)


def _state_files(surveys: Mapping[str, Survey], role: str) -> Iterator[tuple[str, dict[str, Any]]]:
    for machine, survey in surveys.items():
        for service, text in survey.states.items():
            if service.startswith(f"{role}-"):
                source = f"{machine}:{DATA / service}/state.json"
                try:
                    fields = dict(json.loads(text))
                except (ValueError, TypeError):
                    raise _damaged(source) from None
                yield source, fields


def _configs(surveys: Mapping[str, Survey], role: str, kind: type[C]) -> Iterator[C]:
    """Yield the daemons' configurations. What a removed daemon has left counts only after an undeploy."""
    if any(name.startswith(f"{role}-") for survey in surveys.values() for name in survey.installed):
        surveys = {
            machine: replace(each, states={n: text for n, text in each.states.items() if n in each.installed})
            for machine, each in surveys.items()
        }
    for source, fields in _state_files(surveys, role):
        try:
            config = thrift_codec.unpack(kind, base64.b64decode(fields[kind.__name__]))
        except (KeyError, ValueError, TypeError):
            raise _damaged(source) from None
        yield config


def _damaged(source: str) -> ConfigError:
    return ConfigError(f"{source}: is damaged; restore or delete it")


def _newest_agent(surveys: Mapping[str, Survey]) -> AgentConfig | None:
    return max(_configs(surveys, "agent", AgentConfig), key=lambda config: config.epoch, default=None)


def _owners(agent: AgentConfig) -> list[str]:
    return [agent.servers[position].name for position in agent.server_buckets]


def _differ(state: State, agent: AgentConfig) -> bool:
    same_servers = _server_names(state.topology) == {server.name for server in agent.servers}
    return not same_servers or state.server_buckets != _owners(agent)


def _server_names(layout: Topology) -> set[str]:
    return {server.name for server in layout.servers}


def _state_of(agent: AgentConfig, running: Topology) -> State:
    """Return as much of a lost state as an agent knows, which is enough to plan by."""
    known = {server.name for server in agent.servers}
    if missing := known - _server_names(running):
        raise ConfigError(
            f"the switches know of {', '.join(sorted(missing))}, and no controller's state or record does; "
            "deploy the file that the cluster runs"
        )
    layout = replace(running, servers=tuple(server for server in running.servers if server.name in known))
    return growth.adopt(State(agent.cluster, agent.epoch, layout, _owners(agent)), layout)


def _published(surveys: Mapping[str, Survey]) -> Topology | None:
    """Return the topology that a controller was given."""
    texts = ((machine, survey.topology) for machine, survey in surveys.items() if survey.topology)
    return next((topology.parse(text, f"{machine}:{TOPOLOGY}") for machine, text in texts), None)


def _as_written(written: Layout, agent: AgentConfig) -> Topology:
    """Return the file's topology, if it has the hosts and addresses that the switches know."""
    layout = written.topology
    servers, known = ({(s.name, s.address) for s in each} for each in (layout.servers, agent.servers))
    if servers != known or {host.address for host in layout.servers + layout.clients} != agent.routes.keys():
        raise ConfigError(
            f"no controller of the running cluster was found, and {written.file} has other hosts than its "
            "switches know; first deploy the file that it runs, with nothing changed but the controllers"
        )
    return layout


def _located(public: Topology, written: Layout, surveys: Mapping[str, Survey]) -> Topology:
    """Return a controller's topology, with the machines of the nodes that are where the file puts them."""
    named = {node.name: node for node in nodes_of(written.topology)}

    def is_there(node: Node, role: Role, endpoint: str | None) -> bool:
        if (service := written.service(role, node.name)) is None:
            return False
        survey = surveys.get(service.machine)
        is_same_host = service.address and endpoint and service.address.host == Address.parse(endpoint).host
        return bool(is_same_host) or (survey is not None and survey.has(service.name))

    def switch(node: Switch) -> Switch:
        return replace(node, ssh=named[node.name].ssh) if is_there(node, "agent", node.agent) else node

    def host(node: Host) -> Host:
        own = named.get(node.name)
        if isinstance(own, Host) and (node.shim is None or is_there(node, "shim", node.shim)):
            return replace(node, ssh=own.ssh, store=own.store)
        return node

    return _mapped(public, switch, host, lambda controller: controller)


def _with_logins(recorded: Topology, written: Layout, aliases: Mapping[str, str]) -> Topology:
    """Return the recorded topology, with each machine that the file has too written as it is there."""
    spelled = logins(written.topology)

    def respelled(node: N) -> N:
        if (machine := aliases.get(machine_of(node), machine_of(node))) not in written.machines:
            return node
        return replace(node, ssh=spelled[machine], python=None)

    return _mapped(recorded, respelled, respelled, respelled)


def _mapped(
    layout: Topology,
    switch: Callable[[Switch], Switch],
    host: Callable[[Host], Host],
    controller: Callable[[Controller], Controller],
) -> Topology:
    return replace(
        layout,
        spines=tuple(map(switch, layout.spines)),
        leaves=tuple(map(switch, layout.leaves)),
        servers=tuple(map(host, layout.servers)),
        clients=tuple(map(host, layout.clients)),
        controllers=tuple(map(controller, layout.controllers)),
    )
