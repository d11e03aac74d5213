"""The packet thread, with ordinary UDP sockets as hosts."""

import contextlib
import socket
import sys
import threading
import time
from pathlib import Path

import pytest

from distcache.core.errors import SetupError
from distcache.tofino.driver import Entry
from distcache.tofino.soft import Fabric, Impairment, Shaper
from distcache.tofino.soft.errors import BadArgumentError
from support.labs import eventually
from support.soft_p4 import CROSSOVER, udp_frame

pytestmark = pytest.mark.switch

LOOPBACK = ("127.0.0.1", 0)
GATEWAY = ("192.0.2.254", 7000)

# Turns each datagram around, and writes the source address that it had over the start of its payload.
ECHO = {
    "fields": "bit<112> ethernet; bit<96> ip; bit<32> src; bit<32> dst;"
    "bit<32> ports; bit<32> udp; bit<32> first;",
    "locals": "action put(bit<32> value) { hdr.h.first = value; }"
    "table t { key = { hdr.h.first: exact; } actions = { put; } size = 4096; }",
    "apply": """
        if (t.apply().miss) { hdr.h.first = hdr.h.src; }
        bit<32> src = hdr.h.src; hdr.h.src = hdr.h.dst; hdr.h.dst = src;
        hdr.h.ports = hdr.h.ports[15:0] ++ hdr.h.ports[31:16];
    """,
}


@pytest.fixture
def fabric(compile_p4):
    with Fabric() as fabric:
        yield fabric


@pytest.fixture
def host():
    with contextlib.ExitStack() as stack:

        def make():
            sock = stack.enter_context(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
            sock.bind(LOOPBACK)
            sock.settimeout(10)
            return sock

        yield make


@pytest.fixture
def echo(fabric, compile_p4):
    fabric.start()
    switch = fabric.add_switch("echo", compile_p4(**ECHO))
    switch.enable_port(0)
    return switch, switch.attach_udp(0, LOOPBACK, "192.0.2.1", GATEWAY)


def test_an_alias_is_the_address_of_its_socket_alone(echo, host):
    (switch, address), aliased, other = echo, host(), host()
    switch.add_udp_alias(0, "192.0.2.7", aliased.getsockname())
    for sock, source in ((aliased, "192.0.2.7"), (other, "192.0.2.1")):
        sock.sendto(b"....", address)
        assert sock.recv(100) == socket.inet_aton(source)
    with pytest.raises(BadArgumentError, match="port 1 has no UDP host"):
        switch.add_udp_alias(1, "192.0.2.8", other.getsockname())


def test_once_a_socket_is_admitted_no_other_is_heard(echo, host):
    (switch, address), stranger, admitted = echo, host(), [host(), host()]
    stranger.sendto(b"....before", address)
    assert stranger.recv(100).endswith(b"before")
    for sock in admitted:
        switch.admit_udp(0, sock.getsockname())
    stranger.sendto(b"....after", address)
    for sock in admitted:
        sock.sendto(b"....after", address)
        assert sock.recv(100).endswith(b"after")
    assert switch.port_counters(0).rx_frames == 3
    with pytest.raises(BadArgumentError, match="port 1 has no UDP host"):
        switch.admit_udp(1, stranger.getsockname())


def test_each_socket_gets_its_own_replies(echo, host):
    _, address = echo
    hosts = [host() for _ in range(3)]
    for round_ in range(40):
        for number, sock in enumerate(hosts):
            sock.sendto(b"....%d %d" % (number, round_), address)
    for number, sock in enumerate(hosts):
        expected = [
            (socket.inet_aton("192.0.2.1") + b"%d %d" % (number, round_), address) for round_ in range(40)
        ]
        assert [sock.recvfrom(100) for _ in range(40)] == expected


@pytest.mark.parametrize("way", ["tx", "rx"])
def test_the_packet_thread_loses_and_delays_datagrams(echo, host, way):
    (switch, address), sock = echo, host()
    switch.impair(0, Impairment(**{f"{way}_loss_ppm": 1_000_000}))
    sock.sendto(b"....lost", address)
    eventually(lambda: getattr(switch.port_counters(0), f"{way}_dropped") == 1)
    switch.impair(0, Impairment(**{f"{way}_delay_us": 30_000}))
    start = time.monotonic()
    for number in range(3):
        sock.sendto(b"....%d" % number, address)
    assert [sock.recv(100)[4:] for _ in range(3)] == [b"0", b"1", b"2"]
    assert time.monotonic() - start >= 0.03


def test_oversized_datagrams_are_dropped_and_counted(echo, host):
    (switch, address), sock = echo, host()
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 1 << 17)
    for size in (10_199, 60_000, 10_198):
        sock.sendto(bytes(size), address)
    assert len(sock.recv(65_536)) == 10_198
    assert switch.port_counters(0).rx_dropped == 2


