"""Deploys, operates, upgrades and removes one cluster over SSH. The tests build on each other, in order."""

import json
import shlex
import shutil
import subprocess
import tarfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import distcache
from support import machines as virtual
from support.labs import eventually, report
from support.machines import NAMES

pytestmark = pytest.mark.deployment

# A name with every trap that a template or a shell could fall into.
FILE = "my {{ 1 + 1 }} $(touch x) 'testbed'.yaml"
FABRIC = """
version: 1
deploy: {backend: software, ssh_config: ssh config, secrets: secrets}
spines:
  - {name: spine1, ssh: 10.213.0.1}
  - {name: no, ssh: 10.213.0.1, backend: model}
leaves:
  - name: leaf
    ssh: 10.213.0.2
    uplinks:
      - {spine: spine1, leaf_interface: up1, spine_interface: down1}
      - {spine: no, spine_port: 8, leaf_interface: up2, spine_interface: down2}
    servers: [{name: db, ssh: 10.213.0.3, interface: data, leaf_interface: to-server}]
    clients: [{name: app, ssh: 10.213.0.4, interface: data, leaf_interface: to-client}]
controllers: [{ssh: 10.213.0.2}, {ssh: 10.213.0.3}, {ssh: 10.213.0.4}]
"""
TESTBED = """
version: 1
deploy: {backend: software, ssh_config: ssh config, secrets: secrets}
spines: [{name: spine1, ssh: 10.213.0.1, backend: model}]
leaves:
  - name: leaf
    ssh: 10.213.0.2
    uplinks: [{spine: spine1, spine_port: 8, leaf_interface: up1, spine_interface: down1}]
    servers: [{name: db, ssh: 10.213.0.3, interface: data, leaf_interface: to-server}]
    clients: [{name: app, ssh: 10.213.0.4, interface: data, leaf_interface: to-client}]
controllers: [{name: controller2, ssh: 10.213.0.3}]
testbed:
  hardware:
    {spine_bfrt: "10.213.0.1:50060", leaf_bfrt: "10.213.0.2:50052", client_interface: data,
     server_interface: second, server_port: 3/0, server_leaf_interface: to-second}
"""
OVERLAPPING = """
version: 1
workload: {rate: 100, keys: 50}
faults:
  - {kind: slow, victim: db, delay: 20ms, start: 0s, duration: 8s}
  - {kind: link, victim: leaf/spine1, start: 1s, duration: 3s, during: [detected, remapped]}
  - {kind: kill, victim: driver/spine1, during: [detected, served], after: [refilled]}
  - {kind: drain, victim: spine1, during: [remapped]}
  - {kind: loss, victim: leaf/app, loss: 10%, duration: 1s}
objectives: {recovery: 10s, error_rate: 5%}
"""
# The real spine needs another name, as the first virtual one is spine1.
VIRTUAL = TESTBED.replace("spine1", "spines") + "  virtual: {spines: 2, racks: 2}\n"
# It runs until the file /tmp/stop appears. Each key has one writer, so each read can be checked.
CHECKED_LOAD = """
import asyncio, pathlib
from distcache import AsyncClient
from distcache.clients.workloads.runner import Runner
from distcache.clients.workloads.workload import zipf
async def main():
    async with AsyncClient("198.18.0.1:7890", timeout=30) as client:
        runner, workload = Runner(client), zipf(50, 100, 1.0, 10)
        await runner.store(set(workload.keys))
        print("running", flush=True)
        while not pathlib.Path("/tmp/stop").exists():
            await runner.run(workload)
            await asyncio.sleep(0.1)
        print(runner.done, runner.wrong, client.stats().spine_hits)
asyncio.run(main())
"""


@pytest.fixture(scope="module")
def machines(tmp_path_factory):
    with virtual.testbed(tmp_path_factory.mktemp("deployment")) as made:
        made.cable("leaf", "to-second", "client", "second")
        made.config.write_text("Host 10.213.0.4\n ProxyJump 10.213.0.3\n" + made.config.read_text())
        (made.folder / "ssh config").symlink_to(made.config)
        here = Path(__file__).parent
        compiler = shlex.quote((here.parent / "tofino/sde/stand_in_compiler.py").read_text())
        script = shlex.quote((here / "stand_in_sde.sh").read_text())
        made.ssh("spines", f"printf %s {compiler} | sh -c {script}")
        made.ssh("server", "rm /usr/bin/redis-server")
        (made.folder / FILE).write_text(FABRIC)
        made.untouched = {name: made.state(name) for name in NAMES}
        yield made


