"""Starts the read threads, lends them connections, and takes those back."""

from __future__ import annotations

import asyncio
import os
import socket
from collections import Counter
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from distcache.clients.dispatcher import Dispatcher
from distcache.clients.exchange import random_client
from distcache.clients.socket_pool import open_socket
from distcache.core.address import Address
from distcache.core.errors import SetupError
from distcache.core.native import sodium
from distcache.core.native.library import Library
from distcache.core.protocol import wire
from distcache.core.protocol.keys import BUCKETS, tagged_digest_of
from distcache.core.protocol.wire import Copy
from distcache.core.runtime import datagrams

_LIBRARY = Library(
    "the read threads",
    "proxy/reads",
    Path(__file__).with_name("api.h"),
    [Path(wire.__file__).with_suffix(".h")],
)


class Return(NamedTuple):
    """What a thread has done with a connection, and what it leaves to do."""

    served: int = 0
    # Replies that the socket did not take, and the commands that follow them.
    unsent: bytes = b""
    commands: bytes = b""
    # Since when those commands have waited in vain, if they have.
    unanswered_since: float | None = None
    # Whether some of that is lost, so that the connection has to be closed.
    is_broken: bool = False


class Borrowed(Protocol):
    """What the threads need from a connection. It must keep its socket open until it is taken back."""

    def take_back(self, returned: Return) -> None: ...


@dataclass
class _Thread:
    handle: Any
    address: Address
    # Each `struct loan` with its connection, by descriptor.
    loans: dict[int, tuple[Any, Borrowed]] = field(default_factory=dict)


class ReadThreads:
    """The threads of one proxy. It raises SetupError if the C cannot be built, or a thread cannot start."""

    def __init__(self, count: int, service: Address, resend_after: float, dispatcher: Dispatcher) -> None:
        self._ffi, self._c = ffi, c = _LIBRARY.load()
        self._dispatcher = dispatcher
        self._cluster: Any = ffi.new("struct cluster_view *")
        self._down: list[tuple[str, int]] = []
        self._threads: list[_Thread] = []
        with ExitStack() as stack:
            self._returns = os.eventfd(0, os.EFD_CLOEXEC | os.EFD_NONBLOCK)
            stack.callback(os.close, self._returns)
            for _ in range(count):
                udp = stack.enter_context(open_socket(service))
                settings = {
                    "blake2b": sodium.function(ffi, "crypto_generichash_blake2b_salt_personal"),
                    "cluster": self._cluster,
                    "first_client": random_client(),
                    "resend_after": resend_after,
                    "udp": udp.fileno(),
                    "returns": self._returns,
                    "batching": datagrams.is_batching(),
                }
                if not (handle := c.thread_start(ffi.new("struct settings *", settings))):
                    raise SetupError(f"cannot start a read thread: {os.strerror(ffi.errno)}")
                stack.callback(c.thread_stop, handle)
                self._threads.append(_Thread(handle, Address(*udp.getsockname())))
            loop = asyncio.get_running_loop()
            loop.add_reader(self._returns, self._take_returns)
            stack.callback(loop.remove_reader, self._returns)
            self._exit = stack.pop_all()

    def close(self) -> None:
        """End the threads, and with them the connections that they have."""
        self._exit.close()
        threads, self._threads = self._threads, []
        for _, connection in (loan for thread in threads for loan in thread.loans.values()):
            connection.take_back(Return(is_broken=True))

    @property
    def addresses(self) -> list[Address]:
        """The addresses that their requests come from."""
        return [thread.address for thread in self._threads]

    def lend(self, connection: Borrowed, stream: socket.socket, protocol: int, prefix: bytes) -> bool:
        """Have the thread with the fewest connections serve this idle one. Return False if none can."""
        if not self._threads:
            return False
        self._publish_cluster()
        thread = min(self._threads, key=lambda each: len(each.loans))
        fields = {"fd": stream.fileno(), "is_resp3": protocol == 3, "prefix_length": len(prefix)}
        loan = self._ffi.new("struct loan *", {**fields, "prefix": prefix})
        if self._c.thread_lend(thread.handle, loan):
            return False
        thread.loans[stream.fileno()] = loan, connection
        return True

    def tally(self) -> Counter[int | str]:
        """Return what they have counted, under the keys that the dispatcher and the coalescer use."""
        total = Counter[int | str]()
        for counters in map(self._c.thread_counters, (thread.handle for thread in self._threads)):
            total.update({copy: counters.by_copy[copy] for copy in Copy})
            total.update({name: getattr(counters, name) for name in ("reads", "shared_reads", "resends")})
            total["thread_reads"] += counters.reads
        return total

    @property
    def last_answer(self) -> float:
        """The Unix time at which one of them last answered a read."""
        return max((self._c.thread_counters(each.handle).last_answer for each in self._threads), default=0.0)

    def _publish_cluster(self) -> None:
        """Tell the threads how keys are hashed, and which servers are down.

        A thread that has an outdated view gets no answer, or a refusal, and gives the connection back. So it
        is enough to do this whenever a connection changes hands.
        """
        detector = self._dispatcher.detector
        self._cluster.hash_tags = detector.hashing.digest_of is tagged_digest_of
        down = [(server.name, server.fingerprint) for server in detector.down]
        if down != self._down:
            self._down, buckets = down, {bucket for server in detector.down for bucket in server.buckets}
            self._cluster.is_down = [bucket in buckets for bucket in range(BUCKETS)]

    def _take_returns(self) -> None:
        os.eventfd_read(self._returns)
        self._publish_cluster()
        for thread in self._threads:
            next_loan = self._c.thread_take_returns(thread.handle)
            while next_loan:
                loan, connection = thread.loans.pop(next_loan.fd)
                next_loan = loan.next
                # Each in a callback of its own, so that one connection's failure strands no other.
                asyncio.get_running_loop().call_soon(connection.take_back, self._read_return(loan))
                self._c.thread_release(thread.handle, loan)

    def _read_return(self, loan: Any) -> Return:
        if loan.outcome == self._c.BROKEN:
            return Return(is_broken=True)
        rest = self._ffi.buffer(loan.rest, loan.unsent_length + loan.input_length)
        unsent, commands = rest[: loan.unsent_length], rest[loan.unsent_length :]
        if loan.overdue_key_at >= 0:
            key = commands[loan.overdue_key_at :][: loan.overdue_key_length]
            self._dispatcher.suspect(self._ffi.buffer(loan.prefix, loan.prefix_length)[:] + key)
        since = loan.began if loan.outcome == self._c.UNANSWERED else None
        return Return(loan.served, unsent, commands, since)
