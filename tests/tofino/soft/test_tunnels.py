"""Tunnel ports, on real sockets: what they carry, and when they have a link."""

import contextlib
import os
import socket
import threading

import pytest
from nacl import bindings

from distcache.core.errors import SetupError
from distcache.tofino.soft import Fabric, Impairment, Peer
from distcache.tofino.soft.errors import BadArgumentError
from support.labs import eventually
from support.soft_p4 import CROSSOVER, udp_frame
from support.tunnels import (
    ECHO,
    IS_HOST,
    KEEPALIVE,
    KEY,
    LISTED,
    LOOPBACK,
    OPEN_PORT,
    OTHER_KEY,
    PACKET,
    PAYLOAD,
    PORT,
    SWITCH,
    UNLISTED,
    USES_AES,
    FarEnd,
    add_switch,
    configure,
    dropped,
    header,
)

pytestmark = [pytest.mark.switch]


def frame(target, data, source=0):
    return target.to_bytes(6, "big") + source.to_bytes(6, "big") + b"\x08\x00" + data


@pytest.mark.parametrize("flags", [0, USES_AES])
def test_packets_of_every_length_cross_in_datagrams_that_fit_1400_bytes(echo, far_end, flags):
    caller = far_end(flags=flags)
    _, confirm = caller.call()
    has_aes = bindings.crypto_aead.lib.crypto_aead_aes256gcm_is_available()
    assert confirm[19] == (flags if has_aes else 0)
    lengths = [0, 1, 1335, 1336, 1337, 2672, 2673, 9000, 10_226]
    assert all(caller.echoes(os.urandom(length)) for length in lengths)
    counted = echo.port_counters(PORT)
    assert (counted.rx_frames, counted.tx_frames, dropped(echo.tunnels)) == (len(lengths), len(lengths), {})


def test_each_datagram_of_a_coalesced_message_is_checked_by_itself(echo, far_end):
    caller = far_end()
    caller.call()
    # They fill more than one batch, and the last is shorter.
    packets = [*(os.urandom(16) for _ in range(50)), b"last"]
    sealed = list(map(caller.session.seal, packets))
    forged = sealed[0][:-1] + bytes([sealed[0][-1] ^ 1])
    caller.send_as_one(b"".join([forged, sealed[0], *sealed]), len(forged))
    assert sorted(caller.receive() for _ in packets) == sorted(packets)
    eventually(lambda: dropped(echo.tunnels) == {"unauthenticated": 1, "replayed": 1})


def test_callers_that_are_not_listed_share_the_open_port(echo, far_end):
    callers = [far_end(identity=UNLISTED + number) for number in range(3)]
    for caller in callers:
        caller.call()
    assert all(caller.echoes(b"%d" % caller.identity) for caller in callers)
    assert echo.port_counters(OPEN_PORT).tx_frames == 3

    echo.tunnels.set_peer(UNLISTED, Peer(PORT))
    assert callers[0].echoes() and echo.port_counters(PORT).tx_frames == 1


def test_a_frame_leaves_only_for_a_peer_of_its_port(fabric, compile_p4):
    switch = add_switch(fabric, compile_p4(**CROSSOVER))
    switch.enable_port(PORT + 1)
    address = switch.tunnels.address
    with FarEnd(address) as listed, FarEnd(address, UNLISTED) as unlisted:
        listed.call()
        unlisted.call()
        not_ipv4 = frame(LISTED, b"")[:12] + b"\x08\x06arp"
        frames = [frame(UNLISTED, b"a"), frame(SWITCH + 99, b"b"), not_ipv4, frame(LISTED, b"c")]
        switch.inject_many(PORT + 1, frames)
        assert (listed.receive(), switch.port_counters(PORT).tx_dropped) == (b"c", 3)


def test_a_host_exchanges_bare_payloads(fabric, echo, far_end):
    echo.tunnels.set_peer(LISTED, Peer(PORT, host_address=0x0A000002, gateway=0x0A000001, service_port=7))
    host, capture = far_end(flags=IS_HOST), fabric.capture(echo, PORT)
    host.call(receiver=0)
    for payload in (b"short", bytes(9000)):
        host.send(*host.session.fragments(payload, PAYLOAD))
        assert host.receive(PAYLOAD) == payload
    assert frame(SWITCH, udp_frame(("10.0.0.2", 7), ("10.0.0.1", 7), b"short")[14:], LISTED) in capture.take()


