"""Rotates the certificates of real daemons and a real etcd on loopback, with folders in place of machines."""

import asyncio
import dataclasses
import json
import re
import shutil
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from distcache.control import health, remote
from distcache.core.address import Address
from distcache.core.errors import ConfigError, UnavailableError
from distcache.core.protocol.services import AGENT, CONTROLLER, SHIM
from distcache.core.runtime import rpc, tls
from distcache.core.runtime.tcp import Tcp
from distcache.deploy import arrangement, certificates, layout, rotation, units
from distcache.deploy.certificates import Authority
from distcache.deploy.layout import OPERATOR, SETTINGS, Machine, Service
from distcache.deploy.node import rotation as node
from distcache.deploy.rotation_state import Phase, locked
from support import histories, labs, release
from support.calls import free_address, shim_arguments
from support.labs import eventually

EXAMPLE = Path(__file__).parents[2] / "examples/software.yaml"
FACTS = SimpleNamespace(programs={"etcd": "etcd"}, addresses={"127.0.0.1": "127.0.0.1"})
TOPOLOGY = labs.TINY.replace("spines: 1", "spines: 2")
TLS_FILES = (tls.AUTHORITY, tls.CERTIFICATE, tls.KEY)


@dataclasses.dataclass(frozen=True)
class LocalNode(node.Node):
    """A machine's real steps, with the cluster's processes in place of an init system's."""

    cluster: "Cluster" = None

    def _manage(self, action, *names):
        own = [folder.name for folder in (self.settings / "private").iterdir()]
        for name in names:
            self.cluster.start(name)
        if action == "stale":
            return " ".join(name for name in own if self.cluster.is_stale(name))
        return "\n".join(f"{name} {self.cluster.pids().get(name, 0)}" for name in own)


class Cluster:
    """A deployment's folders. Its services run once they are given commands and started."""

    def __init__(self, folder, services):
        machines = {
            name: Machine(name, None, None, tuple(s for s in services if s.machine == name), None)
            for name in sorted({service.machine for service in services})
        }
        self.layout = dataclasses.replace(
            arrangement.load(EXAMPLE), file=folder / "t.yaml", machines=machines
        )
        self.nodes = {name: LocalNode(folder / name, cluster=self) for name in machines}
        self.folders = {s.name: folder / s.machine / "private" / s.name for s in services}
        self.commands, self._processes, self._started_with = {}, {}, {}
        for own in self.folders.values():
            own.mkdir(parents=True)
        self.deploy()

    def deploy(self):
        """Do with the certificates what a deployment does: ship them, and restart what cannot reload."""
        authority = Authority(self.layout.secrets)
        authority.provide(OPERATOR, ["operator.invalid"])
        for service in self.layout.services:
            made = authority.provide(service.name, ["127.0.0.1"])
            contents = {name: (made / name).read_text() for name in TLS_FILES}
            self.nodes[service.machine].install(authority.pem.decode(), {service.name: contents})
        for name in filter(self.is_stale, self.folders):
            self.start(name)

    def rotate(self, *, authority=False, skip=(), dry=False, fails=lambda machine, step: False):
        def run_step(machine, step, arguments):
            if fails(machine, step):
                raise UnavailableError(f"{machine}: the connection broke")
            return getattr(self.nodes[machine], step)(**json.loads(json.dumps(arguments)))

        return rotation.Rotation(self.layout, run_step, print, skip).run(replace_authority=authority, dry=dry)

    def start(self, name):
        self.stop(name)
        self._started_with[name] = (self.folders[name] / tls.AUTHORITY).read_bytes()
        with (self.layout.file.parent / f"{name}.log").open("a") as log:
            self._processes[name] = subprocess.Popen(self.commands[name], cwd=self.folders[name], stderr=log)

    def stop(self, name):
        if process := self._processes.pop(name, None):
            process.terminate()
            process.wait()

    def is_stale(self, name):
        is_etcd = name.startswith("etcd-") and name in self._processes
        return is_etcd and self._started_with[name] != (self.folders[name] / tls.AUTHORITY).read_bytes()

    def pids(self):
        return {name: process.pid for name, process in self._processes.items() if process.poll() is None}

    def files(self, file_name):
        return {name: (folder / file_name).read_bytes() for name, folder in self.folders.items()}

    def spines(self):
        """Wait until the operator finds the cluster healthy, and return each spine's phase and term."""
        network = Tcp(tls.load(self.layout.secrets / OPERATOR))
        controllers = [str(s.address) for s in self.layout.services if s.role == "controller"]
        asyncio.run(health.wait(network, controllers, 60))
        return asyncio.run(remote.state_at(network, controllers[0])).spines

    def close(self):
        for process in self._processes.values():
            process.kill()
            process.wait()


