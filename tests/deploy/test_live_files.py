"""A link and a software switch follow their files while they run, in a network namespace."""

import secrets
import subprocess
import sys

import pytest

from distcache.deploy.inventory import PLAYBOOKS
from support.labs import eventually
from support.machines import ip

pytestmark = [pytest.mark.deployment, pytest.mark.requires("root", "ip")]

# It prints, after each change of the file, whether port 0 has a link, and which cables' frames reach it.
RECABLING = """
import json, pathlib, socket, time
from distcache.deploy.node.switch import Cabling
from distcache.tofino import software_fabric
from distcache.tofino.soft import Fabric

def arrives(interface):
    before = switch.port_counters(0).rx_frames
    with socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as sender:
        sender.bind((interface, 0))
        sender.send(bytes(12) + b"\\x88\\xb5" + bytes(50))
    time.sleep(0.5)
    return switch.port_counters(0).rx_frames > before

with Fabric() as fabric:
    switch = fabric.add_switch("leaf", software_fabric.compiled("client_leaf", 32768, "tofino"))
    switch.enable_port(0)
    cabling = Cabling(switch, path := pathlib.Path("ports.json"))
    fabric.start()
    for ports in ({"0": "data"}, {"0": "spare"}, {"0": "absent"}, {}, {"0": "data"}, None):
        path.write_text(json.dumps({"version": 1, "interfaces": ports}))
        cabling.update()
        time.sleep(1.1)
        cabling.update()
        print(switch.port_up(0), *filter(arrives, ("to-data", "to-spare")))
"""


@pytest.fixture
def inside():
    """The prefix that runs a command in a new namespace, with cables that end at `data` and `spare`."""
    name = f"dt{secrets.token_hex(3)}"
    subprocess.run(["ip", "netns", "add", name], check=True)
    try:
        for end in ("data", "spare"):
            ip(name, f"link add {end} type veth peer name to-{end}")
            # IPv6 would send frames of its own.
            ip(name, f"link set to-{end} addrgenmode none", f"link set to-{end} up")
        yield ["ip", "netns", "exec", name]
    finally:
        subprocess.run(["ip", "netns", "delete", name], check=True)


def test_a_links_routes_follow_its_peers(inside, tmp_path):
    def routes():
        lines = subprocess.check_output([*inside, "ip", "-4", "route"], text=True).splitlines()
        return [line.split()[0] for line in lines]

    (peers := tmp_path / "peers").write_text("198.18.0.3 198.18.0.4\n")
    given = ["data", "198.18.0.2", "02:00:00:00:00:01", "198.18.0.1", "02:00:00:00:00:02", peers]
    with subprocess.Popen(
        [*inside, "sh", PLAYBOOKS / "roles/software/files/link", *given], cwd=tmp_path
    ) as link:
        try:
            eventually(lambda: routes() == ["198.18.0.1", "198.18.0.3", "198.18.0.4"])
            peers.write_text("198.18.0.4 198.18.0.30\n")
            eventually(lambda: routes() == ["198.18.0.1", "198.18.0.4", "198.18.0.30"])
            assert link.poll() is None
        finally:
            link.terminate()
    assert routes() == []


def test_a_switchs_port_follows_its_interface_and_outlasts_a_damaged_file(inside, tmp_path):
    seen = subprocess.check_output([*inside, sys.executable, "-c", RECABLING], cwd=tmp_path, text=True)
    assert seen.splitlines() == [
        "True to-data",
        "True to-spare",
        "False",
        "False",
        "True to-data",
        "True to-data",
    ]