def test_an_unprotected_peer_is_taken_only_from_its_own_endpoint(echo, far_end):
    appliance, other = far_end(), far_end()
    echo.tunnels.set_peer(LISTED, Peer(PORT, LOOPBACK, appliance.address[1], unprotected=True))
    assert echo.port_up(PORT)
    other.send(header(PACKET, LISTED, 0) + b"elsewhere")
    appliance.send(header(PACKET, UNLISTED, 0) + b"another id", header(PACKET, LISTED, 0, 0, 2) + b"fragment")
    appliance.send(header(PACKET, LISTED, 0) + bytes(1400), header(PACKET, LISTED, 0) + b"packet")
    assert appliance.take(PACKET) == header(PACKET, SWITCH, 0) + b"packet"
    assert dropped(echo.tunnels) == {"unauthenticated": 2, "malformed": 1}
    assert (echo.port_counters(PORT).tx_dropped, appliance.waiting()) == (1, [])


def test_fragments_are_joined_in_any_order_and_a_packet_that_lacks_one_is_given_up(echo, far_end):
    (caller := far_end()).call()
    first, second = os.urandom(4000), os.urandom(3000)
    one, other, lacking = (caller.session.fragments(data) for data in (first, second, bytes(3000)))
    caller.send(one[2], other[1], lacking[0], one[0], other[2], one[0], other[0], lacking[2], one[1])
    assert (caller.receive(), caller.receive()) == (second, first)
    eventually(lambda: dropped(echo.tunnels) == {"replayed": 1, "incomplete": 1})


def test_reassembly_is_bounded(echo, far_end):
    (caller := far_end()).call()
    oldest = caller.session.fragments(bytes(2000))
    caller.send(oldest[0])
    for _ in range(8):
        caller.send(*(caller.session.fragments(bytes(2000))[1] for _ in range(32)))
        assert caller.echoes()
    caller.send(oldest[1])
    assert caller.echoes(os.urandom(9000)) and dropped(echo.tunnels)["incomplete"]


@pytest.mark.parametrize(
    ("index", "count", "length"), [(0, 1, 9), (2, 2, 9), (0, 9, 1336), (0, 2, 9), (1, 2, 0), (7, 8, 1336)]
)
def test_an_impossible_fragment_is_malformed(echo, far_end, index, count, length):
    (caller := far_end()).call()
    caller.send(caller.session.seal(bytes(length), PACKET, index, count))
    assert caller.echoes() and dropped(echo.tunnels) == {"malformed": 1}


def test_a_link_follows_the_keepalives(echo, far_end):
    assert (echo.port_up(PORT), echo.port_up(OPEN_PORT)) == (False, True)
    (caller := far_end()).call()
    assert echo.port_up(PORT)
    eventually(lambda: not echo.port_up(PORT))
    assert [datagram[1] for datagram in caller.waiting()].count(KEEPALIVE) >= 5
    assert caller.echoes() and echo.port_up(PORT)


def test_an_impairment_works_as_on_any_port(echo, far_end):
    (caller := far_end()).call()
    echo.impair(PORT, Impairment(rx_loss_ppm=1_000_000))
    caller.send(caller.session.seal(b"lost"))
    eventually(lambda: echo.port_counters(PORT).rx_dropped)
    echo.impair(PORT, Impairment(rx_delay_us=1000, tx_delay_us=1000))
    assert caller.echoes()


class Pair:
    """A switch that echoes, and one that calls it. Frames enter and leave the second by its port 1."""

    def __init__(self, fabric, echo, program, both_call):
        self.echo, self.near = echo, add_switch(fabric, program, LISTED)
        self._fabric, self._both_call = fabric, both_call
        self.list_peers()

    def list_peers(self):
        self.near.enable_port(1)
        self.near.tunnels.set_peer(SWITCH, Peer(PORT, LOOPBACK, self.echo.tunnels.address[1]))
        if self._both_call:
            self.echo.tunnels.set_peer(LISTED, Peer(PORT, LOOPBACK, self.near.tunnels.address[1]))

    def echoes(self):
        before = self.near.port_counters(PORT).rx_frames
        self.near.inject(1, frame(SWITCH, bytes(3000)))
        return self.near.port_counters(PORT).rx_frames > before or self._settles(before)

    def _settles(self, before):
        with contextlib.suppress(AssertionError):
            return eventually(lambda: self.near.port_counters(PORT).rx_frames > before, 0.05)
        return False

    def links(self):
        return self.near.port_up(PORT), self.echo.port_up(PORT)


@pytest.mark.parametrize("both_call", [False, True])
def test_two_switches_meet_again_after_either_restarts(fabric, echo, compile_p4, both_call):
    pair = Pair(fabric, echo, compile_p4(**CROSSOVER), both_call)
    eventually(pair.echoes)
    for switch, identity in ((echo, SWITCH), (pair.near, LISTED)):
        switch.restart()
        assert (switch.tunnels.listed(), switch.tunnels.identity) == ([], 0)
        configure(switch, identity)
        pair.list_peers()
        eventually(pair.echoes)
    assert not any(switch.tunnels.drops()["unauthenticated"] for switch in (echo, pair.near))


