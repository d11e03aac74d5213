"""A new mechanism is one more member of `Mechanism`, and every other part takes it up from there."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from distcache.core.protocol import mechanisms

pytestmark = [pytest.mark.switch]

NEW_MEMBER = """\
    FOR_THIS_TEST = (
        "for-this-test",
        Traits("one copy, in the key's spine", choosing_layers=(Layer.SPINE,), routing=ReadRouting.SPINE),
    )
"""

# Loads the edited file in place of the real one, and reports what the unedited rest makes of it.
PROBE = """
import importlib.util, json, sys
from dataclasses import astuple

name = "distcache.core.protocol.mechanisms"
spec = importlib.util.spec_from_file_location(name, sys.argv[1])
sys.modules[name] = importlib.util.module_from_spec(spec)
spec.loader.exec_module(sys.modules[name])

from distcache.agents.agent import Agent
from distcache.agents.cache_manager import slot_generations
from distcache.clients.workloads import loads
from distcache.core.protocol.mechanisms import Mechanism
from distcache.core.topology.schema import schema
from distcache.experiments.planner.forecast import ClusterShape, Planner
from distcache.tofino import software_fabric
from distcache.tofino.soft import Fabric
from distcache.tofino.soft.bfrt.local import LocalDriver
from support.clusters import configs, layout, serving

parsed = layout(mechanism="for-this-test", cache_size=50)
planned = configs(serving(parsed))
with Fabric(virtual_time=True) as fabric:
    driver = LocalDriver(fabric.add_switch("edge", software_fabric.compiled("client_leaf", 32768, "tofino")))
    Agent(driver, planned["edge"], slot_generations(0), 0.0)
    entries = driver.read("pipe.Ingress.dispatch.overrides")
planner = Planner(ClusterShape.even(32, 32), loads.zipf(0.99), 0.0)
forecasts = {one.value: planner.expect(one, 100) for one in Mechanism}
json.dump(
    {
        "parsed": parsed.mechanism,
        "schema": schema()["properties"]["mechanism"]["enum"],
        "sizes": {name: planned[name].cache.size for name in ("spine1", "rack-a")},
        "overrides": [[e.key["digest0"].mask, astuple(e.key["draw"]), e.data["which"]] for e in entries],
        "throughputs": {name: one.throughput for name, one in forecasts.items()},
        "bottleneck": forecasts["for-this-test"].bottleneck,
    },
    sys.stdout,
)
"""
WAY_SPINE = 2


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    source, anchor = Path(mechanisms.__file__).read_text(), "    NOCACHE = "
    assert source.count(anchor) == 1
    edited = tmp_path_factory.mktemp("edited") / "mechanisms.py"
    edited.write_text(source.replace(anchor, NEW_MEMBER + anchor))
    tests = Path(__file__).parents[1]
    done = subprocess.run([sys.executable, "-c", PROBE, edited], cwd=tests, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_the_topology_parser_and_its_schema_accept_it(found):
    assert found["parsed"] == "for-this-test" and "for-this-test" in found["schema"]


def test_only_the_spines_get_a_cache(found):
    assert found["sizes"] == {"spine1": 50, "rack-a": 0}


def test_a_client_leaf_sends_every_read_to_the_spine(found):
    assert found["overrides"] == [[0, [0, 255], WAY_SPINE]]


def test_the_planner_finds_one_layer_better_than_none_and_worse_than_two(found):
    rates = found["throughputs"]
    assert 10 * rates["nocache"] < rates["for-this-test"] < 0.7 * rates["distcache"]
    assert found["bottleneck"].startswith("spine ")
