"""The controller's two maps of buckets in a cluster with three layers."""

from collections import Counter

import pytest

from distcache.control import keys, supervisor
from distcache.core.protocol.keys import digest_of, own_spines, server_bucket
from distcache.core.protocol.messages import RefusedError
from support.clusters import configs, layout, serving
from support.supervised import SupervisedCluster

SPINES = [{}, {}, {"layer": 3}, {"layer": 3}]
SECOND, THIRD = {0, 1}, {2, 3}


def maps(state):
    config = configs(state)["edge"]
    return config.spine_buckets, config.third_buckets


def test_the_three_places_of_a_key_are_independent():
    state = serving(layout(SPINES))
    second, third = maps(state)
    digests = [digest_of(b"%d" % number) for number in range(4000)]
    places = Counter((state.server_buckets[server_bucket(d)], *own_spines(d, second, third)) for d in digests)
    assert set(places) == {(server, one, other) for server in "ab" for one in SECOND for other in THIRD}
    assert min(places.values()) > 400


def test_a_third_layer_moves_no_bucket_of_the_second():
    assert maps(serving(layout(2))) == (maps(serving(layout(SPINES)))[0], [])


def test_a_spine_that_fails_gives_its_buckets_to_its_own_layer():
    cluster = SupervisedCluster(spines=SPINES)
    second, _ = maps(cluster.state)
    cluster.silent = {"spine3"}
    assert cluster.run(5) == {"spine3": "out"}
    assert maps(cluster.state) == (second, [3] * 4096)
    assert configs(cluster.state)["a"].third_layer == [3]


@pytest.mark.parametrize(("lost", "left"), [({"spine1", "spine2"}, THIRD), ({"spine3", "spine4"}, SECOND)])
def test_one_layer_stands_in_for_the_other_and_keeps_its_own_keys(lost, left):
    cluster = SupervisedCluster(spines=SPINES)
    before, names = maps(cluster.state), [b"%d" % number for number in range(20)]
    kept = [set(keys.spines_of(cluster.state, name)) - lost for name in names]
    cluster.silent = lost
    assert cluster.run(5) == dict.fromkeys(lost, "out")
    assert [set(owners) for owners in maps(cluster.state)] == [left, left]
    assert all(spines <= set(keys.spines_of(cluster.state, n)) for spines, n in zip(kept, names, strict=True))
    assert configs(cluster.state)["a"].third_layer == []
    cluster.silent = set()
    assert cluster.run(5) == {} and maps(cluster.state) == before


def test_shims_wait_for_a_spine_of_the_third_layer_until_the_client_leaf_has_left_it():
    cluster = SupervisedCluster(spines=SPINES)
    cluster.stuck["edge"], cluster.silent = cluster.state.epoch, {"spine4"}
    assert cluster.run(5) == {"spine4": "leaving"}
    assert 3 not in maps(cluster.state)[1] and len(cluster.awaited()) == 4
    cluster.stuck.clear()
    assert cluster.run(1) == {"spine4": "out"} and len(cluster.awaited()) == 3


def test_a_whole_layer_can_be_drained_but_not_the_last_spine():
    cluster = SupervisedCluster(spines=SPINES)
    for name in ("spine1", "spine2", "spine3"):
        cluster.change(supervisor.with_drained(cluster.state, name, True))
    assert len(cluster.run(1)) == 3 and maps(cluster.state) == ([3] * 4096, [3] * 4096)
    with pytest.raises(RefusedError, match="no spine but spine4"):
        supervisor.with_drained(cluster.state, "spine4", True)
