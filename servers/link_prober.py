"""Sends the link probes that the controller asks a shim for, and counts those that come back."""

from __future__ import annotations

import asyncio
import ipaddress
from collections import Counter
from collections.abc import Callable, Sequence

from distcache.core.protocol import link_probes
from distcache.core.protocol.messages import ProbePath, RefusedError
from distcache.core.runtime import daemon
from distcache.servers.shim import Shim

# The most paths that a shim remembers, and takes in one call.
MAX_PATHS = 1 << 16


class LinkProber:
    """`dropped` returns how many datagrams the shim's socket has lost."""

    def __init__(self, shim: Shim, send: Callable[[list[bytes]], int], dropped: Callable[[], int]) -> None:
        self._shim = shim
        self._send = send
        self._dropped = dropped
        # A path keeps its sequence, so that a probe which comes back late counts in the next call.
        self._sequences: dict[ProbePath, int] = {}
        # The leaf and the paths of the last call, which most calls repeat, with their sequences and probes.
        self._last: tuple[tuple[int, Sequence[ProbePath]], list[int], list[bytes]] | None = None
        self._returned = Counter[int]()
        self._awaited: set[int] = set()
        self._all_are_back = asyncio.Event()
        self._lock = asyncio.Lock()
        shim.probe_returned = self._note_return

    async def probe(self, paths: Sequence[ProbePath]) -> list[int]:
        async with self._lock:
            sequences, probes = self._encode(paths)
            self._awaited, dropped = set(sequences), self._dropped()
            self._all_are_back.clear()
            for _ in range(link_probes.TRIES):
                self._send(probes)
                await daemon.wait(self._all_are_back, link_probes.TRY_SECONDS)
                if not self._awaited:
                    break
            counts = [self._returned[sequence] for sequence in sequences]
            self._returned.clear()
            # A socket that overflows loses probes which the fabric has carried.
            return counts if all(counts) or self._dropped() == dropped else []

    def send_burst(self, path: ProbePath) -> None:
        self._send(link_probes.burst(path, self._leaf([path])))

    def _encode(self, paths: Sequence[ProbePath]) -> tuple[list[int], list[bytes]]:
        """Return each path's sequence and probe."""
        config = self._shim.config
        if self._last is None or config is None or self._last[0] != (config.leaf, paths):
            leaf = self._leaf(paths)
            if len(self._sequences) + len(paths) > MAX_PATHS:
                self._sequences.clear()
            sequences = [self._sequences.setdefault(path, len(self._sequences) + 1) for path in paths]
            probes = [link_probes.encode(path, leaf, n) for path, n in zip(paths, sequences, strict=True)]
            self._last = ((leaf, list(paths)), sequences, probes)
        return self._last[1:]

    def _note_return(self, sequence: int) -> None:
        if 0 < sequence <= len(self._sequences):
            self._returned[sequence] += 1
            self._awaited.discard(sequence)
            if not self._awaited:
                self._all_are_back.set()

    def _leaf(self, paths: Sequence[ProbePath]) -> int:
        """Return the node number of the shim's leaf. Raise RefusedError unless these paths can be probed."""
        if (config := self._shim.config) is None:
            raise RefusedError("waiting for the controller")
        try:
            for path in paths:
                ipaddress.IPv4Address(path.client or 0)
        except ValueError as error:
            raise RefusedError(f"a probe's client needs an IPv4 address: {error}") from None
        nodes = (config.leaf, *(path.spine for path in paths))
        if not 0 < len(paths) <= MAX_PATHS or not all(0 <= n < link_probes.MAX_PROBED_NODES for n in nodes):
            raise RefusedError(f"probes need 1 to {MAX_PATHS} paths, over switches that have probe numbers")
        return config.leaf
