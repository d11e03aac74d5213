"""Renews a deployment's certificates, or replaces its authority, while the cluster serves requests.

Each phase is recorded in the folder of secrets, installed on every machine, and verified against the running
daemons. Only then is the next one recorded, so a rotation can be repeated after an interruption.

With tunnels, their key is replaced with the authority. The rotation then stops after its first phase, since
only the operator knows the proxies, which need new files before the second.
"""

from __future__ import annotations

import json
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import astuple, dataclass, field
from typing import Any, TypeVar

from distcache.core import files
from distcache.core.errors import ConfigError, DistCacheError, UnavailableError
from distcache.core.runtime import tls, tunnel_keys
from distcache.deploy.certificates import Authority
from distcache.deploy.fleet import Fleet
from distcache.deploy.layout import OPERATOR, PYTHON, SOFTWARE, TUNNEL_KEY, Layout, Service
from distcache.deploy.node.rotation import IN_A_RELEASE
from distcache.deploy.remote_commands import MACHINES_AT_ONCE, attempt_each
from distcache.deploy.rotation_state import Phase, locked
from distcache.deploy.units import TLS_ROLES

T = TypeVar("T")
# Runs a step of `deploy.node.rotation.Node` on a machine: it takes the machine, the step and its arguments.
RunStep = Callable[[str, str, dict[str, Any]], Any]

DESCRIPTIONS = {
    Phase.RENEW: "Renew every certificate",
    Phase.TRUST: "Trust the new authority beside the old one",
    Phase.SWITCH: "Switch to certificates of the new authority",
    Phase.DROP: "Stop trusting the old authority",
}
_REPLACEMENT = [Phase.TRUST, Phase.SWITCH, Phase.DROP]
_CANNOT_RELOAD = "cannot reload certificates; upgrade with `distcache deploy` first"
_STEP_SECONDS = 180.0
_RUN_STEP = f"""
[ -e {PYTHON} ] || {{ echo 'DistCache is not deployed there' >&2; exit 1; }}
ls {SOFTWARE}/current/{IN_A_RELEASE} >/dev/null 2>&1 || {{ echo 'its release {_CANNOT_RELOAD}' >&2; exit 1; }}
exec {PYTHON} -I -m distcache.deploy.node.rotation "$0"
"""


@dataclass(frozen=True)
class MachineState:
    """What a machine reports before a rotation."""

    # The SHA-256 of its authority file.
    authority: str
    # Its services that have a certificate, and whether each runs.
    services: dict[str, bool]
    # Those whose running release cannot reload certificates.
    outdated: list[str]
    # What the names that it listens on resolve to.
    addresses: dict[str, str]
    # The addresses of the daemons that its controller calls.
    peers: list[str]


@dataclass
class RotationResult:
    """What a rotation did, or would do. The fields are keys of `distcache rotate --json`."""

    replaces_authority: bool
    # Whether it continues a rotation that was interrupted.
    resumed: bool
    phases: list[str]
    # The services that get a new certificate, and the members of etcd that restart for a new authority.
    services: list[str]
    restarted: list[str] = field(default_factory=list)
    # The services that have their files but were not running, and so could not be verified.
    stopped: list[str] = field(default_factory=list)
    # The machines that were left out.
    skipped: list[str] = field(default_factory=list)
    # Whether it stops after the first phase, until the proxies have new credentials.
    awaits_proxies: bool = False


def over_ssh(fleet: Fleet) -> RunStep:
    def run(machine: str, step: str, arguments: dict[str, Any]) -> Any:
        remote = fleet.start(machine, ["sh", "-c", _RUN_STEP, step], _STEP_SECONDS)
        try:
            remote.send(json.dumps(arguments).encode())
        finally:
            # If the command has ended without reading, its own error says why.
            answer = remote.finish()
        return json.loads(answer)

    return run


