"""Every daemon's configuration comes from control/plan.py."""

import ast
import json
from pathlib import Path

import pytest

from distcache.control import growth, plan
from distcache.core import topology
from distcache.core.protocol.admission_policies import DEFAULT_POLICY, POLICIES
from distcache.core.protocol.messages import AgentConfig, CacheConfig, Role, ShimConfig

ROOT = Path(__file__).parents[2]
CONFIGS = {kind.__name__ for kind in (AgentConfig, CacheConfig, ShimConfig)}


def state_of(**settings):
    document = {"version": 1, "spines": 2, "leaves": [{"servers": 2}, {"clients": 1}], **settings}
    return growth.initial_state("ours", topology.parse(json.dumps(document)))


def constructed_in(path):
    calls = (node.func for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Call))
    return {getattr(called, "id", getattr(called, "attr", None)) for called in calls} & CONFIGS


def test_only_the_planner_constructs_configurations():
    # Every folder of the package, without the tests and whatever else lies in a checkout.
    folders = [path.parent for path in ROOT.glob("*/__init__.py") if path.parent.name != "tests"]
    sources = [path for folder in folders for path in folder.rglob("*.py")]
    assert {"control", "experiments", "verify"} <= {folder.name for folder in folders}
    found = {str(path.relative_to(ROOT)): names for path in sources if (names := constructed_in(path))}
    assert found == {"control/plan.py": CONFIGS}


@pytest.mark.parametrize("policy", POLICIES)
def test_every_cache_gets_the_admission_policy_and_the_default_is_unnamed(policy):
    configs = [order.config for order in plan.plan(state_of(admission=policy))]
    named = [config.cache.admission for config in configs if getattr(config, "cache", None)]
    assert named == ["" if policy == DEFAULT_POLICY else policy] * 3


def test_a_shared_chip_has_the_ports_and_hosts_of_all_its_switches():
    state = state_of(leaves=[{"servers": [{"port": 8}]}, {"clients": [{"port": 16}]}])
    layout, planner = state.topology, plan.Planner(state)
    config = planner.shared_chip(layout.leaves[0], layout.leaves)
    assert {host: hop.port for host, hop in config.routes.items()} == {
        layout.servers[0].address: "8",
        layout.clients[0].address: "16",
    }
    assert sorted(port.role for port in config.ports) == [Role.CLIENT, Role.SERVER, Role.UPLINK, Role.UPLINK]
    assert config.cache is None
