import json
import subprocess
import sys
from pathlib import Path

import pytest
from typer.testing import CliRunner

from distcache.cli import app
from distcache.core.errors import ConfigError
from support.labs import DEFAULT
from support.programs import ROOT
from support.traces import FILES, WITH_WRITES

pytestmark = pytest.mark.process

CASES = Path(__file__).parents[3] / "shared/cases"
WITHOUT_EXTRA = """
import sys
sys.modules.update(numpy=None, scipy=None, matplotlib=None)
from distcache.cli import main
main()
"""


def plan(*arguments):
    result = CliRunner().invoke(app, ["plan", *map(str, arguments)], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def test_a_topology_and_a_trace(tmp_path):
    trace = tmp_path / "[bold]\x1b[2J.txt"
    trace.write_text("only\n")
    result = json.loads(plan(DEFAULT, "--trace", trace, "--json"))
    assert (result["measured"], result["servers"], result["cache_size"]) == (False, 16, 256)
    rates = {name: round(one["throughput"], 6) for name, one in result["mechanisms"].items()}
    assert rates == {
        "nocache": 1,
        "partition": 4,
        "replication": 16,
        "distcache": 8,
        "adaptive": 16,
        "one-hash": 8,
        "random": 8,
    }
    assert result["mechanisms"]["partition"]["bottleneck"].startswith("leaf rack")
    text = plan("--racks", 2, "--trace", trace, "--write-ratio", 0.5)
    assert text.startswith("A fluid model, not a measurement.")
    assert "Load: [bold]\\x1b[2J.txt, keys: 1, writes: 50%" in text


def plan_for(tmp_path, data, *options):
    (trace := tmp_path / "a.trace").write_bytes(data)
    return json.loads(plan("--racks", 2, "--rack-servers", 8, "--trace", trace, "--json", *options))


@pytest.mark.parametrize("format_", FILES)
def test_every_format_gives_its_keys_and_writes_and_is_named(tmp_path, format_):
    result = plan_for(tmp_path, FILES[format_], *(["--trace-format", "uint64"] * (format_ == "uint64")))
    assert (result["keys"], result["write_ratio"]) == (50, 0.1 * (format_ in WITH_WRITES))
    assert (result["trace"]["format"], result["trace"]["requests"]) == (format_, 500)
    assert result["mechanisms"]["distcache"]["advised_cache_size"] > 0


def test_the_columns_that_were_taken_are_shown(tmp_path):
    result = plan_for(tmp_path, b"a,b\n1,2\n1,3\n", "--trace-columns", "key=b")
    assert (result["keys"], result["trace"]["columns"]) == (2, {"key": {"number": 2, "name": "b"}})
    shown = plan("--racks", 2, "--trace", tmp_path / "a.trace", "--trace-columns", "key=1")
    assert "Trace: delimited, columns: key=1 (a)\n" in shown


@pytest.mark.skipif(not CASES.exists(), reason="needs ../shared/cases")
def test_the_traces_that_users_brought():
    files = sorted(CASES.glob("trace*"))
    assert files
    for file in files:
        options = ["--trace-format", "uint64"] * ("64-bit" in file.name)
        result = json.loads(plan("--racks", 1, "--trace", file, "--json", *options))
        writes = any(word in file.name for word in ("twitter", "kvcache", "monitor"))
        assert (result["keys"], result["write_ratio"]) == (50, 0.1 * writes), file.name


def test_a_trace_in_which_no_key_comes_twice_is_questioned(tmp_path):
    assert plan_for(tmp_path, b"1:a\n2:a\n3:a\n")["notes"][0].startswith("No key comes twice")


def rates(result):
    return {name: round(one["throughput"], 6) for name, one in result["mechanisms"].items()}


def test_a_value_that_no_switch_holds_is_not_cached(tmp_path):
    fits, too_long = (plan_for(tmp_path, b"key,size\nhot,0\nhot,%d\n" % size) for size in (512, 513))
    assert rates(fits)["partition"] == 8 and "take several slots" in fits["notes"][0]
    assert set(rates(too_long).values()) == {1} and "100% of the requests" in too_long["notes"][0]


def test_cache_nodes_hold_longer_values(tmp_path):
    def planned(size):
        (trace := tmp_path / "a.trace").write_bytes(b"key,size\nhot,0\nhot,%d\n" % size)
        return json.loads(plan(ROOT / "examples/cache-nodes.yaml", "--trace", trace, "--json"))

    fits, too_long = planned(1008), planned(1009)
    assert rates(fits)["partition"] > 1 and not any("bytes" in note for note in fits["notes"])
    assert set(rates(too_long).values()) == {1} and "more than 1,008 bytes" in too_long["notes"][0]


def test_writes_count_against_the_keys_that_get_them(tmp_path):
    data = b"key,op,count\nhot,get,5000\n" + b"".join(b"log%d,set,1\n" % n for n in range(5000))
    own, even = (plan_for(tmp_path, data, *options) for options in ([], ["--write-ratio", 0.5]))
    assert own["write_ratio"] == even["write_ratio"] == 0.5
    assert rates(own)["nocache"] == rates(even)["nocache"] < 2
    assert rates(even)["distcache"] < 4 and min(rates(own)["distcache"], rates(own)["adaptive"]) > 15


def test_adaptive_leaves_out_only_the_key_that_is_written_too_often(tmp_path):
    data = b"key,op,count\nread,get,80\nbusy,get,10\nbusy,set,10\n"
    assert rates(plan_for(tmp_path, data, "--coherence", "two-phase"))["adaptive"] == 5
    assert 9 < rates(plan_for(tmp_path, data))["adaptive"] < 10


def test_the_protocol_is_the_topologys_unless_the_option_names_another(tmp_path):
    file = tmp_path / "two-phase.yaml"
    file.write_text("{version: 1, coherence: two-phase, spines: 2, leaves: [{servers: 4}, {clients: 1}]}")
    own, other = (
        json.loads(plan(file, "--keys", 100, "--write-ratio", 0.5, "--json", *options))
        for options in ([], ["--coherence", "store-first"])
    )
    assert (own["coherence"], other["coherence"]) == ("two-phase", "store-first")
    assert rates(own)["distcache"] < rates(other)["distcache"]


def test_a_third_layer_adds_a_copy_of_the_hottest_key(tmp_path):
    (trace := tmp_path / "trace.txt").write_text("only\n")
    options = ("--trace", trace, "--json")
    result = json.loads(plan("--racks", 4, "--rack-servers", 10, "--layers", 3, *options))
    assert (result["layers"], result["spines"]) == (3, 8)
    wanted = {"nocache": 1, "partition": 10, "replication": 80, "distcache": 30, "adaptive": 80, "random": 30}
    assert rates(result) == pytest.approx(wanted)
    spines = "[{layer: 3, capacity: 4}, {capacity: 2}]"
    (file := tmp_path / "three.yaml").write_text(
        f"version: 1\nspines: {spines}\nleaves: [{{servers: 10}}, {{clients: 1}}]\n"
    )
    assert rates(json.loads(plan(file, *options)))["random"] == pytest.approx(30)
    assert "Spines: 1 + 1 in two layers" in plan(file, "--trace", trace)


def test_spines_and_uniform_writes():
    options = ("--spines", 1, "--spine-speed", 0.5, "--write-ratio", 0.1, "--uniform-writes", "--json")
    result = json.loads(plan("--racks", 2, "--rack-servers", 8, *options))
    assert (result["spines"], result["uniform_writes"], rates(result)["nocache"]) == (1, True, 4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--zipf", "1", "--ycsb", "f"], "--zipf and --ycsb each choose the load"),
        (["--trace-format", "twitter"], "give --trace FILE too"),
        (["--trace", "f", "--trace-format", "csv"], "choose one of lines, delimited"),
        (["--trace", "f", "--keys", "5"], "has its own keys"),
        (["--cluster", "4"], "go together"),
        (["--write-ratio", "nan"], "give a share from 0 to 1"),
        (["--coherence", "three-phase"], "choose store-first or two-phase"),
        (["--spine-speed", "nan"], "give a number of racks"),
        (["--uniform-writes"], "add --write-ratio"),
        ([DEFAULT, "--spines", "4"], "has its own spines"),
        ([DEFAULT, "--layers", "3"], "has its own layers"),
        ([DEFAULT, "--racks", "4"], "has its own racks"),
    ],
)
def test_bad_options_are_explained(arguments, message):
    with pytest.raises(ConfigError, match=message):
        plan(*arguments)


