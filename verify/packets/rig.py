"""The fixture that every case gets: a switch that an agent has set up, and the cables around it."""

from __future__ import annotations

import itertools
import time
from collections.abc import Callable, Iterator
from typing import SupportsBytes, TypeVar

from distcache.agents import cache, drops
from distcache.agents.agent import Agent
from distcache.agents.cache_manager import slot_generations
from distcache.core.errors import SetupError
from distcache.core.protocol.keys import digest_of, server_bucket, spine_bucket
from distcache.core.protocol.messages import AgentConfig, Server
from distcache.tofino.driver import Driver
from distcache.verify.packets import frames
from distcache.verify.packets.cables import Cables
from distcache.verify.packets.case import FailedError, SkippedError, expect
from distcache.verify.packets.frames import Datagram
from distcache.verify.packets.framework import packet
from distcache.verify.packets.report import Backend
from distcache.verify.packets.wiring import CACHES, SERVER, SPINE, Links, Peer, Wiring

T = TypeVar("T")

_POLL_SECONDS = 0.005
_PROBE_SECONDS = 0.5
# A host's kernel adds to these counts on its own, with neighbour discovery or DHCP.
_NOISY_DROPS = ("unsupported", "no_route")


class Rig:
    """Sends and checks frames. Each wait fails its case after `timeout` seconds."""

    wiring: Wiring
    agent: Agent

    def __init__(
        self,
        driver: Driver,
        cables: Cables,
        links: Links,
        backend: Backend,
        timeout: float,
    ) -> None:
        self.driver = driver
        self.timeout = timeout
        self.slot_generations = slot_generations(0x7FFF_FFF0)
        self._cables = cables
        self.links = links
        self._backend = backend
        self._numbers = itertools.count(1)
        self._wired: Wiring | None = None

    # Between cases

    def wire(self, wiring: Wiring) -> None:
        """Have an agent set the switch up, unless it is so already, and wait for every link."""
        if wiring == self._wired:
            return
        self.wiring, self._wired = wiring, None
        self._empty_cache()
        self.agent = Agent(self.driver, wiring.config(self.links), self.slot_generations, now=0.0)
        for peer in wiring.peers:
            self._await_link(peer)
        self._wired = wiring
        self._drain()

    def tear_down(self) -> None:
        """Empty the cache, and fail the case if the switch has sent a frame that it did not expect."""
        self._empty_cache()
        if strays := self._drain():
            port, frame = strays[0]
            raise FailedError(f"dev_port {port} sent a frame too many: {frames.describe(frame)}")

    def configure(self, config: AgentConfig) -> None:
        """Set the switch up with another configuration, for the rest of this case."""
        self.forget_setup()
        self.agent = Agent(self.driver, config, self.slot_generations, now=0.0)

    def forget_setup(self) -> None:
        """Have a new agent set the switch up before the next case."""
        self._wired = None

    # Keys

    def number(self) -> int:
        return next(self._numbers)

    def key(self, server: Server = SERVER, spine: int = SPINE) -> bytes:
        """Return a key that no case has used, from this server's and this spine's partitions."""
        while True:
            key = b"key-%d" % self.number()
            if self.homes(key) == (server, spine):
                return key

    def homes(self, key: bytes) -> tuple[Server, int]:
        """Return the key's server and its spine."""
        config, digest = self.agent.config, digest_of(key)
        server = config.servers[config.server_buckets[server_bucket(digest)]]
        return server, config.spine_buckets[spine_bucket(digest)]

    # Frames

    def send(self, peer: Peer, frame: SupportsBytes | bytes) -> None:
        self._cables.send(peer.port, bytes(frame))

    def receive(self, what: str) -> tuple[int, bytes]:
        arrival = self._cables.receive(self.timeout)
        if arrival is None:
            raise FailedError(
                f"{what}: no frame came in {self.timeout:g} s; drops: {drops.read(self.driver)}"
            )
        return arrival

    def exchange(self, what: str, peer: Peer, sent: SupportsBytes) -> tuple[int, Datagram]:
        self.send(peer, sent)
        port, frame = self.receive(what)
        return port, Datagram.parse(frame)

    def expect_routed(self, what: str, sender: Peer, sent: SupportsBytes, receiver: Peer) -> None:
        """Check that only the MAC addresses, the TTL and the checksum change. Padding may be added."""
        self.send(sender, sent)
        port, frame = self.receive(what)
        wanted = frames.routed(sent, receiver)
        expect(f"{what}: dev_port", port, receiver.port)
        unpadded = frame[: len(wanted)] if len(frame) <= frames.SHORTEST_FRAME + 4 else frame
        expect(what, unpadded.hex(), wanted.hex())

    def expect_dropped(self, what: str, peer: Peer, frame: SupportsBytes | bytes, reason: str) -> None:
        """Check that the frame is dropped, and is counted under this reason and no other."""
        before = drops.read(self.driver)
        self.send(peer, frame)
        for _ in self._attempts():
            counted = {name: count - before[name] for name, count in drops.read(self.driver).items()}
            if counted[reason]:
                break
            if arrival := self._cables.receive(0):
                raise FailedError(f"{what}: not dropped, but sent to dev_port {arrival[0]}")
        else:
            raise FailedError(f"{what}: not counted as {reason}; new drops: {counted}")
        for name, count in counted.items():
            if name not in _NOISY_DROPS:
                expect(f"{what}: drops counted as {name}", count, int(name == reason))

    def is_dropped(self, peer: Peer, frame: SupportsBytes, reason: str) -> bool:
        """Send a frame, and wait until it is either counted under this reason or sent on."""
        before = drops.read(self.driver)[reason]
        self.send(peer, frame)

        def outcome() -> bool | None:
            return False if self._cables.receive(0) else drops.read(self.driver)[reason] > before or None

        return self.eventually(f"a frame that is sent on, or dropped as {reason}", outcome)

    # Time

    def eventually(self, what: str, condition: Callable[[], T | None]) -> T:
        """Poll until the condition returns something other than None, and return that."""
        for _ in self._attempts():
            if (result := condition()) is not None:
                return result
        raise FailedError(f"{what}: not within {self.timeout:g} s")

    def eventually_by_its_clock(self, what: str, condition: Callable[[], T | None]) -> T:
        """Poll like `eventually`, for a condition that depends on the switch's clock.

        The model's clock may be stopped, or fast compared with its frames, so there a timeout skips the case.
        """
        for _ in self._attempts():
            if (result := condition()) is not None:
                return result
        if self._backend == "model":
            raise SkippedError(f"{what}: not seen; the model's clock may be stopped, or fast for its frames")
        raise FailedError(f"{what}: not within {self.timeout:g} s")

    def _empty_cache(self) -> None:
        if self.wiring.program in CACHES:
            cache.remove(self.driver, cache.table_entries(self.driver))

    def _attempts(self) -> Iterator[None]:
        deadline = time.monotonic() + self.timeout
        while time.monotonic() < deadline:
            yield
            time.sleep(_POLL_SECONDS)
        yield

    def _probe(self, peer: Peer) -> bytes:
        """Send a frame that comes back on its own cable, and return the payload that identifies it."""
        mark = b"probe %d of the packet suite" % self.number()
        self.send(peer, frames.plain(peer, peer.address, packet.UDP(sport=9, dport=9) / mark))
        return mark

    def _await_link(self, peer: Peer) -> None:
        for _ in self._attempts():
            self._probe(peer)
            while arrival := self._cables.receive(min(_PROBE_SECONDS, self.timeout)):
                if arrival[0] == peer.port:
                    return
        raise SetupError(
            f"no frame came back from dev_port {peer.port} in {self.timeout:g} s; "
            "check its cable and interface, and the speed and FEC at both ends"
        )

    def _drain(self) -> list[tuple[int, bytes]]:
        """Return the frames still on their way. A port keeps its order, so a probe marks their end."""
        strays = []
        for peer in self.wiring.peers:
            mark = self._probe(peer)
            while mark not in (arrival := self.receive(f"a probe of dev_port {peer.port}"))[1]:
                strays.append(arrival)
        return strays