def test_a_datagram_enters_as_a_well_formed_frame(fabric, compile_p4, host):
    """The program copies the headers that it got into the payload."""
    program = compile_p4(
        fields="bit<128> x; bit<128> y; bit<80> z; bit<128> x2; bit<128> y2; bit<80> z2;",
        apply="hdr.h.x2 = hdr.h.x; hdr.h.y2 = hdr.h.y; hdr.h.z2 = hdr.h.z;",
    )
    switch, sock, peer = fabric.add_switch("s", program), host(), host()
    address = switch.attach_udp(0, LOOPBACK, "192.0.2.1", GATEWAY, peer=peer.getsockname())
    switch.enable_port(0)
    fabric.start()
    sock.sendto(bytes(42), address)
    assert peer.recv(100) == udp_frame(("192.0.2.1", sock.getsockname()[1]), GATEWAY, bytes(42))[:42]


def test_only_what_a_host_would_accept_leaves(fabric, compile_p4, host):
    switch, peer = fabric.add_switch("s", compile_p4(**CROSSOVER)), host()
    switch.attach_udp(1, LOOPBACK, "192.0.2.1", GATEWAY, peer=peer.getsockname())
    switch.attach_udp(3, LOOPBACK, "192.0.2.3", GATEWAY)
    for port in range(4):
        switch.enable_port(port)
    good = udp_frame(GATEWAY, ("192.0.2.1", 9), b"hello")
    summed = udp_frame(GATEWAY, ("192.0.2.1", 9), b"world", summed=True)

    def changed(frame, at, value):
        return frame[:at] + bytes([value]) + frame[at + 1 :]

    bad = [changed(good, 12, 0x86), changed(good, 22, 1), changed(good, 39, 14), changed(good, 39, 7)]
    bad += [good[:-1], good[:20], changed(summed, 44, 0)]
    switch.inject_many(0, [*bad, good + b"padding", summed])
    assert [peer.recv(100), peer.recv(100)] == [b"hello", b"world"]
    assert switch.port_counters(1).tx_dropped == len(bad)
    switch.inject(2, good)
    assert switch.port_counters(3).tx_dropped == 1, "no one has sent from port 9"


def test_a_port_in_use_is_named(echo):
    switch, address = echo
    with pytest.raises(SetupError, match=f"127.0.0.1:{address[1]} is in use"):
        switch.attach_udp(1, address, "192.0.2.2", GATEWAY)


def test_the_thread_drains_a_shaped_queue_by_itself(echo, host):
    (switch, address), sock = echo, host()
    switch.shape_queue(0, 0, Shaper(0))
    for number in range(5):
        sock.sendto(b"....%d" % number, address)
    deadline = time.monotonic() + 10
    while switch.queue_counters(0, 0).depth < 5:
        assert time.monotonic() < deadline
    switch.shape_queue(0, 0, Shaper(200))
    assert [sock.recv(100)[4:] for _ in range(5)] == [b"0", b"1", b"2", b"3", b"4"]


def test_tables_can_change_while_packets_flow(echo, host):
    (switch, address), sock = echo, host()
    table = switch.table("pipe.In.t")
    table.add(Entry({"hdr.h.first": 0}, {"value": 0x6B657074}, "In.put"))

    def churn():
        for _ in range(3):
            for key in range(1, 2000):
                table.add(Entry({"hdr.h.first": key}, {"value": key}, "In.put"))
            for key in range(1, 2000):
                table.delete({"hdr.h.first": key})

    thread = threading.Thread(target=churn)
    thread.start()
    replies = set()
    while not replies or thread.is_alive():
        for _ in range(20):
            sock.sendto(bytes(4), address)
        replies |= {sock.recv(100) for _ in range(20)}
    thread.join()
    assert (replies, len(table)) == ({b"kept"}, 1)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_an_idle_thread_never_wakes_and_closing_leaves_nothing(compile_p4):
    program, tasks = compile_p4(), Path("/proc/self/task")
    before = {task.name for task in tasks.iterdir()}
    with Fabric() as fabric:
        address = fabric.add_switch("s", program).attach_udp(0, LOOPBACK, "192.0.2.1", GATEWAY)
        fabric.start()
        (thread,) = [task for task in tasks.iterdir() if task.name not in before]

        def activity():
            lines = (thread / "status").read_text().splitlines()
            return [line for line in lines if line.startswith("State") or "ctxt_switches" in line]

        deadline = time.monotonic() + 10
        while True:
            first = activity()
            time.sleep(0.3)
            if activity() == first and "sleeping" in first[0]:
                break
            assert time.monotonic() < deadline
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        sock.bind(address)
