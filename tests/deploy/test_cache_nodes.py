"""Deploys examples/cache-nodes.yaml around a slow, lossy router. The tests build on each other, in order."""

import asyncio
import itertools
import os
import re
import shlex
import socket
import subprocess
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest
import redis

from distcache.core.address import Address
from distcache.core.protocol.leases import LEASE_SECONDS, UNLISTED_CHIP
from distcache.core.protocol.services import AGENT, CONTROLLER
from distcache.core.runtime import netns, rpc, tls
from distcache.core.runtime.tcp import Tcp
from distcache.deploy import arrangement, layout
from distcache.tofino import software_fabric
from support import router
from support.applications import Application
from support.labs import eventually, report

pytestmark = pytest.mark.deployment

FILE = "cache-nodes.yaml"
EXAMPLE = (Path(__file__).parents[2] / "examples" / FILE).read_text()
UPPER, LOWER, APP = "10.214.1.1", "10.214.2.1", "10.214.3.1"
TOPOLOGY = re.sub(r"(\{name: upper\d)\}", rf"\1, ssh: {UPPER}, cores: 2}}", EXAMPLE)
TOPOLOGY = re.sub(r"(- name: lower\d)", rf"\1\n    ssh: {LOWER}\n    cores: 1", TOPOLOGY)
TOPOLOGY = (
    TOPOLOGY.replace("{name: operator}", f"{{name: operator, ssh: {APP}}}") + "deploy: {ssh_config: config}\n"
)
NETWORK = "ip -json link | sed 's/,/\\n/g' | grep -E 'ifname|mtu'; ip -4 -brief address; ip -4 route"
PROXIES = (6379, 6380)
DRILL = """
version: 1
workload: {rate: 50, keys: 10}
faults: [{kind: power, victim: upper1, duration: 1s, during: [detected, remapped]}]
"""


@pytest.fixture(scope="module")
def machines(tmp_path_factory):
    inits = dict.fromkeys(("upper", "lower", "app"), "systemd")
    with router.routed(tmp_path_factory.mktemp("cache-nodes"), inits) as made:
        made.add_host("stranger")
        made.untouched = {name: (made.state(name), made.ssh(name, NETWORK).stdout) for name in inits}
        (made.folder / FILE).write_text(TOPOLOGY)
        precompile(made, "upper1", "upper2", "lower1", "lower2", "edge")
        for number in range(1, 5):
            made.give_build("lower", f"/var/lib/distcache/shim-db{number}")
        assert f"{APP}: a switch answers a hot key" in made.run("deploy", FILE).stdout
        yield made


def precompile(machines, *switches):
    written = arrangement.load(machines.folder / FILE)
    for switch in map(written.switch, switches):
        name = next(name for name, address in machines.addresses.items() if address == switch.ssh)
        program = software_fabric.program_of(switch, written.topology)
        machines.give_build(name, f"/var/lib/distcache/switch-{switch.name}", program)


def call(machines, role, node, method):
    """Call a daemon as the operator."""
    deployed = arrangement.load(machines.folder / FILE)
    network = Tcp(tls.load(deployed.secrets / layout.OPERATOR))
    stub = rpc.stub(
        network, AGENT if role == "agent" else CONTROLLER, str(deployed.service(role, node).address)
    )
    with netns.entered(machines.operator):
        return asyncio.run(getattr(stub, method)())


def give_credentials(machines):
    """Put a new folder from `distcache credentials` on the application's machine, and return its command."""
    command = report(machines, "credentials", FILE, "proxy")["command"]
    archive = subprocess.check_output(["tar", "-cC", machines.folder, "proxy"])
    script = "tar -xC /home/visitor --owner visitor && chown -R visitor /home/visitor"
    subprocess.run(machines.ssh_command("app", script), input=archive, check=True)
    return command


@contextmanager
def proxy(machines, command, port):
    """Run a proxy on the application's machine as an ordinary user, and yield its process id there."""
    words = ["/opt/distcache/current/bin/distcache", *command[1:], "--listen", f"127.0.0.1:{port}"]
    user = "env XDG_CACHE_HOME=/home/visitor setpriv --reuid visitor --regid 65534 --clear-groups"
    script = f"cd /home/visitor; echo $$; exec {user} {shlex.join(words)} 2>&1"
    with subprocess.Popen(machines.ssh_command("app", script), stdout=subprocess.PIPE, text=True) as process:
        pid = int(process.stdout.readline())
        try:
            said = []
            assert any(said.append(line) or "Serving Redis clients" in line for line in process.stdout), (
                "".join(said)
            )
            yield pid
        finally:
            machines.ssh("app", f"kill -KILL {pid}", check=False)


