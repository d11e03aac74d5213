"""A lab whose hosts are in network namespaces."""

import os
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from distcache import Client
from distcache.core.runtime import netns
from support import labs

pytestmark = [pytest.mark.requires("root", "ip"), pytest.mark.lab]


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    interfaces = socket.if_nameindex()
    with labs.running(tmp_path_factory.mktemp("netns"), labs.SMALL, "--netns") as running:
        assert socket.if_nameindex() == interfaces
        yield running
    prefix = running.status["hosts"][0]["namespace"].split("-")[0]
    assert not list(netns.DIRECTORY.glob(f"{prefix}*"))


@pytest.fixture
def hosts(lab):
    return {host["name"]: host for host in lab.status["hosts"]}


def test_kernel_sockets_get_hot_keys_from_switches_and_large_values_from_shims(lab, hosts):
    with netns.entered(hosts["edge-c1"]["namespace"]), Client("198.18.0.1:7890", timeout=20) as client:
        client.set("hot", "odd length")
        client.set("large", b"x" * 8000)
        lab.heat(client, "hot")
        assert client.mget(["hot", "large"]) == [b"odd length", b"x" * 8000]
    assert lab.run("get", "hot").stdout == "odd length\n"


@pytest.mark.requires("ping")
def test_ping_crosses_three_switches(hosts):
    command = ["ip", "netns", "exec", hosts["edge-c1"]["namespace"], "ping", "-c1", "-W20", "-s20000"]
    result = subprocess.run([*command, hosts["rack2-s1"]["address"]], capture_output=True, text=True)
    assert "ttl=61" in result.stdout, result


def test_tcp_crosses_the_fabric(hosts):
    data, address = os.urandom(4 << 20), (hosts["rack1-s1"]["address"], 5000)
    with netns.entered(hosts["rack1-s1"]["namespace"]):
        server = socket.create_server(address)
    with netns.entered(hosts["rack2-s1"]["namespace"]):
        sender = socket.create_connection(address, timeout=60)
    with server, sender, server.accept()[0] as receiver, ThreadPoolExecutor() as pool:
        pool.submit(sender.sendall, data)
        receiver.settimeout(60)
        assert receiver.makefile("rb").read(len(data)) == data
