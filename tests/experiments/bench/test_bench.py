"""The benchmarks run, report and reject wrong replies. No test checks the speeds that they measure."""

import itertools
import json
import os
from contextlib import closing
from functools import partial
from pathlib import Path

import pytest
import redis
from typer.testing import CliRunner

from distcache.cli import app
from distcache.clients.workloads import values
from distcache.clients.workloads.workload import Workload, Write
from distcache.core.address import Address
from distcache.core.errors import DistCacheError
from distcache.experiments.bench import (
    cache_nodes,
    copying,
    fixture,
    servers,
    shim_threads,
    stale_reads,
    trouble,
    writes,
)
from distcache.experiments.bench.checked_load import CheckedLoad
from distcache.experiments.bench.method import Effort, WrongResultError
from distcache.experiments.bench.traffic import VALUE, Load
from support import stores
from support.labs import distcache
from support.programs import store_program

pytestmark = pytest.mark.lab


@pytest.mark.parametrize("datagrams", [True, False], ids=["through the lab", "to Redis"])
@pytest.mark.parametrize("wrong", [None, b"", VALUE[1:], VALUE[1:] + b"x", VALUE + b"v"])
def test_a_load_that_reads_a_wrong_value_gives_no_figure(lab, client, datagrams, wrong):
    store, key = lab.stores()[0], b"bench:%d" % datagrams
    settings = store.connection_pool.connection_kwargs
    direct = Address(settings["host"], settings["port"])
    writer, address = (client, Address.parse(lab.service)) if datagrams else (store, direct)
    writer.set(key, VALUE)
    assert Load.of([key] * 10, 0.5, datagrams).offer(address, 0.01, 1).requests > 0
    writer.delete(key) if wrong is None else writer.set(key, wrong)
    with pytest.raises(WrongResultError):
        Load.of([key], 0.0, datagrams).offer(address, 0.01, 1)


def test_timed_reads_must_have_the_value_and_be_the_hits_or_misses_that_they_pass_for(lab, client):
    hot, cold = itertools.repeat(b"bench:hot"), (b"bench:cold:%d" % n for n in itertools.count())
    client.set(b"bench:hot", VALUE)
    lab.heat(client, "bench:hot")
    assert fixture.time_reads(client, cold, None, False, 0.01) > 0
    for keys, value, hits, reason in (
        (cold, VALUE, False, "returned None"),
        (cold, None, True, "switches answered 0 of .* timed as hits"),
        (hot, VALUE, False, "timed as misses"),
    ):
        with pytest.raises(WrongResultError, match=reason):
            fixture.time_reads(client, keys, value, hits, 0.05)


@pytest.mark.requires("nutcracker", "redis-benchmark")
def test_the_proxy_is_measured_beside_each_of_its_peers(monkeypatch):
    monkeypatch.setattr(fixture, "shape", partial(fixture.shape, 1, 1, 1))
    monkeypatch.setattr(servers, "HOT_KEYS", 20)
    figures = list(servers.proxy(Effort(1, 0.01)))
    assert [figure.beside for figure in figures] == [*["twemproxy"] * 2, *["one thread"] * 2, "Redis itself"]
    assert all(figure.ours > 0 < figure.peer for figure in figures)


@pytest.mark.requires("nutcracker")
def test_a_short_run_gives_every_figure_of_its_parts():
    done = distcache("bench", "shim", "switch", "--rounds", "1", "--seconds", "0.05", "--json")
    figures = json.loads(done.stdout)["figures"]
    assert [figure["beside"] for figure in figures] == [
        "twemproxy",
        "a P4 that only forwards",
        "a bare C forwarder",
    ]
    assert all(figure["ours"] > 0 < figure["peer"] for figure in figures)
    assert "choose from" in distcache("bench", "nothing", status=1).stderr


@pytest.mark.requires("nutcracker", "redis-benchmark")
def test_the_proxy_is_measured_in_each_kind_of_trouble(monkeypatch):
    monkeypatch.setattr(trouble, "CROWD", 100)
    monkeypatch.setattr(trouble, "HUGE_MGET", 1000)
    monkeypatch.setattr(trouble, "TIMEOUT", 30.0)
    figures = list(trouble.figures(Effort(1, 0.02)))
    assert len(figures) == 4 and all(figure.ours > 0 < figure.peer for figure in figures)