def test_both_ends_see_a_pulled_cable(fabric, echo, compile_p4):
    pair = Pair(fabric, echo, compile_p4(**CROSSOVER), both_call=False)
    eventually(lambda: pair.links() == (True, True))
    echo.set_link(PORT, False)
    eventually(lambda: pair.links() == (False, False))
    echo.set_link(PORT, True)
    eventually(pair.echoes)


def test_the_key_changes_under_a_live_tunnel(fabric, echo, compile_p4):
    pair = Pair(fabric, echo, compile_p4(**CROSSOVER), both_call=False)
    eventually(pair.echoes)
    for keys in (KEY + OTHER_KEY, OTHER_KEY + KEY, OTHER_KEY):
        for switch in (echo, pair.near):
            switch.tunnels.set_keys(keys)
            eventually(pair.echoes)
    assert not any(switch.tunnels.drops()["unauthenticated"] for switch in (echo, pair.near))
    echo.tunnels.set_keys(KEY)
    assert not echo.tunnels.is_up(LISTED)
    eventually(lambda: echo.tunnels.drops()["unauthenticated"])


def test_threads_deliver_each_packet_once_while_the_settings_change(fabric, compile_p4):
    switch, stop = add_switch(fabric, compile_p4(**ECHO), threads=4), threading.Event()

    def churn():
        while not stop.wait(0.001):
            switch.tunnels.set_peer(UNLISTED, Peer(8))
            switch.tunnels.set_keys(KEY + OTHER_KEY)
            switch.tunnels.remove_peer(UNLISTED)

    with FarEnd(switch.tunnels.address) as caller, contextlib.ExitStack() as stack:
        caller.call()
        (thread := threading.Thread(target=churn)).start()
        stack.callback(thread.join)
        stack.callback(stop.set)
        counters = []
        for _ in range(20):
            packets = {os.urandom(16) for _ in range(100)}
            sealed = list(map(caller.session.seal, packets))
            caller.send(*sealed, *sealed)
            echoed = [caller.take(PACKET) for _ in packets]
            assert set(map(caller.session.open, echoed)) == packets
            counters += [datagram[12:20] for datagram in echoed]
    assert len(set(counters)) == 2000
    eventually(lambda: dropped(switch.tunnels) == {"replayed": 2000})


def test_a_closed_endpoint_gives_its_address_to_another_switch(fabric, echo, far_end):
    (caller := far_end()).call()
    echo.tunnels.close()
    add_switch(fabric, echo.program, bind=echo.tunnels.address)
    caller.call()
    assert caller.echoes() and echo.port_counters(PORT).rx_frames == 0
    with pytest.raises(BadArgumentError, match="are closed"):
        configure(echo)


def test_bad_arguments_are_refused(fabric, echo):
    fresh = fabric.add_switch("fresh", echo.program)
    fabric.link(echo, 8, fresh, 8)
    local = ("127.0.0.1", 0)
    for reason, call in {
        "open already": lambda: echo.open_tunnels(local, KEY),
        "not 31 bytes": lambda: fresh.open_tunnels(local, KEY[1:]),
        "threads, not 0": lambda: fresh.open_tunnels(local, KEY, 0),
        "without a tunnel endpoint": lambda: fresh.tunnels,
        "is a tunnel port": lambda: fabric.link(echo, PORT, fresh, PORT),
        "already attached": lambda: echo.tunnels.set_peer(UNLISTED, Peer(8)),
        "no dev_port 100": lambda: echo.tunnels.configure(SWITCH, 100),
        "cannot be 0": lambda: echo.tunnels.set_peer(0, Peer(PORT)),
        "or neither": lambda: echo.tunnels.set_peer(LISTED, Peer(PORT, LOOPBACK)),
        "needs an address": lambda: echo.tunnels.set_peer(LISTED, Peer(PORT, unprotected=True)),
        "needs a gateway": lambda: echo.tunnels.set_peer(LISTED, Peer(PORT, host_address=1)),
    }.items():
        with pytest.raises(BadArgumentError, match=reason):
            call()
    with socket.socket(type=socket.SOCK_DGRAM) as taken, pytest.raises(SetupError, match="in use"):
        taken.bind(local)
        fresh.open_tunnels(taken.getsockname(), KEY)
    with Fabric(virtual_time=True) as virtual, pytest.raises(BadArgumentError, match="virtual time"):
        virtual.add_switch("s", echo.program).open_tunnels(local, KEY)
