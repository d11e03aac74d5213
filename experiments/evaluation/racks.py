"""Describes the cluster that a testbed emulates, as the state that its controller would have.

Each emulated node is its own address for control calls, which never leave the process.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection
from dataclasses import replace

from distcache.control.state import Phase, Spine, State
from distcache.core.protocol.keys import BUCKETS
from distcache.core.topology import virtual
from distcache.experiments.evaluation.setting import Setting
from distcache.experiments.evaluation.testbed import Testbed


def emulated_state(testbed: Testbed, setting: Setting) -> State:
    """Return a cluster of one client leaf, the setting's racks, and its spines, all in service."""
    layout, cables = testbed.layout, testbed.cables
    per_rack = setting.rack_servers
    # The spines' names decide which keys they get, so stored results depend on them.
    divided = virtual.divided(
        layout,
        [str(node) for node in range(setting.spine_count)],
        "clients",
        {f"rack{n}": [str(n * per_rack + i) for i in range(per_rack)] for n in range(setting.racks)},
    )
    spines = [replace(spine, capacity=setting.spine_capacity, agent=spine.name) for spine in divided.spines]
    spines[setting.spines_a_layer :] = [replace(spine, layer=3) for spine in spines[setting.spines_a_layer :]]
    leaves = tuple(replace(leaf, capacity=1.0, agent=leaf.name) for leaf in divided.leaves)
    client_leaf, *racks = leaves
    servers = [replace(server, shim=server.name) for server in divided.servers]
    # Every real cable must come up, since it carries queues even if no route takes it. Of parallel links,
    # routes take the last, so these come first.
    links = [replace(cable, leaf=client_leaf.name, spine=spines[0].name) for cable in cables]
    links += [
        replace(cable, leaf=leaf.name, spine=spine.name)
        for leaf in leaves
        for spine, cable in zip(spines, itertools.cycle(cables))
    ]
    topology = replace(
        divided,
        mechanism=setting.mechanism,
        coherence=setting.coherence,
        cache_size=setting.cache_size,
        # No measurement may gain from writes that do not wait for a purge.
        partition="consistency",
        spines=tuple(spines),
        leaves=leaves,
        cables=tuple(links),
        servers=tuple(servers),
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
