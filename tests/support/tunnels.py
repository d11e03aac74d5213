"""The far end of a tunnel, written in Python from docs/tunnels.md, and a switch that echoes what it sends."""

import hashlib
import os
import select
import socket
import struct
import sys
import time

from nacl import bindings

from distcache.tofino.soft import Peer

UDP_SEGMENT = 103
KEY, OTHER_KEY = bytes(range(32)), bytes(range(1, 33))
PACKET, PAYLOAD, KEEPALIVE, HELLO, CHALLENGE, CONFIRM = range(1, 7)
IS_HOST, USES_AES = 1, 2
FRAGMENT_BYTES = 1336
LOOPBACK = 0x7F000001
SWITCH, LISTED, UNLISTED = 0x020000000001, 0x020000000002, 0x020000000003
PORT, OPEN_PORT = 0, 4

# The parts of `soft_p4.write_program` for a program that returns each frame to its sender.
ECHO = {
    "fields": "bit<48> target; bit<48> source;",
    "apply": "bit<48> was = hdr.h.target; hdr.h.target = hdr.h.source; hdr.h.source = was;",
}


def add_switch(fabric, program, identity=SWITCH, key=KEY, threads=1, bind=("127.0.0.1", 0)):
    switch = fabric.add_switch(f"s{len(fabric.switches)}", program, pipes=2)
    switch.open_tunnels(bind, key, threads)
    configure(switch, identity)
    fabric.start()
    return switch


def configure(switch, identity=SWITCH):
    """Have the switch take calls from LISTED on PORT, and from all others on OPEN_PORT."""
    for port in (PORT, OPEN_PORT):
        switch.enable_port(port)
    switch.tunnels.configure(identity, OPEN_PORT)
    if identity != LISTED:
        switch.tunnels.set_peer(LISTED, Peer(PORT))


def dropped(tunnels):
    return {reason: count for reason, count in tunnels.drops().items() if count}


def header(kind, sender, label, index=0, count=0):
    return struct.pack("!BBBB6sH", 1, kind, index, count, sender.to_bytes(6, "big"), label)


def signed(body, key=KEY):
    return body + hashlib.blake2b(body, digest_size=16, key=key, person=b"tunnel 1 mac").digest()


class Session:
    def __init__(self, confirm, key, identity, is_caller):
        keys = hashlib.blake2b(confirm[:-16], key=key, person=b"tunnel 1 keys").digest()
        self.send_key, self.receive_key = (keys[:32], keys[32:]) if is_caller else (keys[32:], keys[:32])
        self.label = int.from_bytes(confirm[-16:-14], "big") or 1
        cipher = "aes256gcm" if confirm[19] & USES_AES else "chacha20poly1305_ietf"
        self._encrypt = getattr(bindings, f"crypto_aead_{cipher}_encrypt")
        self._decrypt = getattr(bindings, f"crypto_aead_{cipher}_decrypt")
        self.identity, self.counter = identity, 0

    def seal(self, data, kind=PACKET, index=0, count=0):
        head = header(kind, self.identity, self.label, index, count) + self.counter.to_bytes(8, "big")
        self.counter += 1
        return head + self._encrypt(data, head, bytes(4) + head[12:], self.send_key)

    def fragments(self, data, kind=PACKET):
        parts = [data[at : at + FRAGMENT_BYTES] for at in range(0, len(data), FRAGMENT_BYTES)] or [b""]
        count = len(parts) if len(parts) > 1 else 0
        return [self.seal(part, kind, index, count) for index, part in enumerate(parts)]

    def open(self, datagram):
        return self._decrypt(datagram[20:], datagram[:20], bytes(4) + datagram[12:20], self.receive_key)


class FarEnd:
    """A socket on loopback that speaks the protocol one datagram at a time. It sends no keepalives."""

    def __init__(self, to, identity=LISTED, key=KEY, flags=0):
        self.to, self.identity, self.key, self.flags = to, identity, key, flags
        self.socket = socket.socket(type=socket.SOCK_DGRAM)
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
        self.socket.bind(("127.0.0.1", 0))
        self.address = self.socket.getsockname()
        self.incarnation, self.serial, self.session = os.urandom(16), 0, None

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.close()

    def send(self, *datagrams):
        for datagram in datagrams:
            self.socket.sendto(datagram, self.to)

    def send_as_one(self, joined, length):
        """Have the kernel cut one message into datagrams of this length. A switch gets it in one piece."""
        segments = (socket.IPPROTO_UDP, UDP_SEGMENT, length.to_bytes(2, sys.byteorder))
        self.socket.sendmsg([joined], [segments], 0, self.to)

    def take(self, kind, seconds=30):
        """Return the next datagram of this kind, and skip the others."""
        deadline = time.monotonic() + seconds
        while True:
            assert time.monotonic() < deadline, f"no datagram of kind {kind} came"
            self.socket.settimeout(seconds)
            datagram, self.source = self.socket.recvfrom(65536)
            if datagram[1] == kind:
                return datagram

    def waiting(self):
        found = []
        while select.select([self.socket], [], [], 0)[0]:
            found.append(self.socket.recv(65536))
        return found

    def nonce(self):
        self.serial += 1
        return self.incarnation + self.serial.to_bytes(8, "big")

    def hello(self, receiver=SWITCH):
        fields = receiver.to_bytes(6, "big") + self.flags.to_bytes(2, "big") + self.nonce() + bytes(30)
        return signed(header(HELLO, self.identity, 0xFFFF) + fields, self.key)

    def confirm(self, challenge):
        assert challenge == signed(challenge[:-16], self.key)
        confirm = signed(
            header(CONFIRM, self.identity, 0xFFFF) + challenge[4:10] + challenge[18:-16], self.key
        )
        self.session = Session(confirm, self.key, self.identity, is_caller=True)
        return confirm

    def call(self, receiver=SWITCH):
        """Make a session, and return the HELLO and the CONFIRM."""
        self.send(hello := self.hello(receiver))
        self.send(confirm := self.confirm(self.take(CHALLENGE)))
        while int.from_bytes((keepalive := self.take(KEEPALIVE))[10:12], "big") != self.session.label:
            pass
        assert self.session.open(keepalive) == b""
        return hello, confirm

    def challenge(self, hello):
        fields = hello[4:10] + hello[18:44] + self.nonce() + bytes(6)
        return signed(header(CHALLENGE, self.identity, 0xFFFF) + fields, self.key)

    def answer(self):
        """Take a call, and return the CHALLENGE."""
        hello = self.take(HELLO)
        self.to = self.source
        self.send(challenge := self.challenge(hello))
        self.session = Session(self.take(CONFIRM), self.key, self.identity, is_caller=False)
        self.send(self.session.seal(b"", KEEPALIVE))
        return challenge

    def receive(self, kind=PACKET):
        """Return the next packet, whose fragments must come in order."""
        parts = [self.take(kind)]
        parts += [self.take(kind) for _ in range(1, parts[0][3])]
        assert max(map(len, parts)) <= 1400 - 28
        return b"".join(map(self.session.open, parts))

    def echoes(self, data=b"echo"):
        """Send a packet, and return whether it is the next to come back."""
        self.send(*self.session.fragments(data))
        return self.receive() == data
