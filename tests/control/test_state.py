"""The stored format of the controller's state, which controllers of earlier releases must read too."""

import json
from dataclasses import replace
from pathlib import Path

from distcache.control import growth
from distcache.control.state import MigrationState, Phase, Spine, State
from distcache.core import topology
from distcache.core.protocol.messages import MigrationStage

LAYOUT = "version: 1\nspines: 1\nleaves: [{name: rack, servers: [{name: a}, {name: b}], clients: 1}]"
STATE = replace(
    growth.initial_state("ours", topology.parse(LAYOUT)),
    epoch=7,
    spines={"spine1": Spine(0, Phase.OUT, since=5, term=2, unfenced=True)},
    down_links=[("rack", "spine1")],
    migrations={
        "a": MigrationState(MigrationStage.COPYING, 6, {"b": [1, 2]}),
        "b": MigrationState(MigrationStage.CLEANING, 7, {"a": [4000]}, receipt=6),
    },
)
# That state in the released format, as an earlier controller wrote it. The file leaves the buckets out.
STORED = json.loads(Path(__file__).with_name("stored_state.json").read_text())
STORED["server_buckets"] = ["a"] * 2048 + ["b"] * 2048


def test_a_down_link_an_unfenced_spine_and_migrations_are_stored_under_the_released_keys():
    assert json.loads(json.dumps(STATE.encode())) == STORED


def test_a_state_under_the_released_keys_is_read():
    assert State.decode(STORED) == STATE
