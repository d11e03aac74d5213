"""Two kernel hosts, each in a network namespace of its own, joined only by a switch."""

import contextlib
import socket
import subprocess
import sys
import uuid

import pytest

from distcache.core.errors import SetupError
from distcache.tofino.soft import Fabric, Impairment
from support.soft_p4 import CROSSOVER

pytestmark = [pytest.mark.requires("root", "ip"), pytest.mark.switch, pytest.mark.process]

SERVER = """
import hashlib, socket, sys
tcp = socket.create_server((sys.argv[1], 5000), family=int(sys.argv[2]))
udp = socket.socket(int(sys.argv[2]), socket.SOCK_DGRAM)
udp.bind((sys.argv[1], 5000))
print("ready", flush=True)
for _ in range(4):
    data, sender = udp.recvfrom(65536)
    udp.sendto(data, sender)
stream = tcp.accept()[0]
stream.sendall(hashlib.sha256(stream.makefile("rb").read()).digest())
"""

CLIENT = """
import hashlib, os, socket, sys
socket.setdefaulttimeout(20)
server, data = (sys.argv[1], 5000), os.urandom(4 << 20)
udp = socket.socket(int(sys.argv[2]), socket.SOCK_DGRAM)
udp.sendto(data[:5001], server)
assert udp.recv(65536) == data[:5001]
udp.setsockopt(socket.IPPROTO_UDP, 103, 1000)  # UDP_SEGMENT
udp.sendto(data[:2501], server)
assert [udp.recv(65536) for _ in range(3)] == [data[:1000], data[1000:2000], data[2000:2501]]
tcp = socket.create_connection(server)
tcp.sendall(data)
tcp.shutdown(socket.SHUT_WR)
assert tcp.recv(32) == hashlib.sha256(data).digest()
"""

PING = """
import socket, struct
sock = socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_ICMP)
sock.settimeout(20)
for sequence in (1, 2, 3):
    sock.sendto(struct.pack("!HHI", 0x0800, 0xF7FF - sequence, sequence), ("192.0.2.2", 0))
    print(sock.recv(100)[27])
"""


def ip(command):
    subprocess.run(["ip", *command.split()], check=True)


@pytest.fixture
def network(compile_p4):
    with contextlib.ExitStack() as stack:
        names = [f"soft{uuid.uuid4().hex[:8]}" for _ in range(2)]
        for number, name in enumerate(names, 1):
            ip(f"netns add {name}")
            stack.callback(ip, f"netns del {name}")
            ip(f"link add {name} type veth peer name eth0 netns {name}")
            stack.callback(ip, f"link del {name}")
            ip(f"link set {name} addrgenmode none arp off")
            ip(f"link set {name} up")
            ip(f"-n {name} address add 192.0.2.{number}/24 dev eth0")
            ip(f"-n {name} address add 2001:db8::{number}/64 dev eth0 nodad")
            ip(f"-n {name} link set eth0 up")
        fabric = stack.enter_context(Fabric())
        switch = fabric.add_switch("s", compile_p4(**CROSSOVER))
        for port, name in enumerate(names):
            switch.attach_veth(port, name)
            switch.enable_port(port)
        fabric.start()
        yield switch, [["ip", "netns", "exec", name] for name in names]


@pytest.mark.parametrize(
    ("address", "family"), [("192.0.2.2", socket.AF_INET), ("2001:db8::2", socket.AF_INET6)]
)
def test_udp_and_tcp_cross_with_offloads_left_on(network, address, family):
    switch, (first, second) = network
    arguments = [address, str(int(family))]
    with subprocess.Popen(
        [*second, sys.executable, "-c", SERVER, *arguments], stdout=subprocess.PIPE
    ) as server:
        try:
            assert server.stdout.readline() == b"ready\n"
            subprocess.run([*first, sys.executable, "-c", CLIENT, *arguments], check=True, timeout=60)
        finally:
            server.kill()
    counters = switch.port_counters(1)
    assert counters.tx_frames > (4 << 20) // 1500, "large segments were cut to the MTU"
    assert counters.tx_dropped == 0


@pytest.mark.parametrize("impairment", [Impairment(), Impairment(tx_delay_us=5000, rx_delay_us=5000)])
def test_each_ping_gets_one_reply(network, impairment):
    switch, (first, _) = network
    switch.impair(0, impairment)
    assert subprocess.check_output([*first, sys.executable, "-c", PING], text=True).split() == ["1", "2", "3"]


def test_a_missing_interface_is_named(compile_p4):
    with Fabric() as fabric, pytest.raises(SetupError, match="no network interface named soft-absent"):
        fabric.add_switch("s", compile_p4()).attach_veth(0, "soft-absent")
