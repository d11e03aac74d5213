"""A relay on loopback between one proxy and a lab, where a test sees and changes what passes."""

import select
import socket
import threading
from collections import Counter
from contextlib import contextmanager

from distcache.core.address import Address
from distcache.core.protocol import wire


class Path:
    """Replace `on_request` or `on_reply` to lose or answer datagrams. Each returns whether one passes."""

    def __init__(self, near, far):
        self.service = f"127.0.0.1:{near.getsockname()[1]}"
        self.ops = Counter()
        self.on_request = self.on_reply = lambda packet: True
        self._near, self._far = near, far
        # The proxy's socket that has sent each client number.
        self._senders = {}

    def answer(self, request, status, value=b""):
        self._near.sendto(wire.reply(request, status, value), self._senders[request.client])

    def carry(self, stop):
        while not stop.is_set():
            ready = select.select([self._near, self._far], [], [], 0.05)[0]
            if self._near in ready:
                datagram, sender = self._near.recvfrom(wire.MTU)
                self.ops[(request := wire.decode(datagram)).op] += 1
                self._senders[request.client] = sender
                if self.on_request(request):
                    self._far.send(datagram)
            if self._far in ready and self.on_reply(reply := wire.decode(data := self._far.recv(wire.MTU))):
                self._near.sendto(data, self._senders[reply.client])


@contextmanager
def path_to(service):
    with socket.socket(type=socket.SOCK_DGRAM) as near, socket.socket(type=socket.SOCK_DGRAM) as far:
        near.bind(("127.0.0.1", 0))
        far.connect(Address.parse(service))
        path, stop = Path(near, far), threading.Event()
        (thread := threading.Thread(target=path.carry, args=(stop,))).start()
        try:
            yield path
        finally:
            stop.set()
            thread.join()
