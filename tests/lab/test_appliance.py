"""examples/appliance.yaml as a lab: it serves coherently, and the operator's tools are right about it."""

import itertools
import json
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import pytest

from distcache.control import keys, lease
from distcache.lab import datasets
from distcache.lab.record import LabRecord
from support import histories, labs
from support.labs import eventually
from support.packets_tshark import tshark

EXAMPLE = (Path(__file__).parents[2] / "examples/appliance.yaml").read_text()


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with labs.running(tmp_path_factory.mktemp("lab"), EXAMPLE) as lab:
        yield lab


def key_of(lab, spine, prefix):
    """Return a key whose upper node is this one, and its server."""
    state = lease.load(LabRecord.require(lab.folder / ".distcache/lab").data / datasets.CONTROLLER_STATE)
    names = (f"{prefix}:{number}" for number in itertools.count())
    key = next(name for name in names if keys.spines_of(state, name.encode()) == [spine])
    return key, keys.owner(state, key.encode())


def report(lab, *arguments):
    return json.loads(lab.run(*arguments, "--json").stdout)


def ways(trace):
    return [
        (each["op"], *(f"{hop['switch']}>{hop['to']}" for hop in each["hops"])) for each in trace["datagrams"]
    ]


def notes(trace):
    return " ".join(note for each in trace["datagrams"] for hop in each["hops"] for note in hop["notes"])


@contextmanager
def reading(lab, key):
    """Heat a key, and go on reading it during the block."""
    with lab.client(timeout=30) as client, ThreadPoolExecutor(1) as pool:
        lab.heat(client, key)
        done = []
        reader = pool.submit(eventually, lambda: (client.mget([key] * 8), done)[1], 300)
        try:
            yield
        finally:
            done.append(True)
        reader.result()


def test_reads_that_the_appliance_answers_are_linearizable(lab):
    programs = [[sys.executable, histories.PROGRAM, "client", lab.service, name] for name in "ab"]
    with histories.recording(*programs) as history:
        eventually(lambda: lab.call("agent-chip", "counters")["hits"] > 300, 120)
    assert history.violations() == {}
    assert sum(request.command == "set" and request.status == "ok" for request in history.requests) > 50


def test_a_value_that_outgrows_the_appliance_is_left_to_its_lower_node(lab):
    key, server = key_of(lab, "chip", "growing")
    with lab.client(timeout=30) as client:
        client.set(key, b"s" * 128)
        lab.heat(client, key)
        assert [place["switch"] for place in report(lab, "explain", key)["places"]] == ["chip", server.leaf]
        client.set(key, b"l" * 1000)
        assert set(client.mget([key] * 100)) == {b"l" * 1000}
        eventually(lambda: client.get(key) and lab.holders(key.encode()) == [server.leaf])


@pytest.mark.parametrize("upper", ["chip", "upper2"])
def test_a_trace_shows_a_write_bypass_the_upper_layer_and_its_coherence_packet_visit_it(lab, upper):
    key, server = key_of(lab, upper, "traced")
    lower, shim = server.leaf, server.name
    with lab.client(timeout=30) as client:
        lab.heat(client, key)

    def without_resends():
        trace = report(lab, "trace", "set", key, "value", "--timeout", "30")
        return len(trace["datagrams"]) == 3 and trace

    trace = eventually(without_resends, 120)
    assert ways(trace) == [
        ("SET", f"edge>{lower}", f"{lower}>{shim}"),
        ("REPLACE", f"{lower}>{upper}", f"{upper}>{lower}", f"{lower}>{shim}"),
        ("REPLY", f"{lower}>edge", "edge>operator"),
    ]
    assert "crosses" not in notes(trace) and "spine number" not in notes(trace)


def test_a_trace_says_why_a_read_bypasses_its_upper_node(lab):
    key, server = key_of(lab, "chip", "cold")
    why = f"It bypasses chip and asks {server.leaf}, as no reply has shown the key to be cached."
    eventually(lambda: why in notes(report(lab, "trace", "get", key, "--timeout", "30")), 120)


@pytest.mark.requires("tshark")
def test_top_counts_the_hits_and_a_capture_shows_them_inside_the_tunnel(lab):
    key, _ = key_of(lab, "chip", "watched")
    with reading(lab, key):
        top = report(lab, "top", "--interval", "0.2")
        lab.run("capture", "chip", "edge", "--count", "200", "--write", "chip.pcap")
    assert top["hit_ratio"] > 0.99
    assert {each["name"]: each["role"] for each in top["switches"]}["chip"] == "appliance"
    shown = tshark(lab.folder / "chip.pcap")
    assert "GET at SPINE" in shown and "REPLY ABSENT from SPINE" in shown


@pytest.mark.parametrize(
    ("name", "step"),
    [
        ("partition", "the client leaf's lease runs out"),
        ("all-controllers", "reads bypass the spines"),
    ],
)
def test_a_drill_passes_with_the_steps_for_tunnels(lab, name, step):
    result = lab.run("drill", name, "--slack", "10", "--json")
    summary = json.loads(result.stdout)
    assert (summary["passed"], summary["stale_reads"], summary["lost_writes"]) == (True, 0, 0)
    assert step in result.stderr


def test_a_tunnel_that_shares_its_ports_is_no_victim(lab):
    refused = lab.run("fault", "inject", "link", "edge/lower1", status=1)
    assert "the tunnel from edge to lower1 shares its ports with others" in refused.stderr