@pytest.mark.requires("nutcracker", "redis-benchmark")
def test_writes_are_measured_with_each_durability(monkeypatch):
    monkeypatch.setattr(writes, "CASES", {2: (*writes.CASES[1], writes.CASES[4][-1])})
    monkeypatch.setattr(writes, "FIRST_RUN", 800)
    figures = list(writes.figures(Effort(1, 0.01)))
    assert [figure.what.split()[-1] for figure in figures] == ["everysec"] * 4 + ["always"] * 4
    assert all(figure.ours > 0 < figure.peer and figure.goal for figure in figures)


@pytest.mark.requires("nutcracker")
def test_cache_nodes_are_measured_beside_both_kinds_of_sharding(monkeypatch):
    for name, value in {
        "RACKS": 1,
        "RACK_SERVERS": 2,
        "UPPER_NODES": 1,
        "KEYS": 50,
        "STORE_RATE": 1000,
    }.items():
        monkeypatch.setattr(cache_nodes, name, value)
    done = CliRunner().invoke(app, "bench nodes --rounds 1 --seconds 0.03 --json", catch_exceptions=False)
    figures = json.loads(done.stdout)["figures"]
    assert [figure["beside"] for figure in figures] == ["twemproxy", "Redis Cluster"] * 3
    assert all(figure["ours"] > 0 < figure["peer"] for figure in figures)


def test_no_read_through_cache_nodes_is_stale(monkeypatch):
    monkeypatch.setenv("PATH", str(Path(store_program("redis-8")).parent), prepend=os.pathsep)
    done = distcache("bench", "stale", "--rounds", "1", "--seconds", "0.2", "--json")
    (figure,) = json.loads(done.stdout)["figures"]
    assert (figure["ours"], figure["unit"], figure["met"]) == (0, "of 20", True)


def test_a_stale_or_wrong_value_is_noticed():
    one_write = Workload("", [b"item:1"] * 100_000, [Write(), *[None] * 99_999])
    with (
        stores.redis_server() as (address, _),
        redis.Redis(*address) as store,
        closing(CheckedLoad(one_write, 100, lambda _: address)) as load,
    ):
        load.fill()
        first = store.get("item:1")
        assert load.offer(0.01).requests
        for value, error in ((first, "was stale"), (first[:-1], "never written")):
            store.set("item:1", value)
            with pytest.raises(DistCacheError, match=error):
                load.offer(0.01)
        # The reader's database is a cache that is never invalidated.
        store.set("stale:key", values.make(b"stale:key", 0, 1000))
        with redis.Redis(*address, db=1) as writer:
            assert stale_reads.Trials(writer, store, lambda: 0).count_stale(1) == 1


def test_a_tunnel_is_measured_sealed_unprotected_and_on_two_threads():
    done = distcache("bench", "tunnels", "--rounds", "1", "--seconds", "0.01", "--json")
    figures = json.loads(done.stdout)["figures"]
    assert [figure["beside"] for figure in figures] == ["unprotected", "sealed", "one"] * 2
    assert all(figure["ours"] > 0 < figure["peer"] for figure in figures)


def test_a_shim_is_measured_on_one_thread_and_on_two():
    figures = list(shim_threads.figures(Effort(1, 0.05)))
    assert [figure.beside for figure in figures] == ["its Redis", *["one thread"] * 3]
    assert all(figure.ours > 0 < figure.peer for figure in figures)


def test_a_cache_node_is_measured_beside_redis():
    done = distcache("bench", "hits", "--rounds", "1", "--seconds", "0.05", "--json")
    (figure,) = json.loads(done.stdout)["figures"]
    assert figure["beside"] == "Redis's own GETs" and figure["ours"] > 0 < figure["peer"]


def test_import_and_export_are_measured(monkeypatch):
    monkeypatch.setattr(copying, "KEYS", 1500)
    figures = list(copying.figures(Effort(1, 0.01)))
    assert [figure.what.split()[0] for figure in figures] == ["import", "export"]
    assert all(figure.ours > 0 < figure.peer for figure in figures)


def test_writes_that_are_not_in_the_stores_give_no_figure():
    writes.check_count(b"200", 200)
    writes.check_values([VALUE] * 600 + [None] * 400, 100_000, 100_000)
    with pytest.raises(WrongResultError, match="after 200 increments"):
        writes.check_count(b"201", 200)
    for found, keys in (([VALUE] * 400 + [None] * 600, 100_000), ([None], 0), ([b"short"], 0)):
        with pytest.raises(WrongResultError, match="keys have a value"):
            writes.check_values(found, 100_000, keys)