def pids(machines):
    return {service["name"]: service["pid"] for service in report(machines, "status", FILE)["services"]}


def assert_untouched(machines, but=()):
    for name in NAMES:
        left = set(machines.state(name).splitlines()) ^ set(machines.untouched[name].splitlines())
        assert [line for line in left if not line.startswith(but)] == [], name


def test_a_preflight_names_every_machines_problem_and_changes_nothing(machines):
    text = FABRIC.replace("name: leaf\n", "name: leaf\n    python: python2\n").replace("down1", "absent")
    text = text.replace("ssh: 10.213.0.4,", "ssh: visitor@10.213.0.4,").replace(", {ssh: 10.213.0.4}", "")
    text = text.replace("{ssh: 10.213.0.2}, {ssh: 10.213.0.3}", "{ssh: 10.213.0.3, listen: '10.213.0.3:22'}")
    text = text.replace("{name: spine1, ssh: 10.213.0.1}", "{name: spine1, ssh: '10.213.0.1:23'}")
    text = text.replace("backend: model}", "backend: model, sde: /opt/none}").replace("down2", "absent")
    (machines.folder / "wrong.yaml").write_text(text)
    stderr = machines.run("deploy", "wrong.yaml", status=1).stderr
    for problem in (
        "no machine was changed",
        "10.213.0.1_23: SSH fails",
        "10.213.0.1: there is no interface absent",
        "10.213.0.1: /opt/none has no run_switchd.sh",
        "10.213.0.2: no Python 3.10 or later",
        "10.213.0.3: controller-controller1 cannot listen on 10.213.0.3:22",
        "10.213.0.4: sudo wants a password",
    ):
        assert problem in stderr
    assert_untouched(machines)


def test_a_dry_run_changes_nothing(machines):
    assert all(report(machines, "deploy", FILE, "--dry-run")["changed"].values())
    assert not (machines.folder / "secrets").exists()
    assert_untouched(machines)


def test_an_interrupted_deployment_is_finished_by_the_next(machines):
    """The installation that the first deployment has begun keeps running beside the second."""
    process = machines.start("deploy", FILE)
    assert any("Ship the wheels" in line for line in process.stderr)
    eventually(lambda: machines.ssh("server", "ls -d /opt/distcache/libraries-*/", False).stdout, 120)
    process.terminate()
    assert "interrupted" in process.communicate()[1]
    assert "10.213.0.4: a switch answers a hot key" in machines.run("deploy", FILE).stdout
    assert machines.ssh("client", "/opt/distcache/bin/distcache set kept 'for good'").stdout == "OK\n"


def test_a_second_run_changes_nothing_with_plain_ansible_too(machines):
    before = pids(machines)
    (machines.folder / "inventory.yaml").write_text(text := machines.run("inventory", FILE).stdout)
    command = shlex.split(text.splitlines()[0].removeprefix("# ").replace("THIS_FILE", "inventory.yaml"))
    assert machines.run(command=command).stdout.count(" changed=0 ") == 4
    assert pids(machines) == before and not (machines.folder / "x").exists()


def test_services_are_unprivileged_and_only_they_can_read_their_keys(machines):
    users = machines.ssh("server", "ps -eo user:30,args | awk '/distcache|redis|etcd/ && !/awk/ {print $1}'")
    assert set(users.stdout.split()) == {
        f"distcache-{r}" for r in ("link", "store", "shim", "etcd", "controller")
    }
    read = (
        "setpriv --reuid distcache-{} --clear-groups --regid 65534 cat /etc/distcache/private/shim-db/tls.key"
    )
    assert "PRIVATE KEY" in machines.ssh("server", read.format("shim")).stdout
    assert "denied" in machines.ssh("server", read.format("controller"), check=False).stderr
    for name in ("leaf", "server"):
        checked = machines.ssh(name, "systemd-analyze verify /etc/systemd/system/distcache-*.service")
        assert checked.stdout + checked.stderr == ""