@pytest.mark.parametrize("command", [["plan"], ["eval", "skew"]])
def test_without_the_extra_the_command_line_starts_and_says_how_to_install_it(command):
    result = subprocess.run([sys.executable, "-c", WITHOUT_EXTRA, *command], capture_output=True, text=True)
    assert result.returncode == 1
    assert result.stderr.startswith("error: this command needs numpy, scipy") and "'.[eval]'" in result.stderr


def recirculation(*arguments):
    found = json.loads(plan(*arguments, "--keys", 100, "--json"))["recirculation"]
    return found["requests"], {one.pop("switch"): one for one in found["switches"]}


def test_recirculation_limits_coherence_unless_there_is_one_pipe():
    requests, switches = recirculation("--racks", 2, "--write-ratio", 0.5)
    # A round is two frames of 262 bytes on the wire.
    assert switches["spine"]["rounds"] == int(100e9 / 8 / 524) and switches["spine"]["walking_replies"] == 0
    leaf = switches["leaf"]
    assert (leaf["pipes"], leaf["assumed"], leaf["walking_replies"]) == (4, True, 8_140_000)
    assert leaf["rounds"] == pytest.approx((1 - leaf["reply_share"]) * 100e9 / 8 / 524, rel=1e-3)
    assert requests == 2 * leaf["rounds"]
    assert recirculation("--racks", 2, "--pipes", 1) == (None, {})
    assert "8.1 M/s, at most 45%   13.1 M rounds/s" in plan("--racks", 2, "--keys", 100)


def test_recirculation_follows_a_topologys_ports(tmp_path):
    (file := tmp_path / "pipes.yaml").write_text(
        """
        version: 1
        spines: 1
        leaves:
          - {name: rack, servers: [{port: 128}], uplinks: [{spine: spine1, port: 0, spine_port: 0}]}
          - {name: near, clients: [{port: 4}], uplinks: [{spine: spine1, port: 0, spine_port: 4}]}
          - {name: far, clients: [{port: 2/0}], uplinks: [{spine: spine1, port: 1/0, spine_port: 8}]}
        """
    )
    _, switches = recirculation(file)
    assert {
        name: (one["assumed"], one["walking_replies"], one["rounds"]) for name, one in switches.items()
    } == {
        "rack": (False, 0, int(100e9 / 8 / 262)),
        "far": (True, 8_140_000, None),
    }
    assert list(recirculation(file, "--pipes", 1)[1]) == ["rack"]
