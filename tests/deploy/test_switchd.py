"""The service of a switch with an SDE, and its preflight, around a stand-in that follows the SDE's source."""

import dataclasses
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import uuid
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil
import pytest

from distcache.core import topology
from distcache.core.errors import ConfigError
from distcache.core.protocol.wire import MTU
from distcache.core.runtime import netns
from distcache.deploy import arrangement, inventory, layout, units
from distcache.tofino.sde import checks, model
from distcache.tofino.sde.model_plan import inside
from support import bfrt_stand_in
from support.labs import eventually

pytestmark = [pytest.mark.switch, pytest.mark.process]

ROLES = inventory.PLAYBOOKS / "roles"
FACTS = units.MachineFacts(sys.executable, "3.10.4", "x86_64", "2.28", "systemd", {}, "/sde", {}, "", [], [])
TESTBED = """
version: 1
deploy: {}
spines: [{name: spine, backend: model, ssh: 192.0.2.1}]
leaves:
  - name: leaf
    ssh: 192.0.2.2
    uplinks: [{spine: spine, spine_port: 8, leaf_interface: up1, spine_interface: down1}]
    servers: [{ssh: 192.0.2.3, leaf_interface: to-server}]
    clients: [{ssh: 192.0.2.4, leaf_interface: to-client}]
testbed:
  hardware:
    {spine_bfrt: "192.0.2.1:50060", leaf_bfrt: "localhost:50052", client_interface: a, server_interface: b}
"""
# The second connection shows that the first one's end has come through the relay, and released the binding.
CLIENT = """
from distcache.tofino import bfrt
for _ in range(2):
    print((driver := bfrt.connect("192.0.2.1:50060", timeout=30)).program)
    driver.close()
"""


