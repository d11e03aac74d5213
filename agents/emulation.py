"""Drives features/emulation.p4: a rate limit and a queue for each cache node that a chip emulates."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from distcache.agents import meters, ports, tables
from distcache.core.errors import ConfigError
from distcache.core.protocol.messages import Layer
from distcache.tofino.driver import Data, Driver, Entry, Key, Op, Update

_CONTROL = "Ingress.emulation"
_LIMITS = f"pipe.{_CONTROL}.limits"
_QUEUES = f"pipe.{_CONTROL}.queues"
# Task and direction, as in p4_16/include/metadata.p4, of what a node sends to the other chip for a
# request: a spine its hits and all that it passes on, a leaf only its hits.
_HIT, _MISS, _PASSED_READ, _PASSED_WRITE = (8, 1), (8, 0), (9, 0), (4, 0)
_QUEUED = {Layer.SPINE: (_HIT, _MISS, _PASSED_READ, _PASSED_WRITE), Layer.LEAF: (_HIT,)}


class Queue(NamedTuple):
    """One egress queue of a port."""

    port: int
    qid: int
    # Its key in the traffic manager's tables.
    key: Key


def queues(driver: Driver, cables: Sequence[int], nodes: int) -> list[Queue]:
    """Pick a queue for each node on these device ports. Queue 0 of each is left to all other traffic."""
    mappings = driver.read(f"{ports.chip(driver)}.tm.port.cfg", [{"dev_port": port} for port in cables])
    found = [
        Queue(port, qid, {"pg_id": tables.number(mapping.data["pg_id"]), "pg_queue": queue})
        for port, mapping in zip(cables, mappings, strict=True)
        for qid, queue in enumerate(tables.per_pipe(mapping.data["egress_qid_queues"]))
        if 0 < qid < tables.number(mapping.data["port_queues_count"])
    ]
    if len(found) < nodes:
        raise ConfigError(
            f"the {len(cables)} cable(s) between the switches have queues for {len(found)} emulated "
            f"switches, and {nodes} are needed; add to the testbed's `more_cables`"
        )
    return sorted(found, key=lambda queue: queue.qid)[:nodes]


def install(driver: Driver, layer: Layer, own: Sequence[Queue], rate: int, burst: int) -> None:
    """Give node n the queue `own[n]` and a rate limit, which drops what exceeds a burst of `burst` packets.

    The shaper holds back only the last quarter of such a burst. A reply that waits carries an old load, and
    if every reply waits, client leaves swing from one copy to the other.
    """
    entries = (
        Entry(
            {"node": node, "task": task, "upward": upward},
            {"port": queue.port, "queue": queue.qid},
            f"{_CONTROL}.enqueue",
        )
        for node, queue in enumerate(own)
        for task, upward in _QUEUED[layer]
    )
    driver.write(tables.install(driver, _QUEUES, entries))
    limit(driver, dict.fromkeys(range(len(own)), (rate, burst)))
    shape: Data = {"unit": "PPS", "provisioning": "UPPER", "max_rate": rate, "max_burst_size": burst * 3 // 4}
    _schedule(driver, own, {"sched_shaping": shape, "sched_cfg": {"max_rate_enable": True}})


def limit(driver: Driver, limits: Mapping[int, tuple[int, int]]) -> None:
    """Set each node's packets a second and burst size. Zero for both makes a node drop everything."""
    meters.limit(driver, _LIMITS, limits)


def remove(driver: Driver, own: Sequence[Queue]) -> None:
    """Remove the limits and the shapers, so that the chip runs at its full speed."""
    driver.clear(_QUEUES)
    driver.clear(_LIMITS)
    _schedule(driver, own, {"sched_cfg": {"max_rate_enable": False}})


def _schedule(driver: Driver, own: Sequence[Queue], settings: Mapping[str, Data]) -> None:
    prefix = f"{ports.chip(driver)}.tm.queue"
    for queue in own:
        updates = [
            Update(Op.MODIFY, f"{prefix}.{table}", Entry(queue.key, data)) for table, data in settings.items()
        ]
        driver.write(updates, pipe=ports.pipe_of(queue.port))