@contextmanager
def secured(lab, folder):
    """Start a lab's daemons again under TLS, beside an etcd of three members that speak it too."""
    daemons = [*lab.nodes("controller"), *lab.nodes("agent"), *lab.nodes("shim")]
    services = [
        Service(n["role"], n["name"].split("-")[-1], f"m{number % 3}", Address.parse(n["address"]))
        for number, n in enumerate(daemons)
    ]
    members = [Service("etcd", f"e{number}", f"m{number}", free_address()) for number in range(3)]
    peer_ports = {str(member.address.port + 1): free_address().port for member in members}
    cluster = Cluster(folder, services + members)
    for member in members:
        words = units.command(cluster.layout, member, FACTS, layout.SOFTWARE)
        words = [word.replace(str(SETTINGS), str(folder / member.machine)) for word in words]
        words = [re.sub(r"(?<=:)\d+", lambda port: str(peer_ports.get(port[0], port[0])), w) for w in words]
        cluster.commands[member.name] = words
    for service, found in zip(services, daemons, strict=True):
        words = [*psutil.Process(found["pid"]).cmdline(), "--tls", cluster.folders[service.name]]
        etcd = ["--etcd", ",".join(f"https://{member.address}" for member in members)]
        cluster.commands[service.name] = words + etcd * (service.role == "controller")
        lab.kill(found["name"])
    with ExitStack() as stack:
        stack.callback(cluster.close)
        for name in cluster.commands:
            cluster.start(name)
        yield cluster


@pytest.mark.lab
@pytest.mark.requires("etcd")
def test_no_request_fails_while_an_interrupted_rotation_is_resumed(tmp_path):
    with labs.running(tmp_path, TOPOLOGY) as lab, secured(lab, tmp_path / "deployment") as cluster:
        spines, pids, first = cluster.spines(), cluster.pids(), cluster.files(tls.KEY)
        secrets = cluster.layout.secrets
        old = shutil.copytree(secrets / OPERATOR, tmp_path / "old")
        load = [sys.executable, histories.PROGRAM, "client", lab.service, "app"]
        with histories.recording(load) as history:
            assert cluster.rotate().restarted == [] and cluster.pids() == pids
            renewed = cluster.files(tls.KEY)
            for phase in (Phase.TRUST, Phase.SWITCH, Phase.DROP):

                def fails(machine, step, phase=phase):
                    return (machine, step, Authority(secrets).phase) == ("m1", "install", phase)

                with pytest.raises(UnavailableError, match=f"stopped in the phase `{phase.value}`"):
                    cluster.rotate(authority=True, fails=fails)
                if phase is Phase.SWITCH:
                    cluster.deploy()
                # A spine that was fenced would be in another term.
                assert cluster.spines() == spines
            result = cluster.rotate()
        assert (result.resumed, result.phases, result.stopped) == (True, ["drop"], [])
        assert history.failed == [] and history.violations() == {} and history.hits[0] > 0
        assert cluster.spines() == spines
        restarted = {name for name, pid in cluster.pids().items() if pid != pids[name]}
        assert restarted == set(result.restarted) == {"etcd-e0", "etcd-e1", "etcd-e2"}
        assert len({*first.values(), *renewed.values(), *cluster.files(tls.KEY).values()}) == 3 * len(first)

        with (old / tls.AUTHORITY).open("ab") as trusted:
            trusted.write((secrets / tls.AUTHORITY).read_bytes())
        calls = {"agent": (AGENT, "health"), "shim": (SHIM, "health"), "controller": (CONTROLLER, "status")}
        for service in cluster.layout.services:
            if service.role == "etcd":
                problem = asyncio.run(node._etcd_problem(service.address, old))
                assert re.search("TLS failed|closed the connection", problem)
                continue
            interface, method = calls[service.role]
            with pytest.raises(UnavailableError, match="TLS"):
                asyncio.run(getattr(rpc.stub(Tcp(tls.load(old)), interface, str(service.address)), method)())


@pytest.fixture
def stopped(tmp_path):
    """A deployment on three machines, of which no service runs."""
    roles = {"a": "controller", "b": "shim", "c": "agent"}
    return Cluster(tmp_path, [Service(role, f"{m}1", m, free_address()) for m, role in roles.items()])


def test_a_machine_that_was_left_out_is_known_to_the_next_deployment_and_caught_up(stopped):
    def is_down(machine, _):
        return machine == "b"

    first = stopped.files(tls.CERTIFICATE)
    with pytest.raises(UnavailableError, match=r"nothing was changed \(--skip NAME.*\n.*connection broke"):
        stopped.rotate(fails=is_down)
    for authority in (False, True):
        before = stopped.files(tls.CERTIFICATE)
        result = stopped.rotate(authority=authority, skip=["b1"], fails=is_down)
        assert result.skipped == ["b"] and result.stopped == ["controller-a1", "agent-c1"]
        assert stopped.files(tls.CERTIFICATE)["shim-b1"] == before["shim-b1"]
        assert stopped.nodes["b"].inspect([])["authority"] in certificates.known_digests(
            stopped.layout.secrets
        )
        rotated = stopped.files(tls.CERTIFICATE)
        stopped.deploy()
        assert [name for name, pem in stopped.files(tls.CERTIFICATE).items() if pem != rotated[name]] == [
            "shim-b1"
        ]
    assert set(stopped.files(tls.AUTHORITY).values()) == {
        (stopped.layout.secrets / tls.AUTHORITY).read_bytes()
    }
    assert not set(first.values()) & set(stopped.files(tls.CERTIFICATE).values())
    assert {path.stat().st_mode & 0o077 for path in stopped.layout.secrets.rglob("*")} == {0}


