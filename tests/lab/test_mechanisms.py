"""The mechanisms that the controller takes part in, with real daemons."""

from support.labs import eventually, running

TOPOLOGY = (
    "version: 1\nmechanism: %s\nspines: 3\nleaves: [{name: rack, servers: 1}, {name: edge, clients: 1}]\n"
)
EVERYWHERE = ["spine1", "spine2", "spine3", "rack"]


def read_until_held_by(lab, client, value, holders):
    def held():
        assert client.mget(["hot"] * 200) == [value] * 200
        return sorted(lab.holders(b"hot")) == sorted(holders)

    eventually(held, 60)


def test_adaptive_spreads_a_hot_key_and_shuns_it_once_it_is_written(tmp_path):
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
                assert client.get("hot") == b"%d" % number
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
