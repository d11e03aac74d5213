"""Machines with one interface each, around a plain router whose UDP is slow and lossy."""

import fcntl
import os
import random
import select
import socket
import struct
import subprocess
import threading
import time
from collections import deque
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

from distcache.core.runtime import netns
from support.machines import Machines, fill_the_wheel_cache, ip
from support.programs import require

DELAY_SECONDS = 0.001
LOSS = 0.01
_TUNSETIFF, _IFF_TUN, _IFF_NO_PI = 0x400454CA, 0x1, 0x1000


class Datagram(NamedTuple):
    source: str
    destination: tuple[str, int]
    payload: bytes


class Wire:
    """Delays and loses the packets that the router sends to a TUN interface, since netem may be missing."""

    def __init__(self, namespace, stack):
        self.passed = self.lost = self.fragments = 0
        # The latest datagrams that have passed.
        self.seen = deque(maxlen=2000)
        with netns.entered(namespace):
            self._tun = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
            stack.callback(os.close, self._tun)
            fcntl.ioctl(self._tun, _TUNSETIFF, struct.pack("16sH", b"wire", _IFF_TUN | _IFF_NO_PI))
        ip(namespace, "link set wire mtu 1500 txqueuelen 5000 up", "route add default dev wire table 1")
        self._stop = threading.Event()
        (thread := threading.Thread(target=self._carry)).start()
        stack.callback(thread.join)
        stack.callback(self._stop.set)

    def _carry(self):
        chance, waiting = random.Random(1), deque()
        while not self._stop.is_set():
            timeout = max(0.0, waiting[0][0] - time.monotonic()) if waiting else 0.1
            if select.select([self._tun], [], [], timeout)[0]:
                packet = os.read(self._tun, 1500)
                if chance.random() < LOSS:
                    self.lost += 1
                elif packet[0] == 0x45:
                    waiting.append((time.monotonic() + DELAY_SECONDS, packet))
            while waiting and waiting[0][0] <= time.monotonic():
                self._pass(waiting.popleft()[1])

    def _pass(self, packet):
        os.write(self._tun, packet)
        self.passed += 1
        fragment, source, destination, port = struct.unpack_from("!6xH4x4s4s2xH", packet)
        if fragment & 0x3FFF:
            self.fragments += 1
        else:
            self.seen.append(
                Datagram(socket.inet_ntoa(source), (socket.inet_ntoa(destination), port), packet[28:])
            )


class RoutedMachines(Machines):
    """Each machine has a subnet of its own, with an MTU of 1,500. The operator's namespace routes."""

    def add_host(self, name):
        """Add a host that runs nothing."""
        self._join(name)

    def _lay_out_network(self):
        # A packet that returns from the wire has not come in where its source lies.
        script = "cd /proc/sys/net/ipv4; echo 1 >ip_forward; echo 0 | tee conf/*/rp_filter >/dev/null"
        subprocess.run(self.on_operator("sh", "-ec", script), check=True)
        self.wire = Wire(self.operator, self._stack)

    def _connect(self, name, namespace, number):
        subnet = f"10.214.{number}"
        ip(
            self.operator,
            f"link add {name} mtu 1500 up type veth peer name mgmt mtu 1500 netns {namespace}",
            f"address add {subnet}.254/24 dev {name}",
            f"rule add iif {name} ipproto udp lookup 1",
        )
        ip(
            namespace,
            f"address add {subnet}.1/24 dev mgmt",
            "link set mgmt up",
            f"route add default via {subnet}.254",
        )
        return f"{subnet}.1"


@contextmanager
def routed(folder, inits):
    """Yield a machine for each name of `inits`, with that init. They are 10.214.1.1, 10.214.2.1 and so on."""
    require("root", "ip", "unshare", "ssh", "sshd", "sudo", "ps", "systemd-analyze", "redis-server")
    fill_the_wheel_cache()
    with ExitStack() as stack:
        made = RoutedMachines(folder, stack)
        for name, init in inits.items():
            made.add(name, init)
        yield made