def test_a_start_changes_the_owner_of_files_only_if_one_is_not_the_services(machines):
    """The service may be running, and a file that it removes during `chown -R` would fail the start."""
    folder, restart = "/var/lib/distcache/controller-controller3", "/opt/distcache/bin/service restart"
    probe = f"{restart} controller-controller3 >&2 && stat -c '%U %z' {folder}/backup/file"
    first = machines.ssh("client", f"mkdir {folder}/backup && touch {folder}/backup/file && {probe}").stdout
    assert first.startswith("distcache-controller ")
    assert machines.ssh("client", f"{probe} && rm -r {folder}/backup").stdout == first
    eventually(lambda: machines.start("status", FILE).wait() == 0, 120)


def test_restart_logs_explain_and_bundle(machines):
    before = pids(machines)
    assert report(machines, "restart", FILE, "agent-spine1") == {"restarted": ["agent-spine1"]}
    assert [name for name, pid in pids(machines).items() if pid != before[name]] == ["agent-spine1"]
    logs = report(machines, "logs", FILE, "controller", "db", "-n", 500)["logs"]
    assert any("spine1 is out, drained" in line for lines in logs.values() for line in lines)
    assert any("Ready to accept" in line for line in logs["store-db"])
    with machines.start("logs", FILE, "agent-spine1", "--follow") as following:
        assert following.stdout.readline().startswith("agent-spine1: ")
        following.terminate()
    assert report(machines, "explain", "kept", "--on", FILE)["value_bytes"] == 8
    (ports,) = report(machines, "switch", "dump", "spine1", "$PORT", "--on", FILE)["tables"]
    assert {port["data"]["$PORT_UP"] for port in ports["entries"]} == {True}
    with tarfile.open(machines.folder / report(machines, "bundle", FILE)["bundle"]) as bundle:
        texts = {member.name: bundle.extractfile(member).read() for member in bundle}
    assert b"ExecStart" in texts["distcache-bundle/10.213.0.3/machine.txt"]
    assert not any(b"PRIVATE KEY" in text for text in texts.values())


def test_a_machine_with_another_host_key_is_refused_and_hides_no_other(machines):
    known = machines.folder / "known_hosts"
    original, other_key = known.read_text(), (machines.folder / "ssh/user.pub").read_text()
    known.write_text(f"10.213.0.1 {other_key}" + original.split("\n", 2)[2])
    try:
        found = report(machines, "status", FILE, status=1)
        assert "10.213.0.1: SSH fails" in machines.run("deploy", FILE, status=1).stderr
    finally:
        known.write_text(original)
    assert found["problems"] == [
        "10.213.0.1: its host key is not the known one",
        "10.213.0.2: its host key is not known; log in once with ssh",
    ]
    assert {s["state"] for s in found["services"] if s["machine"][-1] in "34"} == {"running"}


def test_the_spine_drill(machines):
    asked = machines.run("drill", "spine", "--on", FILE, status=1).stderr
    assert "a spine loses power" in asked and "--yes" in asked
    found = report(machines, "drill", "spine", "--on", FILE, "--yes", "--slack", "10")
    assert (found["passed"], found["stale_reads"], found["lost_writes"]) == (True, 0, 0)
    assert "<svg" in (machines.folder / found["plot"]).read_text()


def test_a_scenario_with_overlapping_faults(machines):
    (machines.folder / "my 'drill'.yaml").write_text(OVERLAPPING)
    found = report(machines, "drill", "my 'drill'.yaml", "--on", FILE, "--yes", "--slack", "10")
    assert (found["passed"], found["stale_reads"], found["lost_writes"]) == (True, 0, 0)
    cut, slow, *_ = sorted(found["outages"], key=lambda outage: outage["name"] != "the cut")
    assert max(cut["began"], slow["began"]) < min(cut["healed"], slow["healed"])
    assert len(found["outages"]) == 5 and [one["met"] for one in found["objectives"]] == [True, True]


