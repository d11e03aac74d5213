"""Tests what a deployment prepares for a topology with tunnels, without any machine."""

import dataclasses
import re
import shlex
from pathlib import Path

import pytest

from distcache.core import topology
from distcache.core.errors import ConfigError
from distcache.core.runtime import tls, tunnel_keys
from distcache.deploy import arrangement, inventory, layout, prepare, proxy_credentials, units
from distcache.deploy.certificates import Authority

PAGE = (Path(__file__).parents[2] / "docs/cache-nodes.md").read_text()
(SMALLEST,) = re.findall(r"```yaml\n(.*?)```", PAGE, re.DOTALL)
FACTS = units.MachineFacts(
    "python3", "3.11.2", "x86_64", "2.36", "supervisor", {}, "/opt/sde", {}, "", [], []
)
UPPER2 = "{name: upper2, ssh: admin@192.0.2.2}"
APPLIANCE = (
    "{name: upper2, ssh: chip, tunnel: '192.0.2.9:7710', appliance: {gateway_mac: '02:00:00:00:00:01'}}"
)


def loaded(folder, text=SMALLEST, previous=None):
    (folder / "cache.yaml").write_text(text)
    return arrangement.resolve(
        folder / "cache.yaml", previous and previous.topology, previous and previous.bfrt_ports
    )


def command(found, role, name):
    return " ".join(units.command(found, found.service(role, name), FACTS, layout.SOFTWARE))


def ports(found):
    """Return all that the services listen on: the service, the host, the port, and whether it is UDP."""
    return [port for machine in found.machines.values() for port in inventory.needs(found, machine)["ports"]]


def test_the_pages_topology_needs_no_privilege_or_interface_and_the_ports_that_it_names(tmp_path):
    found = loaded(tmp_path)
    assert list(found.machines) == ["192.0.2.1", "192.0.2.2"]
    assert {service.role for service in found.services} == {"switch", "agent", "shim", "controller"}
    for service in found.services:
        assert units.privileges(found, service, FACTS) == (f"distcache-{service.role}", [])
    assert not any(inventory.needs(found, machine)["interfaces"] for machine in found.machines.values())
    outside = {
        (port, is_udp) for _, host, port, is_udp in ports(found) if host != "127.0.0.1" and port < 7800
    }
    assert sorted(port for port, is_udp in outside if is_udp) == [7710, 7711]
    assert sorted(port for port, is_udp in outside if not is_udp) == [7700, 7701, 7710, 7711, 7712]
    assert "--service 192.0.2.2:7711" in command(found, "shim", "db2")
    assert command(found, "agent", "edge").endswith("--controllers 192.0.2.1:7700")
    assert "--controllers" not in command(found, "agent", "lower1")


def test_many_nodes_share_a_machine_and_each_keeps_its_ports(tmp_path):
    def crowded(names):
        servers = ", ".join(f"{{name: s{name}}}" for name in names)
        spines = ", ".join(f"{{name: u{name}, ssh: one}}" for name in names[:40])
        leaves = f"{{ssh: one, servers: [{servers}]}}, {{clients: [{{ssh: one}}]}}"
        return f"version: 1\nlinks: tunnels\nspines: [{spines}]\nleaves: [{leaves}]"

    first = loaded(tmp_path, crowded(range(1, 150)))
    second = loaded(tmp_path, crowded([0, *range(2, 150)]), first)
    both = {*ports(first), *ports(second)}
    assert len({(port, is_udp) for _, _, port, is_udp in both}) == len(both)
    assert {name for name, *_ in set(ports(first)) - set(ports(second))} == {
        *("switch-u1", "agent-u1", "store-s1", "shim-s1")
    }


def test_nodes_that_move_in_leave_the_others_their_ports(tmp_path):
    first = loaded(tmp_path)
    second = loaded(tmp_path, SMALLEST.replace("admin@192.0.2.2", "admin@192.0.2.1"), first)
    assert set(inventory.needs(first, first.machines["192.0.2.1"])["ports"]) < set(ports(second))
    assert len({(port, is_udp) for _, _, port, is_udp in ports(second)}) == len(ports(second))


def test_a_node_gets_its_cores_and_its_own_endpoint(tmp_path):
    found = loaded(tmp_path, SMALLEST.replace("upper1,", "upper1, cores: 3, tunnel: '10.0.0.1:9000',"))
    assert command(found, "switch", "upper1").endswith("--tunnel 10.0.0.1:9000 --cores 3")
    assert command(found, "switch", "upper2").endswith("--tunnel 192.0.2.2:7710")


