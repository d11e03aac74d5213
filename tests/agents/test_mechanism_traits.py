"""The descriptions of the mechanisms, which the agents, the controller and the planner go by."""

import re
from pathlib import Path

import pytest

from distcache.core.errors import ConfigError
from distcache.core.protocol.mechanisms import ControllerAdvice, Mechanism, ReadRouting, SpineHash, Traits
from distcache.core.protocol.messages import Layer
from support.clusters import layout

ROOT = Path(__file__).parents[2]


def test_the_released_names_stay():
    released = {"nocache", "partition", "replication", "distcache", "adaptive", "one-hash", "random"}
    assert released <= {mechanism.value for mechanism in Mechanism}


@pytest.mark.parametrize("mechanism", Mechanism)
def test_a_topology_may_ask_for_any_mechanism_but_an_ablation(mechanism):
    if mechanism.traits.is_ablation:
        with pytest.raises(ConfigError, match=f"mechanism: '{mechanism.value}' will not do"):
            layout(mechanism=mechanism.value)
    else:
        assert layout(mechanism=mechanism.value).mechanism == mechanism.value


def test_replication_limits_the_cache_size():
    with pytest.raises(ConfigError, match="replication takes at most 512 keys"):
        layout(mechanism="replication", cache_size=513)


@pytest.mark.parametrize(
    ("traits", "words"),
    [
        ({"routing": ReadRouting.LEAF}, "if, and only if"),
        ({"choosing_layers": (Layer.LEAF,)}, "if, and only if"),
        ({"routing": ReadRouting.RANDOM, "spine_hash": SpineHash.SAME_AS_LEAF}, "only with LEAST"),
        ({"routing": ReadRouting.SPINE, "advice": ControllerAdvice.ADAPT}, "only with LEAST"),
        ({"spine_hash": SpineHash.SAME_AS_LEAF, "advice": ControllerAdvice.ADAPT}, "independent hash only"),
        ({"advice": ControllerAdvice.REPLICATE}, "cannot choose keys too"),
    ],
)
def test_traits_that_cannot_run_together_are_refused(traits, words):
    with pytest.raises(ValueError, match=words):
        Traits("impossible", **traits)


@pytest.mark.parametrize("folder", ["agents", "control", "core/topology", "experiments/planner"])
def test_no_other_code_names_a_mechanism(folder):
    sources = {path.name: path.read_text() for path in (ROOT / folder).glob("*.py")}
    naming = re.compile(r"""\bMechanism\.[A-Z]|mechanism [=!]= ["']""")
    assert sources and [name for name, text in sources.items() if naming.search(text)] == []