def test_a_fault_by_hand_takes_the_other_ends_link_down_until_it_is_healed(machines):
    def has_link():
        return "LOWER_UP" in machines.ssh("spines", "ip link show down1").stdout

    with ThreadPoolExecutor(1) as pool:
        arguments = ("fault", "inject", "link", "leaf/spine1", "--on", FILE, "--yes", "--duration", "5m")
        injecting = pool.submit(report, machines, *arguments)
        eventually(lambda: injecting.done() or not has_link(), 120)
        (healed,) = report(machines, "fault", "heal", "--on", FILE)
        assert [healed["fault"]] == injecting.result()["faults"] == ["the link from leaf to spine1 is cut"]
    eventually(has_link)
    machines.ssh("server", "/opt/distcache/bin/step settle")


def test_an_upgrade_under_load(machines):
    newer = machines.folder / "newer/distcache"
    shutil.copytree(Path(distcache.__file__).parent, newer, ignore=shutil.ignore_patterns("__pycache__"))
    with (newer / "__init__.py").open("a") as source:
        source.write("NEWER = True\n")
    before, python = pids(machines), "/opt/distcache/current/bin/python"
    command = machines.ssh_command("client", f"{python} -c {shlex.quote(CHECKED_LOAD)}; rm /tmp/stop")
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as load:
        try:
            assert load.stdout.readline() == "running\n"
            changed = report(machines, "deploy", FILE, env={"PYTHONPATH": str(newer.parent)})["changed"]
        finally:
            machines.ssh("client", "touch /tmp/stop")
        done, wrong, hits = map(int, load.stdout.read().split())
    assert done > 1000 and wrong == 0 and hits > 0
    assert sum(task.startswith("Drain") for tasks in changed.values() for task in tasks) == 2
    kept = {name for name, pid in pids(machines).items() if pid == before[name]}
    assert {name for name in kept if not name.startswith(("link", "etcd"))} == {"store-db", "switch-no"}
    script = f"ls -d /opt/distcache/release-* | wc -l; {python} -c 'from distcache import NEWER'"
    assert machines.ssh("server", script).stdout == "1\n"


def test_undeploy_keeps_only_the_data(machines):
    machines.run("undeploy", FILE)
    assert_untouched(machines, but=("./var/lib/distcache",))


def test_the_papers_testbed_finds_the_data(machines):
    """The testbed has one controller in place of three, and one spine in place of two."""
    (machines.folder / "two.yaml").write_text(TESTBED)
    machines.run("deploy", "two.yaml")
    assert machines.ssh("client", "/opt/distcache/bin/distcache get kept").stdout == "for good\n"


def test_the_testbed_gets_virtual_switches_by_way_of_a_backup_and_passes_the_spine_drill(machines):
    machines.run("backup", "saved", "--on", "two.yaml")
    (machines.folder / "virtual.yaml").write_text(VIRTUAL)
    assert "`testbed.virtual` cannot be changed" in machines.run("deploy", "virtual.yaml", status=1).stderr
    machines.run("undeploy", "two.yaml", "--wipe", "--yes")
    machines.precompile("leaf", "leaf", "leaf")
    machines.run("deploy", "virtual.yaml")
    machines.run("restore", "saved", "--on", "virtual.yaml", "--yes")
    found = report(machines, "drill", "spine", "--on", "virtual.yaml", "--yes", "--slack", 10)
    assert (found["passed"], found["stale_reads"], found["lost_writes"]) == (True, 0, 0)


def test_an_experiment_takes_the_testbed_over_and_gives_it_back(machines):
    setting = ("--racks", 2, "--rack-servers", 32, "--cache-size", 20, "--keys", 10000, "--server-rate", 200)
    process = machines.start(
        "eval", "point", *setting, "--out", "results", "--on", "virtual.yaml", "--yes", "--json"
    )
    stdout, stderr = process.communicate(timeout=300)
    assert stdout, stderr
    # On the wall clock a busy machine may be the bottleneck, and then that is the result.
    found = json.loads(stdout)
    assert found["switch"] == "virtual" and (found["overload"] or found["throughput"] > 5)
    assert len(list((machines.folder / "results/points").iterdir())) == 1
    assert machines.ssh("client", "/opt/distcache/bin/distcache get kept").stdout == "for good\n"


def test_a_wipe_leaves_nothing(machines):
    assert "--yes" in machines.run("undeploy", FILE, "--wipe", status=1).stderr
    machines.run("undeploy", FILE, "--wipe", "--yes")
    assert_untouched(machines)
