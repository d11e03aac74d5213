"""The mechanisms that the controller takes part in, the admission policies, and the coherence protocols."""

import asyncio
import re

import pytest

from distcache.control import keys, remote
from distcache.core.runtime.tcp import Tcp
from support import histories
from support.labs import eventually, running
from support.release import CURRENT

pytestmark = pytest.mark.lab

TOPOLOGY = (
    "version: 1\nmechanism: %s\nspines: 3\nleaves: [{name: rack, servers: 1}, {name: edge, clients: 1}]\n"
)
EVERYWHERE = ["spine1", "spine2", "spine3", "rack"]


def read_until_held_by(lab, client, value, holders):
    def held():
        assert client.mget(["hot"] * 200) == [value] * 200
        return sorted(lab.holders(b"hot")) == sorted(holders)

    eventually(held, 60)


def test_adaptive_replicates_a_hot_key_and_stops_caching_it_once_it_is_hardly_read(tmp_path):
    with running(tmp_path, TOPOLOGY % "adaptive") as lab, lab.client(timeout=20) as client:
        client.set("hot", "first")
        read_until_held_by(lab, client, b"first", EVERYWHERE)
        client.set("hot", "second")
        assert client.mget(["hot"] * 200) == [b"second"] * 200
        lab.run("switch", "drain", "spine2")
        read_until_held_by(lab, client, b"second", ["spine1", "spine3", "rack"])

        def no_cache():
            for number in range(50):
                client.set("hot", str(number))
            assert client.get("hot") == b"49"
            return not lab.holders(b"hot")

        eventually(no_cache, 60)


def test_replication_answers_from_every_spine_and_nocache_from_none(tmp_path):
    with running(tmp_path, TOPOLOGY % "replication") as lab, lab.client(timeout=20) as client:
        client.set("hot", "value")
        read_until_held_by(lab, client, b"value", EVERYWHERE)

        def only_spines_answer():
            before = client.stats().spine_hits
            client.mget(["hot"] * 200)
            return client.stats().spine_hits - before == 200

        eventually(only_spines_answer)
        lab.up(topology=TOPOLOGY % "nocache")
        read_until_held_by(lab, client, b"value", [])


def test_the_greedy_policy_caches_a_slightly_hotter_key_and_explain_says_what_it_takes(tmp_path):
    topology = TOPOLOGY % "partition" + "cache_size: 1\nadmission: greedy\n"
    with running(tmp_path, topology) as lab, lab.client(timeout=20) as client:
        assert lab.call(lab.nodes("agent")[0]["name"], "configuration").cache.admission == "greedy"
        client.set("hot", "value")
        read_until_held_by(lab, client, b"value", ["rack"])

        def read_both():
            assert client.mget(["hot", "hotter", "hot", "hotter", "hotter"] * 40).count(b"value") == 80
            return lab.holders(b"hotter")

        assert eventually(read_both, 60) == ["rack"]
        state, _ = asyncio.run(remote.state(Tcp(), [node["address"] for node in lab.nodes("controller")]))

        def reasons_if_full():
            read_both()
            places = asyncio.run(keys.explain(Tcp(), state, b"hot")).places
            return [place.reason for place in places if place.reason.startswith("the switch is full")]

        (reason,) = eventually(reasons_if_full, 60)
        assert "it takes more than the " in reason and "twice" not in reason


def test_keys_stay_linearizable_under_each_protocol_and_while_it_changes(tmp_path):
    def await_rounds(kind):
        before = lab.total("shim", kind)
        eventually(lambda: lab.total("shim", kind) >= before + 100, 120)

    topology = TOPOLOGY % "distcache"
    with running(tmp_path, topology + "coherence: two-phase\n") as lab:
        load = [CURRENT.python, histories.PROGRAM, "client", lab.service]
        with histories.recording(*([*load, name] for name in ("one", "two", "three"))) as history:
            await_rounds("invalidations")
            assert lab.total("shim", "replacements") == 0
            lab.up(topology=topology)
            await_rounds("replacements")
            lab.up(topology=topology + "coherence: two-phase\n")
            await_rounds("invalidations")
    assert history.violations() == {} and min(history.hits) > 0
    (log,) = tmp_path.rglob(f"{lab.nodes('shim')[0]['name']}.log")
    protocols = re.findall(r"the coherence protocol is ([a-z-]+);", log.read_text())
    assert protocols == ["two-phase", "store-first", "two-phase"]