def test_a_dry_run_and_each_refusal_change_nothing(stopped, tmp_path):
    def everything():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    def refusal(**options):
        before = everything()
        with pytest.raises((ConfigError, UnavailableError)) as caught:
            stopped.rotate(authority=True, **options)
        assert everything() == before
        return str(caught.value)

    before = everything()
    assert stopped.rotate(authority=True, dry=True).phases == ["trust", "switch", "drop"]
    assert everything() == before
    assert "--skip d: is no machine or node; the machines are a, b, c" in refusal(skip=["d"])
    assert "leaves out every controller" in refusal(skip=["a"])
    with locked(stopped.layout.secrets):
        assert "another command is using" in refusal()
    shutil.copytree(stopped.folders["agent-c1"], stopped.folders["agent-c1"].with_name("agent-unlisted"))
    assert "differ in agent-unlisted; deploy that first" in refusal()
    (tmp_path / "b/ca.crt").write_bytes(Authority(tmp_path / "foreign").pem)
    assert "b: deployed with other certificates" in refusal()
    (stopped.layout.secrets / "rotation.json").write_text('{"version": 1, "phase": "trust"}')
    assert "rotation.json: is damaged" in refusal()
    shutil.rmtree(stopped.layout.secrets)
    assert "has no authority; deploy first" in refusal()


def test_a_crash_between_the_new_authoritys_two_files_is_made_good(stopped, monkeypatch):
    def write(path, data, original=certificates.write_private):
        if path == stopped.layout.secrets / tls.AUTHORITY:
            raise KeyboardInterrupt
        original(path, data)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(certificates, "write_private", write)
        stopped.rotate(authority=True)
    rotated = stopped.files(tls.CERTIFICATE)
    assert stopped.rotate(authority=True).phases == ["drop"]
    stopped.deploy()
    assert stopped.files(tls.CERTIFICATE) == rotated
    assert "PRIVATE KEY" not in (stopped.layout.secrets / "rotation.json").read_text()


@pytest.mark.process
def test_a_daemon_that_does_not_reload_stops_the_rotation(stopped, monkeypatch, tmp_path):
    shim = stopped.layout.service("shim", "b1")
    frozen = shutil.copytree(stopped.folders[shim.name], tmp_path / "frozen")
    python = tmp_path / "release-1/bin/python"
    arguments = [*shim_arguments(), "--listen", shim.address, "--tls", frozen]
    stopped.commands[shim.name] = list(
        map(str, [sys.executable, "-m", "distcache.servers", python, *arguments[1:]])
    )
    with ExitStack() as stack:
        stack.callback(stopped.close)
        stopped.start(shim.name)
        stub = rpc.stub(Tcp(tls.load(frozen)), SHIM, str(shim.address))
        eventually(lambda: asyncio.run(rpc.or_none(stub.health())))
        with monkeypatch.context() as patch, pytest.raises(UnavailableError, match="shim-b1 cannot reload"):
            # The shim's name is then the path of a Python whose release lacks the rotation.
            patch.setattr(node, "SOFTWARE", tmp_path)
            stopped.rotate()
        monkeypatch.setattr(node, "TIMEOUT", 0)
        with pytest.raises(UnavailableError, match="shim-b1 still shows an earlier certificate"):
            stopped.rotate()
        with pytest.raises(UnavailableError, match="shim-b1 refuses an authority that it should trust"):
            stopped.rotate(authority=True)
    assert Authority(stopped.layout.secrets).phase is Phase.TRUST


@pytest.mark.release
def test_the_first_releases_secrets_are_kept_rotated_and_read_by_it_again(tmp_path, tmp_path_factory):
    def provide_as_released():
        script = "import sys, pathlib; from distcache.deploy.certificates import Authority; "
        script += "Authority(pathlib.Path(sys.argv[1])).provide('controller-a1', ['127.0.0.1'])"
        release.installed(tmp_path_factory).run("-c", script, tmp_path / "t.secrets")
        return {"controller-a1": (tmp_path / "t.secrets/controller-a1/tls.crt").read_bytes()}

    first = provide_as_released()
    cluster = Cluster(tmp_path, [Service("controller", "a1", "a", free_address())])
    assert cluster.files(tls.CERTIFICATE) == first
    cluster.rotate(authority=True)
    assert first != cluster.files(tls.CERTIFICATE) == provide_as_released()
