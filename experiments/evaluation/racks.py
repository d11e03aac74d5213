"""Describes the cluster that a testbed emulates, as the state that its controller would have.

Each emulated node has the ports and the MAC address of the real one that runs it. It is its own address for
control calls, which never leave the process.
"""

from __future__ import annotations

import ipaddress
import itertools
from collections.abc import Collection
from dataclasses import replace

from distcache.control.state import Phase, Spine, State
from distcache.core.protocol.keys import BUCKETS
from distcache.core.topology import Switch
from distcache.experiments.evaluation.setting import Setting
from distcache.experiments.evaluation.testbed import Testbed

_SERVER_ADDRESSES = ipaddress.IPv4Network("198.19.128.0/17")


def emulated_state(testbed: Testbed, setting: Setting) -> State:
    """Return a cluster of one client leaf, the setting's racks, and its spines, all in service."""
    layout, cables = testbed.layout, testbed.cables
    (spine_chip, leaf_chip), (host,), (client,) = layout.switches, layout.servers, layout.clients

    def emulated(chip: Switch, name: str, program: str, capacity: float = 1.0) -> Switch:
        return replace(chip, name=name, program=program, capacity=capacity, agent=name)

    # The spines' names decide which keys they get, so stored results depend on them.
    spines = [
        emulated(spine_chip, str(node), "spine", setting.spine_capacity)
        for node in range(setting.spine_count)
    ]
    racks = [emulated(leaf_chip, f"rack{node}", "storage_leaf") for node in range(setting.racks)]
    client_leaf = emulated(leaf_chip, "clients", "client_leaf")
    leaves = (client_leaf, *racks)
    free = (
        text for text in map(str, _SERVER_ADDRESSES.hosts()) if text not in (layout.service, client.address)
    )
    servers = [
        replace(host, name=str(n), shim=str(n), address=address, leaf=racks[n // setting.rack_servers].name)
        for n, address in enumerate(itertools.islice(free, setting.racks * setting.rack_servers))
    ]
    # Every real cable must come up, since it carries queues even if no route takes it. Of parallel links,
    # routes take the last, so these come first.
    links = [replace(cable, leaf=client_leaf.name, spine=spines[0].name) for cable in cables]
    links += [
        replace(cable, leaf=leaf.name, spine=spine.name)
        for leaf in leaves
        for spine, cable in zip(spines, itertools.cycle(cables))
    ]
    topology = replace(
        layout,
        mechanism=setting.mechanism,
        coherence=setting.coherence,
        cache_size=setting.cache_size,
        # No measurement may gain from writes that do not wait for a purge.
        partition="consistency",
        spines=tuple(spines),
        leaves=leaves,
        cables=tuple(links),
        servers=tuple(servers),
        clients=(replace(client, leaf=client_leaf.name),),
        testbed=None,
    )
    return State(
        cluster="",
        epoch=1,
        topology=topology,
        server_buckets=[servers[bucket * len(servers) // BUCKETS].name for bucket in range(BUCKETS)],
        spines={spine.name: Spine(node, Phase.SERVING, since=1) for node, spine in enumerate(spines)},
        leaves={rack.name: node for node, rack in enumerate(racks)},
    )


def with_spines(state: State, serving: Collection[int]) -> State:
    """Return the next state, in which only these spines are in service.

    A spine that returns keeps its term, as its cache manager is never restarted.
    """
    spines = {
        name: replace(spine, phase=Phase.SERVING if spine.node in serving else Phase.OUT)
        for name, spine in state.spines.items()
    }
    return replace(state, epoch=state.epoch + 1, spines=spines)