def test_an_appliance_keeps_its_back_end_and_gets_no_key(tmp_path):
    found = loaded(tmp_path, SMALLEST.replace(UPPER2, APPLIANCE))
    assert [switch.name for switch in found.topology.switches if switch.backend == "hardware"] == ["upper2"]
    assert "/bin/switchd /opt/sde appliance " in command(found, "switch", "upper2")
    assert not any(map(found.has_tunnels, found.machines["chip"].services))
    in_software = APPLIANCE.replace("appliance: {", "backend: software, appliance: {interface: eth1, ")
    found = loaded(tmp_path, SMALLEST.replace(UPPER2, in_software))
    assert found.interfaces("upper2") == {"1/0": "eth1"}
    assert command(found, "switch", "upper2").endswith("ports-upper2.json")


def test_a_third_layer_reaches_the_builds(tmp_path):
    two = SMALLEST.replace(UPPER2, APPLIANCE)
    plain, found = loaded(tmp_path, two), loaded(tmp_path, two.replace("upper1,", "upper1, layer: 3,"))
    assert "--layers 3" in command(found, "switch", "edge")
    assert "--layers" not in command(plain, "switch", "edge")
    fabric = (Path(__file__).parents[2] / "examples/fabric.yaml").read_text()
    plain, found = (
        loaded(tmp_path, fabric),
        loaded(tmp_path, fabric.replace("name: spine2,", "name: spine2, layer: 3,")),
    )
    before, after = (units.build_of(each, each.topology.leaves[-1], FACTS) for each in (plain, found))
    assert "--layers 3" in shlex.join(after.command) and after.folder != before.folder


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("upper1,", "upper1, backend: model,", "only a spine with `appliance` can have this back end"),
        ("spines:", "deploy: {backend: hardware}\nspines:", "deploy.backend: with tunnels, only a spine"),
        ("db1,", "db1, interface: eth1,", "interface: has no effect with tunnels"),
        ("clients: 1", "clients: [{ssh: other}]", "a client is on the machine of its leaf, admin@192.0.2.1"),
        ("leaves:", "leaves:\n  - {ssh: admin@192.0.2.1, clients: 1}", "already has the client leaf"),
        ("    ssh: admin@192.0.2.2\n", "", "lower2 has no machine"),
        (UPPER2, APPLIANCE.replace("tunnel: '192.0.2.9:7710', ", ""), "give the address of its port"),
        (UPPER2, APPLIANCE.replace("chip,", "chip, backend: software,"), "name its interface here"),
    ],
)
def test_a_wrong_placement_is_named(old, new, message):
    with pytest.raises(ConfigError, match=r"topology:\d+: ") as caught:
        topology.parse(SMALLEST.replace(old, new))
    assert message in str(caught.value)


def test_the_key_is_made_once_and_a_lost_one_is_not_replaced(tmp_path):
    found = loaded(tmp_path)
    with pytest.raises(ConfigError, match="key is missing, and a new key would shut out every proxy"):
        prepare.plans(found, {"192.0.2.1": dataclasses.replace(FACTS, has_tunnel_key=True)}, found.secrets)
    copies = [Authority(found.secrets).provide_tunnel_key(name) for name in ("shim-db1", "shim-db2")]
    assert len({tunnel_keys.load(path) for path in (*copies, found.secrets / "tunnel.key")}) == 1
    assert {path.stat().st_mode & 0o777 for path in found.secrets.rglob("tunnel.key")} == {0o600}


def test_each_phase_of_a_rotation_accepts_the_key_that_its_neighbours_send_with(tmp_path):
    def keys():
        return Authority(tmp_path).provide_tunnel_key("shim").read_text().split()

    (old,) = keys()
    Authority(tmp_path).begin(replace_authority=True)
    _, new = phase = keys()
    phases = [phase]
    for _ in range(3):
        Authority(tmp_path).advance()
        phases.append(keys())
    assert phases == [[old, new], [new, old], [new], [new]] and new != old
    assert "tunnel" not in (tmp_path / "rotation.json").read_text()


def test_credentials_give_the_pages_command_and_overwrite_no_other_key(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = loaded(tmp_path)
    with pytest.raises(ConfigError, match="deploy first"):
        proxy_credentials.write(found, Path("proxy"))
    authority = Authority(found.secrets)
    operator, key = authority.provide("operator", ["operator.invalid"]), authority.provide_tunnel_key("shim")
    for _ in range(2):
        assert f"    {shlex.join(proxy_credentials.write(found, Path('proxy')))}\n" in PAGE
    assert tls.load(Path("proxy")) and tunnel_keys.load("proxy/tunnel.key") == tunnel_keys.load(key)
    assert not any(path.stat().st_mode & 0o077 for path in (Path("proxy"), *Path("proxy").iterdir()))
    for taken in (operator, found.secrets, found.file):
        with pytest.raises(ConfigError, match="name a new folder"):
            proxy_credentials.write(found, taken)
    cabled = dataclasses.replace(found, topology=dataclasses.replace(found.topology, tunnels=False))
    with pytest.raises(ConfigError, match="lacks `links: tunnels`"):
        proxy_credentials.write(cabled, Path("proxy"))
