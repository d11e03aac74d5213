"""Validates a topology's sizes against the limits of the protocol and the chips."""

from __future__ import annotations

from collections.abc import Iterator

from distcache.core.documents.validation import FieldError
from distcache.core.protocol.keys import BUCKETS
from distcache.core.protocol.mechanisms import MAX_REPLICATED, Mechanism
from distcache.core.protocol.slots import SLOT_BYTES
from distcache.core.topology.model import Topology
from distcache.core.topology.scalars import MAX_NODES

# The size of the routing table in p4_16/include/sizes.p4.
MAX_HOSTS = 8192


def check_sizes(topology: Topology) -> Iterator[FieldError]:
    """Yield an error for each number of hosts, keys or bytes that the cluster cannot have."""
    for kind, hosts in (("servers", topology.servers), ("clients", topology.clients)):
        if not hosts:
            yield FieldError(("leaves",), f"no leaf has {kind}; add `{kind}: 1` to one")
    if topology.servers and all(server.leaving for server in topology.servers):
        yield FieldError(("leaves",), "every server is leaving; keep one to take the keys")
    for kind, count, limit in (
        ("servers", len(topology.servers), BUCKETS),
        ("hosts", len(topology.servers + topology.clients), MAX_HOSTS),
        ("storage leaves", sum(leaf.caches for leaf in topology.leaves), MAX_NODES),
    ):
        if count > limit:
            yield FieldError(("leaves",), f"there are {count} {kind} and the limit is {limit}")
    if Mechanism(topology.mechanism).replicates and topology.cache_size > MAX_REPLICATED:
        yield FieldError(
            ("cache_size",), f"{topology.mechanism} takes at most {MAX_REPLICATED} keys; lower it"
        )
    if topology.stores.evicts and not topology.stores.maxmemory:
        yield FieldError(("maxmemory_policy",), "has no effect without a limit; set maxmemory too")
    if topology.cache_size > topology.cache_slots:
        yield FieldError(
            ("cache_size",),
            f"{topology.cache_size} keys do not fit the chip's {topology.cache_slots} slots; lower it",
        )
    chips = (switch for switch in topology.switches if switch.appliance or not topology.tunnels)
    narrow = [switch.name for switch in chips if switch.chip != "tofino2"]
    if topology.value_bytes > SLOT_BYTES and narrow:
        yield FieldError(
            ("value_bytes",),
            f"{topology.value_bytes} needs `chip: tofino2` on every switch, and {narrow[0]} lacks it",
        )
