"""The hot keys that a drill chooses."""

import asyncio
from collections import Counter
from dataclasses import replace

import pytest

from distcache.clients.workloads.paced import PacedWorkload
from distcache.control import growth, keys
from distcache.control.state import Phase
from distcache.core import topology
from distcache.drills import warm_up

UNEVEN = """
version: 1
spines: 2
leaves:
  - {name: small, servers: 1}
  - {name: large, servers: 7}
  - {name: emptied, servers: [{name: gone, leaving: migrate}]}
  - {name: edge, clients: 1}
"""


def chosen(state, *victims):
    async def choose():
        return {key.name for key in warm_up.new_hot_keys(PacedWorkload("127.0.0.1:9", print), state, victims)}

    return asyncio.run(choose())


@pytest.mark.parametrize("hash_tags", ["false", "true"])
def test_each_rack_that_has_keys_gets_as_many_hot_ones(hash_tags):
    state = growth.initial_state("cluster", topology.parse(f"{UNEVEN}hash_tags: {hash_tags}"))

    assert Counter(keys.owner(state, name).leaf for name in chosen(state)) == {"small": 12, "large": 12}


def test_a_victim_that_a_scenario_names_has_hot_keys_in_a_large_cluster_too():
    racks = ", ".join(["{servers: 8}"] * 40)
    state = growth.initial_state(
        "c", topology.parse(f"version: 1\nspines: 40\nleaves: [{racks}, {{clients: 1}}]")
    )
    spines = {name: replace(spine, phase=Phase.SERVING) for name, spine in state.spines.items()}
    state = replace(state, spines=spines)
    names = chosen(state, "leaf40-s3", "leaf39", "spine17")
    owners = [keys.owner(state, name) for name in names]
    places = Counter(
        [*(s.name for s in owners), *(s.leaf for s in owners), *(keys.spines_of(state, n)[0] for n in names)]
    )
    assert min(places[name] for name in ("leaf40-s3", "leaf39", "spine17")) >= 2
