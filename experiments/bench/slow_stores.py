"""Starts Redis servers behind the throttle, on their own or as a Redis Cluster."""

from __future__ import annotations

import socket
import sys
import time
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import hiredis
import redis
from redis.crc import REDIS_CLUSTER_HASH_SLOTS, key_slot

from distcache.core.address import Address
from distcache.experiments.bench import fixture, throttle
from distcache.lab import ports
from distcache.lab.record import LabRecord


class SlowStores:
    """Redis servers, each behind a throttle. They run at full speed until `limit` is called."""

    def __init__(self, bench: fixture.Fixture, stores: Sequence[Address]) -> None:
        self._bench = bench
        self.addresses: list[Address] = []

        def command(last: Address, _: Address) -> list[str]:
            self.addresses = [*(Address(ports.HOST, port) for port in claims.take(len(stores) - 1)), last]
            return [sys.executable, "-m", throttle.__name__, *map("{}={}".format, self.addresses, stores)]

        with ports.PortReservations() as claims:
            bench.serve(command)

    @classmethod
    def plain(cls, bench: fixture.Fixture, count: int) -> SlowStores:
        return cls(bench, [bench.redis() for _ in range(count)])

    def limit(self, rate: float) -> None:
        """Give each server so many commands a second."""
        self._ask("THROTTLE", rate)

    def commands(self) -> list[int]:
        """Return how many commands each server has been given."""
        return self._ask("THROTTLE")

    def lab(self, topology: dict[str, Any]) -> LabRecord:
        """Start a lab of `fixture.shape`, with these as the stores of its servers."""
        stores = ({"store": f"redis://{address}"} for address in self.addresses)
        leaves = [
            {**leaf, "servers": [next(stores) for _ in range(leaf["servers"])]} if "servers" in leaf else leaf
            for leaf in topology["leaves"]
        ]
        return self._bench.lab({**topology, "leaves": leaves}, stores=None)

    def _ask(self, *words: Any) -> list[int]:
        counts = []
        for address in self.addresses:
            # Without a handshake, which would wait in the server's queue.
            with socket.create_connection(address, fixture.TIMEOUT) as control:
                control.sendall(hiredis.pack_command(words))
                counts.append(int(control.recv(64)[1:]))
        return counts


class SlowCluster(SlowStores):
    """A Redis Cluster of masters with equal shares of the slots. Its own bus is not slowed."""

    def __init__(self, bench: fixture.Fixture, count: int) -> None:
        self._owners = [slot * count // REDIS_CLUSTER_HASH_SLOTS for slot in range(REDIS_CLUSTER_HASH_SLOTS)]
        with ExitStack() as stack:
            buses = stack.enter_context(ports.PortReservations()).take(count)
            stores = [
                bench.redis(flags=("--cluster-enabled", "yes", "--cluster-port", str(bus))) for bus in buses
            ]
            masters = [stack.enter_context(redis.Redis(*store)) for store in stores]
            for index, master in enumerate(masters):
                slots = [slot for slot, owner in enumerate(self._owners) if owner == index]
                master.execute_command("CLUSTER", "ADDSLOTS", *slots)
                for store, bus in zip(stores[:index], buses, strict=False):
                    master.execute_command("CLUSTER", "MEET", *store, bus)
            fixture.until("Redis Cluster is formed", lambda: all(map(_is_in_service, masters)))
        super().__init__(bench, stores)

    def owner(self, key: bytes) -> Address:
        """Return the master of the key's slot, as a cluster's client does from its map."""
        return self.addresses[self._owners[key_slot(key)]]


def _is_in_service(master: redis.Redis) -> bool:
    time.sleep(0.02)
    return bool(master.execute_command("CLUSTER INFO")["cluster_state"] == "ok")
