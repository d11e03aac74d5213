"""The replay of a trace sends every request once, and checks each value."""

import json
from array import array

import pytest
import redis
from typer.testing import CliRunner

from distcache.cli import app
from distcache.clients.workloads import traces
from distcache.core.errors import ConfigError
from distcache.experiments.bench import fixture
from distcache.experiments.bench.method import WrongResultError
from distcache.experiments.bench.replay import Trace
from distcache.experiments.bench.traffic import Load, command
from support import stores


@pytest.mark.store
def test_each_request_is_sent_once_and_must_return_the_value_of_its_own_key():
    load = Load([command(b"a", b""), command(b"b", b"")], datagrams=False)
    with stores.redis_server() as (address, _), redis.Redis(*address) as store:
        store.mset({"a": "1", "b": "2"})
        for order in ([1], [0, 1, 1] * 100):
            store.config_resetstat()
            assert load.replay(address, array("I", order), b"12").requests == len(order)
            assert store.info("commandstats")["cmdstat_get"]["calls"] == len(order)
        store.set("b", "1")
        with pytest.raises(WrongResultError):
            load.replay(address, array("I", [0] * 200 + [1]), b"12")


@pytest.mark.lab
@pytest.mark.requires("nutcracker")
def test_a_trace_with_writes_gives_every_figure(tmp_path, monkeypatch):
    small = fixture.shape(1, 1, 1, cache_size=2)
    monkeypatch.setattr(fixture, "shape", lambda: small)
    rows = [f"get,k{number % 5}" for number in range(500)] + ["set,k1", "delete,k2"]
    (file := tmp_path / "trace.csv").write_text("\n".join(["op,key", *rows]))
    arguments = ["bench", "--trace", str(file), "--trace-columns", "op=1,key=2", "--rounds", "2", "--json"]
    done = CliRunner().invoke(app, arguments, catch_exceptions=False)
    figures = {figure["beside"]: figure for figure in json.loads(done.stdout)["figures"]}
    # LRU gets no hit on a loop that is longer than the cache, so there is no ratio to it.
    assert list(figures) == [
        "twemproxy",
        "Belady's optimum, 4 slots",
        "the best fixed set, 4 slots",
        "requests",
    ]
    best = figures["the best fixed set, 4 slots"]
    assert best["peer"] == pytest.approx(79.2) and 0 <= best["ours"] <= 99
    assert figures["twemproxy"]["ours"] > 0 < figures["twemproxy"]["peer"]


@pytest.mark.switch
def test_in_virtual_time_the_real_switches_and_shims_follow_bursts(tmp_path, monkeypatch):
    """Each key is read 12 times in 0.3 s. Its fourth read is reported, so at most 8 can be hits."""
    small = fixture.shape(1, 4, 1, cache_size=128)
    monkeypatch.setattr(fixture, "shape", lambda: small)
    keys = (f"get,k{burst}.{key}" for burst in range(60) for _ in range(12) for key in range(12))
    (file := tmp_path / "trace.csv").write_text("\n".join(["op,key", "set,k0.0", *keys]))
    arguments = ["bench", "--trace", str(file), "--virtual-rate", "480", "--json"]
    done = CliRunner().invoke(app, arguments, catch_exceptions=False)
    optimum, *_, insertions = json.loads(done.stdout)["figures"]
    assert optimum["peer"] == pytest.approx(100 * 11 / 12) and 55 < optimum["ours"] <= 100 * 8 / 12
    assert insertions["peer"] == pytest.approx(480)


def test_a_trace_is_cut_into_parts_that_are_not_empty(tmp_path):
    (file := tmp_path / "trace").write_text("a\nb\na\n")
    trace = Trace.read(traces.Source(file))
    assert [list(part) for part in trace.parts(2)] == [[0], [2, 0]]
    assert (trace.keys, len(trace.parts(5))) == (2, 3)


@pytest.mark.parametrize(
    ("text", "reason"), [("op,key\nset,a\n", "has no reads"), ("a\nb\nc\n", "has over 2 requests")]
)
def test_a_trace_that_cannot_be_replayed_whole_or_has_no_reads_is_refused(
    tmp_path, monkeypatch, text, reason
):
    monkeypatch.setattr(traces, "MOST_HELD", 2)
    (file := tmp_path / "trace").write_text(text)
    with pytest.raises(ConfigError, match=reason):
        Trace.read(traces.Source(file))


@pytest.mark.parametrize("arguments", ["replay", "shim --trace some", "--virtual-rate 100"])
def test_the_replay_and_its_trace_go_together(arguments):
    with pytest.raises(ConfigError, match="go together"):
        CliRunner().invoke(app, f"bench {arguments}", catch_exceptions=False)
