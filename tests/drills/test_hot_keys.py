"""The hot keys that a drill chooses."""

import asyncio
from collections import Counter

import pytest

from distcache.clients.workloads.paced import PacedWorkload
from distcache.control import growth, keys
from distcache.core import topology
from distcache.drills import runner

UNEVEN = """
version: 1
spines: 2
leaves:
  - {name: small, servers: 1}
  - {name: large, servers: 7}
  - {name: emptied, servers: [{name: gone, leaving: migrate}]}
  - {name: edge, clients: 1}
"""


@pytest.mark.parametrize("hash_tags", ["false", "true"])
def test_each_rack_that_has_keys_gets_as_many_hot_ones(hash_tags):
    state = growth.initial_state("cluster", topology.parse(f"{UNEVEN}hash_tags: {hash_tags}"))

    async def choose():
        return [key.name for key in runner.new_hot_keys(PacedWorkload("127.0.0.1:9", print), state)]

    names = set(asyncio.run(choose()))
    assert Counter(keys.owner(state, name).leaf for name in names) == {"small": 12, "large": 12}
