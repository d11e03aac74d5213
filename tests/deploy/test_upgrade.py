"""A rolling upgrade from the first release, over SSH and under load. The tests run in order."""

import json
import shlex

import pytest

from distcache.deploy.release import digest, sources
from support import histories, release
from support import machines as virtual

pytestmark = [pytest.mark.deployment, pytest.mark.timeout(1500), pytest.mark.release]

FILE = "fabric.yaml"
FABRIC = """
version: 1
deploy: {backend: software, ssh_config: config, secrets: secrets}
spines: [{name: spine1, ssh: 10.213.0.1}, {name: spine2, ssh: 10.213.0.1}]
leaves:
  - name: leaf
    ssh: 10.213.0.2
    uplinks:
      - {spine: spine1, leaf_interface: up1, spine_interface: down1}
      - {spine: spine2, leaf_interface: up2, spine_interface: down2}
    servers: [{name: db, ssh: 10.213.0.3, interface: data, leaf_interface: to-server}]
    clients: [{name: app, ssh: 10.213.0.4, interface: data, leaf_interface: to-client}]
controllers: [{ssh: 10.213.0.2}, {ssh: 10.213.0.3}, {ssh: 10.213.0.4}]
"""
# Both releases have this module.
DIGEST = "from distcache.deploy.release import digest, sources; print(digest(sources()))"
PYTHON_ROLES = ("switch", "agent", "shim", "controller")
COMMAND = "/opt/distcache/bin/distcache"


@pytest.fixture(scope="module")
def first_release(tmp_path_factory):
    return release.installed(tmp_path_factory)


@pytest.fixture(scope="module")
def machines(first_release, tmp_path_factory):
    """Four machines, to which the first release has deployed itself."""
    with virtual.testbed(tmp_path_factory.mktemp("upgrade")) as made:
        (made.folder / FILE).write_text(FABRIC)
        made.run("deploy", FILE, command=first_release.command)
        yield made
        # pytest shows this if the test has failed.
        print(made.start("logs", FILE, "--lines", 40).communicate(timeout=120)[0])


def running_code(machines):
    """Return, for each service that runs our code, a digest of the package that its Python has."""
    names = {address: name for name, address in machines.addresses.items()}
    found = {}
    for service in json.loads(machines.run("status", FILE, "--json").stdout)["services"]:
        if service["role"] in PYTHON_ROLES:
            script = f'"$(head -z -n 1 /proc/{service["pid"]}/cmdline)" -I -c {shlex.quote(DIGEST)}'
            found[service["name"]] = machines.ssh(names[service["machine"]], script).stdout.strip()
    return found


def test_an_upgrade_that_stops_before_it_installs_leaves_the_cluster_manageable(machines):
    """The new scripts are in place by then, and the release has the steps in another module."""
    process = machines.start("deploy", FILE)
    assert any("10.213.0.2: Place the scripts" in line for line in process.stderr)
    process.terminate()
    assert "interrupted" in process.communicate()[1]
    assert json.loads(machines.run("status", FILE, "--json").stdout)["healthy"]


def test_a_rolling_upgrade_under_load_loses_nothing(first_release, machines, capsys):
    before = running_code(machines)
    assert len(before) == 10 and set(before.values()) == {first_release.run("-c", DIGEST).stdout.strip()}
    machines.ssh("client", f"{COMMAND} set kept 'for good'")
    # The application keeps the release's client, in a copy, since the upgrade deletes earlier releases.
    machines.ssh(
        "client",
        "mkdir /tmp/app && cp -r /opt/distcache/*-*/lib/python*/site-packages/* /tmp/app"
        f" && printf %s {shlex.quote(histories.PROGRAM.read_text())} >/tmp/app/load.py",
    )
    load = "$(readlink -f /opt/distcache/current/bin/python) /tmp/app/load.py client 198.18.0.1:7890 app"

    with histories.recording(machines.ssh_command("client", load)) as history:
        changed = json.loads(machines.run("deploy", FILE, "--json").stdout)["changed"]

    reads, writes = history.longest_pause("get"), history.longest_pause("set", "incr")
    with capsys.disabled():
        print(f"\nDuring the upgrade {len(history.failed)} of {len(history.requests)} requests failed.")
        print(f"The longest pause was {reads:.1f} s for reads and {writes:.1f} s for writes.")
    assert history.violations() == {}
    assert len(history.requests) > 2000 and history.hits[0] > 0
    assert sum(task.startswith("Drain") for tasks in changed.values() for task in tasks) == 2
    assert running_code(machines) == dict.fromkeys(before, digest(sources()))
    assert machines.ssh("client", f"{COMMAND} get kept").stdout == "for good\n"
    for name in machines.addresses:
        assert machines.ssh(name, "ls -d /opt/distcache/release-* | wc -l").stdout == "1\n"