class Rotation:
    """A rotation of one deployment. `skip` names the machines that are down, or nodes on them."""

    def __init__(
        self, layout: Layout, run_step: RunStep, progress: Callable[[str], None], skip: Iterable[str] = ()
    ) -> None:
        self._layout = layout
        self._run_step = run_step
        self._progress = progress
        self._skipped = list(dict.fromkeys(_machine_named(layout, name) for name in skip))
        # Each machine that takes part, with its services that have a certificate.
        self._machines = {
            name: [service for service in machine.services if service.role in TLS_ROLES]
            for name, machine in layout.machines.items()
            if name not in self._skipped
        }
        self._services = [service for own in self._machines.values() for service in own]
        self._etcds = [service for service in self._services if service.role == "etcd"]

    def run(self, *, replace_authority: bool, dry: bool = False) -> RotationResult:
        """Rotate, or go on with the rotation that is under way. A dry run only makes the checks."""
        if not ((secrets := self._layout.secrets) / tls.AUTHORITY).exists():
            raise ConfigError(f"{secrets} has no authority; deploy first, or restore that folder")
        with locked(secrets):
            authority = Authority(secrets)
            resumed = authority.phase in _REPLACEMENT or (
                authority.phase is not None and not replace_authority
            )
            first = authority.phase if resumed else Phase.TRUST if replace_authority else Phase.RENEW
            phases = _REPLACEMENT[_REPLACEMENT.index(first) :] if first in _REPLACEMENT else [Phase.RENEW]
            awaits_proxies = first is Phase.TRUST and self._layout.topology.tunnels
            result = RotationResult(
                first in _REPLACEMENT,
                resumed,
                [phase.value for phase in phases],
                [service.name for service in self._services],
                skipped=self._skipped,
                awaits_proxies=awaits_proxies,
            )
            states = self._inspect(authority)
            if dry:
                result.restarted = [service.name for service in self._etcds if result.replaces_authority]
                return result
            if not resumed:
                authority.begin(replace_authority=replace_authority)
            while (phase := authority.phase) is not None:
                self._progress(DESCRIPTIONS[phase])
                self._roll_out(authority, states, result)
                authority.advance()
                if awaits_proxies:
                    break
            return result

    def _inspect(self, authority: Authority) -> dict[str, MachineState]:
        """Return each machine's state, or raise with every reason for which a rotation would be unsafe."""

        def inspect(machine: str) -> MachineState:
            hosts = [service.address.host for service in self._machines[machine] if service.address]
            state = MachineState(**self._run_step(machine, "inspect", {"hosts": hosts}))
            if objection := self._objection(machine, state, authority):
                raise ConfigError(f"{machine}: {objection}")
            return state

        members = sum(service.role == "etcd" for service in self._layout.services)
        if not any(service.role == "controller" for service in self._services):
            raise ConfigError("--skip leaves out every controller; bring one back first")
        if members and 2 * len(self._etcds) <= members:
            raise ConfigError(
                "--skip leaves etcd without a majority; bring a controller's machine back first"
            )
        return _each(
            inspect,
            self._machines,
            "not every machine is ready, so nothing was changed (--skip NAME leaves out one that is down)",
        )

    def _objection(self, machine: str, state: MachineState, authority: Authority) -> str:
        layout = self._layout
        if state.authority not in authority.digests:
            return f"deployed with other certificates than those in {layout.secrets}; restore that folder"
        if state.outdated:
            return f"the running release of {', '.join(state.outdated)} {_CANNOT_RELOAD}"
        differing = set(state.services) ^ {service.name for service in self._machines[machine]}
        # A daemon that the file omits would be left with the old authority, and be cut off.
        listed = [service.address for service in layout.services] + [s.shim for s in layout.topology.servers]
        differing |= set(state.peers) - set(map(str, listed))
        if differing:
            return (
                f"the cluster and {layout.file} differ in {', '.join(sorted(differing))}; deploy that first"
            )
        return ""

    def _roll_out(
        self, authority: Authority, states: dict[str, MachineState], result: RotationResult
    ) -> None:
        """Bring every machine to the recorded phase."""
        accepted, refused = ([astuple(pair) for pair in pairs] for pairs in authority.probes())
        failure = f"the rotation has stopped in the phase `{authority.phase and authority.phase.value}`, in "
        failure += "which the cluster can stay; remove the cause, and repeat the command to go on"

        def contents(service: Service) -> dict[str, str]:
            assert service.address is not None
            host = service.address.host
            folder = authority.provide(service.name, [host, states[service.machine].addresses[host]])
            names = (tls.AUTHORITY, tls.CERTIFICATE, tls.KEY)
            return {name: files.read_bytes(folder / name).decode() for name in names}

        def install(machine: str) -> bool:
            arguments = {"authority": authority.pem.decode(), "services": made[machine]}
            return bool(self._run_step(machine, "install", arguments))

        def confirm(machine: str, services: list[Service]) -> list[str]:
            addresses = {service.name: str(service.address) for service in services}
            arguments = {"services": addresses, "accepted": accepted, "refused": refused}
            return list(self._run_step(machine, "confirm", arguments))

        def restart_etcd(machine: str) -> None:
            (member,) = (service for service in self._etcds if service.machine == machine)
            if self._run_step(machine, "restart_if_stale", {"name": member.name}):
                self._progress(f"{machine}: restarted {member.name}")
                result.restarted += [member.name] * (member.name not in result.restarted)
            if confirm(machine, [member]):
                raise UnavailableError(f"{machine}: {member.name} does not run; its log may say why")

        authority.provide(OPERATOR, ["operator.invalid"])
        made = {machine: {s.name: contents(s) for s in own} for machine, own in self._machines.items()}
        ends = [s for s in self._layout.services if s.machine in made and self._layout.has_tunnels(s)]
        for end in ends:
            text = files.read_bytes(authority.provide_tunnel_key(end.name)).decode()
            made[end.machine].setdefault(end.name, {})[TUNNEL_KEY] = text
        if any(_each(install, self._machines, failure).values()):
            # etcd reads its authorities only when it starts. Each member serves again before the next stops.
            # One that is stopped comes first, since the others need it for a majority.
            for member in sorted(self._etcds, key=lambda each: states[each.machine].services[each.name]):
                _each(restart_etcd, [member.machine], failure)
        # No daemon can be asked for its tunnel keys. One that takes them late only loses datagrams meanwhile.
        reloaded_at = time.monotonic() + (2 * tunnel_keys.RELOAD_SECONDS if ends else 0)
        stopped = _each(lambda machine: confirm(machine, self._machines[machine]), self._machines, failure)
        result.stopped = [name for names in stopped.values() for name in names]
        time.sleep(max(0.0, reloaded_at - time.monotonic()))


def _machine_named(layout: Layout, name: str) -> str:
    for machine in layout.machines.values():
        if name in (machine.name, machine.client, *(service.subject for service in machine.services)):
            return machine.name
    raise ConfigError(f"--skip {name}: is no machine or node; the machines are {', '.join(layout.machines)}")


def _each(work: Callable[[str], T], machines: Iterable[str], failure: str) -> dict[str, T]:
    """Call `work` for the machines in parallel. If any fails, raise `failure` with every machine's error."""
    with ThreadPoolExecutor(MACHINES_AT_ONCE) as pool:
        results = attempt_each(pool, work, machines)
    if errors := [str(result) for result in results.values() if isinstance(result, DistCacheError)]:
        raise UnavailableError("\n".join([f"{failure}:", *errors]))
    return {name: result for name, result in results.items() if not isinstance(result, DistCacheError)}
