"""Keys stay linearizable while a cluster has shims, agents and P4 programs of both releases."""

import asyncio
import functools
import subprocess
from contextlib import ExitStack, contextmanager
from pathlib import Path

import psutil
import pytest

from distcache.control import health, remote
from distcache.core.protocol.messages import ShimConfig
from distcache.core.runtime.persisted_config import ConfigFile
from distcache.core.runtime.tcp import Tcp
from distcache.tofino.soft import compile_program
from distcache.verify.simulation import runner, scenario, shapes
from support import histories, labs, release
from support.release import CURRENT

pytestmark = pytest.mark.release

ROUNDS = ("invalidations", "replacements")


@contextmanager
def replaced(lab, name, installation):
    """Kill one of the lab's daemons, and run that installation's in its place."""
    process = psutil.Process(lab.node(name)["pid"])
    # A lab always gives its shims this flag, which the first release lacks.
    arguments = [word for word in process.cmdline()[1:] if word != "--admin-commands"]
    command, folder = [installation.python, *arguments], process.cwd()
    lab.kill(name)
    with subprocess.Popen(command, cwd=folder, env=release.environment()) as daemon:
        try:
            yield
        finally:
            daemon.kill()


def rounds_of(lab, shim):
    """Wait until the shim has sent some more rounds before a reply, and return how many of each kind."""

    def counted():
        counters = labs.eventually(lambda: lab.answer(shim, "counters"), 60)
        return [counters.get(kind, 0) for kind in ROUNDS]

    before = counted()
    labs.eventually(lambda: sum(counted()) >= sum(before) + 30, 120)
    return {kind: after - earlier for kind, after, earlier in zip(ROUNDS, counted(), before, strict=True)}


@pytest.mark.lab
@pytest.mark.parametrize("switches", ["old", "new"])
def test_daemons_change_release_one_at_a_time_under_load(switches, first_release, tmp_path):
    base, other = (first_release, CURRENT) if switches == "old" else (CURRENT, first_release)
    topology = "version: 1\nspines: 2\nleaves: [{name: rack, servers: 1}, {name: edge, clients: 1}]\n"
    with release.running(base, tmp_path, topology) as lab, ExitStack() as daemons:
        (shim,) = (node["name"] for node in lab.nodes("shim"))
        agents = [node["name"] for node in lab.nodes("agent")]
        load = [CURRENT.python, histories.PROGRAM, "client", lab.service]
        with histories.recording([*load, "one"], [*load, "two"]) as history:
            assert bool(rounds_of(lab, shim)["replacements"]) == (switches == "new")
            # So each pairing of a shim with agents has its turn, and the shim never goes back a release
            # with its store ahead of the copies.
            for name in [shim, *agents] if switches == "old" else agents:
                daemons.enter_context(replaced(lab, name, other))
                labs.eventually(functools.partial(lab.answer, name, "health"), 60)
                rounds = rounds_of(lab, shim)
            assert rounds["invalidations"] and not rounds_of(lab, shim)["replacements"]
    assert history.violations() == {} and min(history.hits) > 0


@pytest.mark.lab
@pytest.mark.parametrize("controller", ["old", "new"])
def test_a_spine_leaves_and_returns_under_the_other_releases_controller(controller, first_release, tmp_path):
    base, other = (CURRENT, first_release) if controller == "old" else (first_release, CURRENT)
    topology = "version: 1\nspines: 2\nleaves: [{name: rack, servers: 1}, {name: edge, clients: 1}]\n"
    with release.running(base, tmp_path, topology) as lab, replaced(lab, "controller", other):
        addresses = [lab.node("controller")["address"]]
        asyncio.run(health.wait(Tcp(), addresses, 60))
        for drained, caches in ((True, 2), (False, 3)):
            asyncio.run(remote.set_drained(Tcp(), addresses, "spine1", drained))
            asyncio.run(health.wait(Tcp(), addresses, 60))
            assert len(ConfigFile(state_file_of(lab, "shim-rack-s1"), ShimConfig).load().caches) == caches


def state_file_of(lab, name):
    process = psutil.Process(lab.node(name)["pid"])
    return Path(process.cwd(), process.cmdline()[process.cmdline().index("--state") + 1])


@pytest.mark.lab
def test_a_shim_of_the_first_release_keeps_the_new_programs_coherent(first_release, tmp_path):
    with release.running(CURRENT, tmp_path, labs.TINY) as lab:
        (shim,) = (node["name"] for node in lab.nodes("shim"))
        load = [CURRENT.python, histories.PROGRAM, "client", lab.service]
        with (
            replaced(lab, shim, first_release),
            histories.recording([*load, "one"], [*load, "two"]) as history,
        ):
            assert rounds_of(lab, shim)["invalidations"] >= 30
    assert history.violations() == {} and min(history.hits) > 0


@pytest.mark.lab
def test_an_agent_of_the_first_release_refuses_three_layers(first_release, tmp_path):
    with (
        release.running(CURRENT, tmp_path, labs.THREE_LAYERS) as lab,
        replaced(lab, "agent-third", first_release),
    ):
        labs.eventually(
            lambda: "upgrade it" in getattr(lab.answer("agent-third", "health"), "problem", ""), 60
        )
        with lab.client(timeout=20) as client:
            client.set("key", "value")
            lab.heat(client, "key")
        assert "third-layer; upgrade it" in lab.run("switch", "status", status=1).stdout


@pytest.mark.switch
@pytest.mark.slow
@pytest.mark.parametrize(
    "old", [["spine"], ["storage_leaf", "leaf"], ["client_leaf"]], ids=lambda old: old[0]
)
def test_no_seed_has_a_violation_while_one_kind_of_switch_runs_its_old_program(old, first_release):
    @functools.cache
    def program(name):
        if name not in old:
            return runner.program(name)
        return compile_program(first_release.source / f"p4_16/{name}.p4", {"CACHE_SLOTS": shapes.SLOTS})

    results = [scenario.run(seed, program, protocols=["store-first"]) for seed in range(15)]
    assert [(result.seed, result.violation) for result in results if result.violation] == []
    assert sum(result.switch_hits for result in results) > 500


@pytest.mark.lab
def test_the_documented_way_back_to_the_first_release_keeps_the_data(first_release, tmp_path):
    uncached = labs.TINY + "mechanism: nocache\n"
    with release.running(CURRENT, tmp_path, labs.TINY + "coherence: two-phase\n") as lab:
        with lab.client(timeout=20) as client:
            client.set("kept", "value")
        lab.up(topology=uncached)
    with release.running(first_release, tmp_path, uncached) as lab, lab.client(timeout=20) as client:
        lab.up(topology=labs.TINY)
        lab.heat(client, "kept")
        assert client.get("kept") == b"value"