class Spine:
    """The spine's machine: a network namespace whose data interface is down, and a stand-in SDE."""

    def __init__(self, folder, stack):
        self.folder, self.sde, self._stack = folder, folder / "sde", stack
        self.environment = os.environ | bfrt_stand_in.install(self.sde)
        (folder / "t.yaml").write_text(TESTBED)
        self.layout = arrangement.load(folder / "t.yaml")
        self.namespace = f"switchd-test-{uuid.uuid4().hex[:8]}"
        subprocess.run(["ip", "netns", "add", self.namespace], check=True)
        stack.callback(subprocess.run, model.removal_command(self.namespace), check=True)
        setup = "link set lo up\naddress add 192.0.2.1/32 dev lo\nlink add down1 type veth peer name up1"
        subprocess.run(["ip", "-n", self.namespace, "-batch", "-"], input=setup, text=True, check=True)

    def start(self, behaviour):
        """Run the command of its service, with the deployment's files in our folder."""
        facts = dataclasses.replace(FACTS, sde=str(self.sde))
        words = units.command(self.layout, self.layout.service("switch", "spine"), facts, layout.SOFTWARE)
        script, *arguments = (word.replace(str(layout.SOFTWARE), str(self.folder)) for word in words)
        bfrt_stand_in.build(Path(arguments[2]))
        for place in ("bin", "current/bin"):
            (self.folder / place).mkdir(parents=True)
        shutil.copy(ROLES / "switch/files/switchd", script)
        (python := self.folder / "current/bin/python").write_text(f'#!/bin/sh\nexec "{sys.executable}" "$@"')
        python.chmod(0o755)
        with (self.folder / "log").open("w") as log:
            service = subprocess.Popen(
                inside(self.namespace, "sh", script, *arguments),
                cwd=self.folder,
                env=self.environment | {"STAND_IN": behaviour},
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        self._stack.callback(_end, service)
        return service

    def output(self, *command):
        return subprocess.check_output(inside(self.namespace, *command), text=True)

    def listening(self):
        return {line.split()[3] for line in self.output("ss", "-Hltn").splitlines()}

    def preflight(self, **variables):
        """Return the problems that its preflight finds."""
        needs = inventory.needs(self.layout, self.layout.machines["192.0.2.1"])
        needs |= {"sde": str(self.sde), "sde_checks": Path(checks.__file__).read_text()}
        command = [sys.executable, "-I", ROLES / "preflight/files/examine.py", json.dumps(needs)]
        with netns.entered(self.namespace):
            done = subprocess.run(command, env=self.environment | variables, capture_output=True, text=True)
        assert done.stderr == ""
        # Where the tests' own Python is, and how full the disk, is not under test.
        lines = (line for line in done.stdout.splitlines() if line.startswith("problem: "))
        return "\n".join(line for line in lines if sys.executable not in line and "/opt has" not in line)


def _end(service):
    with suppress(ProcessLookupError):
        os.killpg(service.pid, signal.SIGKILL)
    service.wait()


@pytest.fixture
def spine(tmp_path):
    with ExitStack() as stack:
        yield Spine(tmp_path, stack)


@pytest.mark.requires("root", "ip")
def test_the_model_gets_its_interfaces_and_only_bf_runtime_leaves_the_loopback(spine):
    service = spine.start("no-pages")
    eventually(lambda: service.poll() is not None or _serves(spine), 120)
    assert service.poll() is None, (spine.folder / "log").read_text()

    (link,) = json.loads(spine.output("ip", "-json", "link", "show", "down1"))
    assert link["mtu"] == MTU and "bmi_port_interface_add failed" not in (spine.folder / "log").read_text()
    assert not (spine.sde / "edited-sysctl.conf").exists()

    listening = spine.listening()
    assert {one for one in listening if not one.startswith(("127.", "[::ffff:127."))} == {"192.0.2.1:50060"}
    assert f"127.0.0.1:{bfrt_stand_in.SHELL_PORT}" in listening
    assert spine.output(sys.executable, "-c", CLIENT).split() == ["spine", "spine"]

    family = psutil.Process(service.pid).children(recursive=True)
    (relay,) = (one for one in family if "distcache.deploy.node.bfrt_relay" in one.cmdline())
    relay.kill()
    eventually(lambda: not relay.is_running() and "192.0.2.1:50060" in spine.listening())
    assert service.poll() is None

    next(one for one in family if one != relay and "bf_switchd" in one.cmdline()).kill()
    service.wait(60)
    eventually(lambda: not spine.listening())


def _serves(spine):
    """Ask bf_switchd for its status, which the stand-in waits for, and see if it and its relay listen."""
    with (
        netns.entered(spine.namespace),
        suppress(OSError),
        socket.create_connection(("127.0.0.1", 7777)) as status,
    ):
        status.sendall(b"0")
        status.recv(1)
    return sum(address.endswith(":50060") for address in spine.listening()) == 2


@pytest.mark.requires("root", "ip")
def test_without_huge_pages_it_says_so_and_leaves_the_machines_settings_alone(spine):
    assert spine.start("no-memory").wait(60) == 1
    assert "196 huge pages" in (spine.folder / "log").read_text()
    assert not (spine.sde / "edited-sysctl.conf").exists()


def test_an_agent_reaches_its_sde_on_the_loopback_and_the_usual_address_keeps_its_command(tmp_path):
    (tmp_path / "t.yaml").write_text(TESTBED)
    found = arrangement.load(tmp_path / "t.yaml")
    commands = {
        service.name: units.command(found, service, FACTS, layout.SOFTWARE) for service in found.services
    }
    assert (commands["agent-spine"][-1], commands["agent-leaf"][-1]) == ("127.0.0.1:50060", "127.0.0.1:50052")
    assert (commands["switch-spine"][5], commands["switch-leaf"][5]) == ("192.0.2.1:50060", "local")


def test_a_port_of_another_of_the_sdes_servers_is_refused():
    with pytest.raises(ConfigError, match="spine_bfrt: the SDE keeps port 9999 for bf_switchd's shell"):
        topology.parse(TESTBED.replace("50060", "9999"))


@pytest.mark.requires("root", "ip")
def test_the_preflight_finds_what_would_keep_the_sde_from_starting(spine):
    assert spine.preflight() == ""
    assert "it fails (sudo: a password is required)" in spine.preflight(STAND_IN="password")

    (spine.sde / "tools/sudo").unlink()
    for name in ("bash", "getopt", "ip", "useradd", "flock"):
        (spine.sde / "tools" / name).symlink_to(shutil.which(name))
    no_cc, no_sudo = spine.preflight(PATH=str(spine.sde / "tools")).splitlines()
    assert no_cc.endswith("runs as its preprocessor; install gcc")
    assert no_sudo.endswith("the SDE's scripts call it even as root; install sudo")

    with netns.entered(spine.namespace):
        taken = socket.create_server(bfrt_stand_in.MODEL)
    with taken:
        assert "switch-spine cannot listen on 127.0.0.1:8001" in spine.preflight()
