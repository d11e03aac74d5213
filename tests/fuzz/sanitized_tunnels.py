"""A child of test_sanitizers.py: both kinds of tunnel endpoint get mutated datagrams. Prints their drops.

Half are mutated before they are signed or sealed, as a faulty peer with the key would send them.
"""

import json
import select
import socket
import sys
from pathlib import Path

from distcache.core.tunnel.host import HostTunnel
from distcache.tofino.soft import Fabric, Peer, compile_program
from support import tunnels
from support.fuzzing import cases, mutate
from support.labs import eventually
from support.soft_p4 import write_program
from support.tunnels import FRAGMENT_BYTES, IS_HOST, KEY, LISTED, PACKET, PAYLOAD, SWITCH, UNLISTED, FarEnd


def hostile(rng, far, handshakes):
    """Return one datagram for the endpoint with which `far` has a session."""
    match rng.randrange(6):
        case 0:
            return mutate(rng, rng.choice(handshakes))
        case 1:
            return tunnels.signed(mutate(rng, rng.choice(handshakes)[:-16]))
        case 2:
            return mutate(rng, far.session.seal(rng.randbytes(rng.randrange(FRAGMENT_BYTES))))
        case 3:
            return mutate(rng, tunnels.header(PACKET, far.identity, 0) + bytes(40))
    far.session.counter = max(0, far.session.counter + rng.choice((0, 0, 0, -1, -3, 70, 20_000)))
    length = rng.choice((0, 1, 888, 889, FRAGMENT_BYTES, FRAGMENT_BYTES, FRAGMENT_BYTES + 1))
    index, count = (rng.choice((0, 0, 1, 2, 7, 8, 9, 32, 255)) for _ in range(2))
    return far.session.seal(bytes(length), rng.choice((PACKET, PACKET, PAYLOAD, 3)), index, count)


def burst(rng, far, handshakes, kind):
    packet = far.session.fragments(bytes(rng.randrange(10_241)), kind)
    datagrams = [*packet, *(hostile(rng, far, handshakes) for _ in range(20))]
    rng.shuffle(datagrams)
    far.send(*(datagram[:60_000] for datagram in datagrams))
    length = rng.choice((1, 11, 12, 36, len(packet[0]), rng.randrange(1, 2000)))
    far.send_as_one(b"".join(datagrams)[: min(60_000, rng.randrange(1, 64 * length))], length)


def at_a_switch(folder):
    with Fabric() as fabric:
        switch = tunnels.add_switch(fabric, compile_program(write_program(folder, **tunnels.ECHO)), threads=3)
        host = Peer(tunnels.PORT, host_address=1, gateway=2, service_port=3)
        for rng in cases(150):
            is_host = rng.randrange(2)
            identity, flags = LISTED if is_host else UNLISTED + rng.randrange(4), is_host | rng.choice((0, 2))
            switch.tunnels.set_peer(LISTED, host)
            with FarEnd(switch.tunnels.address, identity, flags=flags) as far:
                burst(rng, far, far.call(), PAYLOAD if flags & IS_HOST else PACKET)
            if rng.randrange(4) == 0:
                switch.tunnels.remove_peer(LISTED)
        with FarEnd(switch.tunnels.address, UNLISTED + 4) as far:
            far.call()
            assert far.echoes(bytes(9000))
        return switch.tunnels.drops()


def at_a_host():
    with socket.socket(type=socket.SOCK_DGRAM) as udp, FarEnd(None, SWITCH) as node:
        udp.bind(("127.0.0.1", 0))
        host = HostTunnel(udp, LISTED, node.address, KEY)

        def drain():
            while select.select([udp], [], [], 0)[0]:
                host.send(host.receive())
            return host.is_up

        host.tick()
        hello, node.to = node.take(tunnels.HELLO), udp.getsockname()
        node.send(challenge := node.challenge(hello))
        eventually(lambda: drain() or select.select([node.socket], [], [], 0)[0])
        node.session = tunnels.Session(confirm := node.take(tunnels.CONFIRM), KEY, SWITCH, is_caller=False)
        for rng in cases(150):
            burst(rng, node, [hello, challenge, confirm], PAYLOAD)
            drain()
            node.waiting()
        assert host.is_up
        return host.drops()


if __name__ == "__main__":
    print(json.dumps({"switch": at_a_switch(Path(sys.argv[1])), "host": at_a_host()}))
