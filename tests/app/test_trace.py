"""`distcache trace`, on the shared lab, and on one with several pipes and the other coherence protocol."""

import json
import threading
from contextlib import closing, contextmanager

import pytest

from distcache.lab.record import LabRecord
from distcache.tofino import bfrt
from distcache.tofino.driver import Entry, Op, Update
from support import labs

pytestmark = [pytest.mark.lab]

SEVERAL_PIPES = """
version: 1
coherence: two-phase
hash_tags: true
spines: 1
leaves:
  - {name: rack, servers: 1, clients: [{port: 4}], uplinks: [{spine: spine1, port: 128}]}
"""


def trace(lab, *arguments, **options):
    return json.loads(lab.run("trace", *arguments, "--json", **options).stdout)


def screen(lab, *arguments, **options):
    return lab.run("trace", *arguments, env={"COLUMNS": "300"}, **options).stdout


def step(hop, name):
    return next(step for step in hop["steps"] if step["name"] == f"pipe.Ingress.{name}")


def ops(report):
    return [datagram["op"] for datagram in report["datagrams"]]


@contextmanager
def beside(lab, work):
    """Have another client repeat `work` during the block."""
    done = threading.Event()

    def repeat():
        with lab.client(timeout=20) as client:
            while not done.wait(0.002):
                work(client)

    thread = threading.Thread(target=repeat)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def test_a_miss_is_followed_to_its_shim_and_back(lab, client):
    client.set("trace:cold", "value")
    report = trace(lab, "get", "trace:cold", "--timeout", "20")
    request, reply = report["datagrams"][0], report["datagrams"][-1]
    server = json.loads(lab.run("explain", "trace:cold", "--json").stdout)["server"]
    assert (report["answered_by"], request["receiver"], report["value_bytes"]) == (server, server, 5)
    way = [hop["switch"] for hop in request["hops"]]
    assert (way[0], way[2]) == ("edge", server.partition("-")[0])
    assert ([hop["switch"] for hop in reply["hops"]], reply["receiver"]) == (way[::-1], request["sender"])
    keys = step(request["hops"][2], "cache.keys")
    assert (keys["hit"], keys["key"]["digest0"]) == (False, int(report["digest"][:8], 16))
    assert reply["note"].startswith("The shim answers OK")


def test_a_hit_among_other_reads_of_its_key_comes_from_the_copy_that_the_loads_favour(lab, client):
    client.set("trace:hot", "value")
    lab.heat(client, "trace:hot")
    with beside(lab, lambda other: other.mget(["trace:hot"] * 20)):
        report = trace(lab, "get", "trace:hot", "--timeout", "20")
    assert len({datagram["hops"][0]["frame"] for datagram in report["datagrams"]}) == 1
    hops = report["datagrams"][0]["hops"]
    spine, leaf = (
        step(hops[0], f"dispatch.{name}_loads.cells")["results"]["result"] for name in ("spine", "leaf")
    )
    hinted = step(hops[0], "dispatch.choice")["key"]["spine_only"]
    assert hinted or report["answered_by"].startswith("spine" if spine <= leaf else "rack")
    assert f" {spine}" in hops[0]["notes"][1] and f" {leaf}" in hops[0]["notes"][1]
    (hit,) = (hop for hop in hops if hop["op"] != hop["out_op"])
    assert hit["switch"] == report["answered_by"] and "holds a value of 5 bytes" in hit["notes"][0]
    assert step(hit, "values.block0.word0.cells")["results"]["result"] == int.from_bytes(b"valu", "big")


def test_a_write_shows_its_replacement_and_without_a_value_changes_nothing(lab, client):
    client.set("trace:written", "old", ex=5000)
    lab.heat(client, "trace:written")
    report = trace(lab, "set", "trace:written", "--timeout", "20")
    assert ops(report)[0] == "COMMAND" and "REPLY" in ops(report)
    assert (client.get("trace:written"), client.ttl("trace:written") > 0) == (b"old", True)
    coherence = [one for one in report["datagrams"] if one["hops"][-1]["out_op"] == "ACK"]
    notes = " ".join(note for datagram in coherence for hop in datagram["hops"] for note in hop["notes"])
    assert "becomes invalid" in notes and notes.count("takes the value") >= 2

    text = screen(lab, "set", "trace:written", "new", "--timeout", "20")
    assert client.get("trace:written") == b"new"
    for expected in (
        "SET: edge-c1 > edge > spine",
        "-> store_at(address=198.18.",
        "write_cell in 32 registers",
    ):
        assert expected in text


def test_the_brief_screen_has_no_tables_and_a_key_stays_text(lab, client):
    text = screen(lab, "set", "\x1b[31m[bold]", "--brief", "--timeout", "20")
    assert "the set of \\x1b[31m[bold] in" in text and "It needed no coherence packet." in text
    assert "admission.rules" not in text and not client.exists("\x1b[31m[bold]")


@pytest.fixture(scope="module")
def pipes(tmp_path_factory):
    with labs.running(tmp_path_factory.mktemp("pipes"), SEVERAL_PIPES) as running:
        yield running


def test_two_phases_are_followed_through_each_pipe_and_past_the_reply(pipes):
    with pipes.client(timeout=20) as client:
        pipes.heat(client, "{tag}key")
    report = trace(pipes, "set", "{tag}key", "new", "--timeout", "20")
    assert {"SET", "INVALIDATE", "REPLY", "UPDATE"} == set(ops(report))
    invalidation = next(datagram for datagram in report["datagrams"] if datagram["op"] == "INVALIDATE")
    emptied = {
        (hop["switch"], hop["pipe"]) for hop in invalidation["hops"] if "becomes invalid" in str(hop["notes"])
    }
    assert emptied == {("rack", 0), ("rack", 1), ("spine1", 0)}


def test_a_lost_request_fails_the_trace_and_says_where(pipes):
    address = LabRecord.running_in(pipes.folder / ".distcache/lab").bfrt_address("spine1")
    with closing(bfrt.connect_unbound(str(address))) as driver:
        lose = Entry({"dev_port": 0}, {"rx_loss_ppm": 1_000_000})
        driver.write([Update(Op.MODIFY, "soft.port.impairment", lose)])
        text = screen(pipes, "get", "lost", "--timeout", "0.3", status=1)
        driver.clear("soft.port.impairment")
    # The probes may have had the spine fenced by then.
    assert "The GET was lost at port" in text and "> (lost)" in text