@pytest.fixture(scope="module")
def proxies(machines):
    program = software_fabric.compiled("client_leaf", 1, UNLISTED_CHIP, tunnels=True, layers=3)
    machines.give_build("app", "/home/visitor", program)
    command = give_credentials(machines)
    with ExitStack() as stack:
        yield [stack.enter_context(proxy(machines, command, port)) for port in PROXIES]


def test_nothing_runs_as_root_or_with_a_capability_and_the_network_is_untouched(machines, proxies):
    key = (machines.folder / "cache-nodes.secrets/tunnel.key").read_text().strip().rpartition(":")[2]
    pids = {service["name"]: service for service in report(machines, "status", FILE)["services"]}
    for name, (_, network) in machines.untouched.items():
        own = [s["pid"] for s in pids.values() if s["machine"] == machines.addresses[name]] + proxies * (
            name == "app"
        )
        status = machines.ssh(name, "cat " + " ".join(f"/proc/{pid}/status" for pid in own)).stdout
        users = re.findall(r"^Uid:(.*)", status, re.MULTILINE)
        assert len(users) == len(own) and "0" not in "".join(users).split()
        assert set(re.findall(r"^Cap(?:Prm|Eff|Amb):\s*(.*)", status, re.MULTILINE)) == {"0" * 16}
        of_root = machines.ssh(name, "ps -U root -o comm=").stdout.split()
        assert {word for word in of_root if not word.startswith(("systemd", "sshd"))} <= {"sudo", "sh", "ps"}
        assert machines.ssh(name, NETWORK).stdout == network
        shown = machines.ssh(name, "ps -eww -o args; journalctl; cat /etc/systemd/system/*.service").stdout
        assert [line[:100] for line in shown.splitlines() if key in line or "PRIVATE KEY" in line] == []
        modes = machines.ssh(name, "stat -c '%a %U' /etc/distcache/private/*/tunnel.key").stdout
        assert set(modes.splitlines()) <= {"400 distcache-switch", "400 distcache-shim"}


@contextmanager
def killer(machines, name, service):
    """Yield a function that kills a service at once. It stays dead until the block ends."""
    script = f"echo ready; read go && exec /opt/distcache/bin/service fault KILL {service}"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(machines.ssh_command(name, script), **pipes) as fault:

        def kill():
            print("go", file=fault.stdin, flush=True)
            assert fault.stdout.readline() == "done\n"

        assert fault.stdout.readline() == "ready\n"
        yield kill


def test_an_application_survives_the_loss_of_an_upper_node_and_a_proxy_with_no_stale_read(machines, proxies):
    def status():
        return call(machines, "controller", "controller1", "status")

    def hits(port):
        """Return how many of a proxy's reads the layer with fewer hits has answered."""
        with netns.entered(machines.namespace("app")), redis.Redis(port=port) as client:
            counters = client.info()
        return min(counters["spine_hits"], counters["leaf_hits"])

    def await_requests():
        """Wait for more writes, and more hits in both layers."""
        writes, reads = len(application.acknowledged[survivor]), hits(survivor)
        eventually(
            lambda: len(application.acknowledged[survivor]) > writes + 20 and hits(survivor) > reads + 50, 90
        )

    survivor, application = PROXIES[0], Application(b"loss", machines.namespace("app"), PROXIES)
    with application.running():
        with (
            killer(machines, "upper", "switch-upper1") as switch,
            killer(machines, "upper", "agent-upper1") as agent,
        ):
            eventually(lambda: min(map(hits, PROXIES)) > 100, 90)
            eventually(lambda: call(machines, "agent", "upper1", "counters")["keys"] and status().leases == 3)
            # The node can be fenced only once the dead proxy's lease has ended.
            began = time.monotonic()
            machines.ssh("app", f"kill -KILL {proxies[1]}")
            switch()
            agent()
            eventually(lambda: status().spines[0].phase == "out")
            await_requests()
        eventually(lambda: status().spines[0].phase == "serving", 90)
        await_requests()
    ends = [moment for moment in application.acknowledged[survivor] if moment > began - 1]
    pause = max(later - earlier for earlier, later in itertools.pairwise(ends))
    errors = application.errors[survivor]
    print(f"{application.verdicts.total()} reads, {len(errors)} errors; writes paused for {pause:.2f} s")
    assert application.has_only_fresh_reads(), application.verdicts
    # It takes a moment to notice the loss, and a busy machine needs a margin.
    assert pause < 4 * LEASE_SECONDS
    assert machines.wire.lost > 20 and machines.wire.fragments == 0


def test_the_datagrams_of_a_host_without_the_key_are_dropped_and_counted(machines, proxies):
    def drops():
        counters = call(machines, "agent", "lower1", "counters")
        return {name: count for name, count in counters.items() if name.startswith("dropped_")}

    node = Address.parse(arrangement.load(machines.folder / FILE).switch("lower1").tunnel)
    with netns.entered(machines.namespace("app")), redis.Redis(port=PROXIES[0]) as client:
        machines.wire.seen.clear()
        keys = [f"guarded:{number}" for number in range(40)]
        assert all(client.set(key, "old") for key in keys)
        # The sealed packets among them hold those writes.
        copies = [d.payload for d in list(machines.wire.seen) if d.destination == node and d.payload[1] == 1]
        assert copies and not any(b"guarded" in payload for payload in copies)
        assert all(client.set(key, "new") for key in keys)
        made_up = [payload[:12] + b"\x00" * 5 + os.urandom(len(payload) - 17) for payload in copies]
        unprotected = [payload[:10] + bytes(2) + payload[12:] for payload in copies]
        for reason, payloads in (
            ("replayed", copies),
            ("unauthenticated", made_up),
            ("unauthenticated", unprotected),
        ):
            before = drops()[f"dropped_{reason}"]
            with netns.entered(machines.namespace("stranger")), socket.socket(type=socket.SOCK_DGRAM) as udp:
                # The router loses some of these too.
                for payload in payloads * 3:
                    udp.sendto(payload, node)
                eventually(lambda: drops()[f"dropped_{reason}"] >= before + 2 * len(payloads))  # noqa: B023
                with pytest.raises(BlockingIOError):
                    udp.recv(1, socket.MSG_DONTWAIT)
        assert set(client.mget(keys)) == {b"new"}


def test_a_node_and_a_server_join_and_the_keys_rotate_under_load(machines, proxies):
    def pids():
        return {service["name"]: service["pid"] for service in report(machines, "status", FILE)["services"]}

    # They come first in their lists, and must still leave the others their ports.
    grown = TOPOLOGY.replace("spines:\n", f"spines:\n  - {{name: upper0, ssh: {UPPER}}}\n")
    grown = grown.replace(f"upper2, ssh: {UPPER}, cores: 2", f"upper2, ssh: {UPPER}, cores: 1")
    key, before = machines.folder / "cache-nodes.secrets/tunnel.key", pids()
    old_key = key.read_text()
    with Application(b"growth", machines.namespace("app"), PROXIES[:1], 0.05).running() as application:
        (machines.folder / FILE).write_text(
            grown.replace("- {name: db1}", "- {name: db0}\n      - {name: db1}")
        )
        precompile(machines, "upper0")
        plan = report(machines, "deploy", FILE)["plan"]
        assert [node["name"] for node in plan["added"]] == ["upper0", "db0"] and plan["moves"]
        assert report(machines, "rotate", FILE, "--authority")["awaits_proxies"]
        give_credentials(machines)
        assert report(machines, "rotate", FILE)["phases"] == ["switch", "drop"]
        rotated = time.monotonic()
        eventually(lambda: application.acknowledged[PROXIES[0]][-1] > rotated + LEASE_SECONDS)
        with netns.entered(machines.namespace("app")), redis.Redis(port=PROXIES[0]) as client:
            eventually(lambda: client.info()["lease"])
    assert application.has_only_fresh_reads(), application.verdicts
    assert application.errors[PROXIES[0]] == []
    assert {name for name, _ in before.items() - pids().items()} == {"switch-upper2"}
    shipped = machines.ssh("lower", "sort -u /etc/distcache/private/*/tunnel.key").stdout
    assert shipped == key.read_text() != old_key


def test_top_a_backup_and_a_drill(machines):
    assert len(report(machines, "top", "--on", FILE)["switches"]) >= 5
    assert report(machines, "backup", "saved", "--on", FILE)["keys"] >= 40
    (machines.folder / "drill.yaml").write_text(DRILL)
    found = report(machines, "drill", "drill.yaml", "--on", FILE, "--yes", "--slack", "10")
    assert (found["passed"], found["stale_reads"], found["lost_writes"]) == (True, 0, 0)


def test_a_wipe_leaves_nothing(machines):
    machines.run("undeploy", FILE, "--wipe", "--yes")
    for name in ("upper", "lower"):
        assert machines.state(name) == machines.untouched[name][0]
