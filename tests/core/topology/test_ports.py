"""The ports that a topology may name, and those that it is given."""

import json

import pytest

from distcache.control import growth
from distcache.control.state import State
from distcache.core import topology
from distcache.core.errors import ConfigError
from distcache.lab.record import LabRecord


def leaf_with(*servers, chip="tofino"):
    """The first server is on line 7."""
    lines = "".join(f"      - {{{server}}}\n" for server in servers)
    return f"version: 1\nspines: 1\nleaves:\n  - clients: 1\n    chip: {chip}\n    servers:\n{lines}"


def ports_of(layout):
    return [wire.port for wire in layout.cables + layout.servers + layout.clients]


@pytest.mark.parametrize(
    ("chip", "servers", "key", "words"),
    [
        ("tofino", ["port: 1/0, speed: 100G", "port: 1/1"], "port", "1/0 takes the lane of port 1/1"),
        ("tofino", ["port: 8, speed: 40G", "port: 11"], "port", "8 takes the lane of port 11"),
        ("tofino2", ["port: 1/0, speed: 100G", "port: 1/2"], "port", "1/0 takes the lane of port 1/2"),
        ("tofino", ["port: 5/0, speed: 400G, fec: rs"], "speed", "a Tofino 1 has no 400G"),
        ("tofino", ["speed: 200G, fec: rs"], "speed", "write 10G, 25G, 40G, 50G or 100G"),
        ("tofino", ["speed: 1G"], "speed", "a Tofino 1 has no 1G"),
        ("tofino", ["fec: rs"], "fec", "write fec: none or fc"),
        ("tofino", ["port: 64, speed: 100G, fec: rs"], "fec", "write fec: none"),
        ("tofino2", ["speed: 400G"], "fec", "write fec: rs"),
        ("tofino2", ["port: 2/2, speed: 100G"], "fec", "write fec: rs"),
        ("tofino", ["port: 2/2, speed: 100G, fec: rs"], "port", "starts at lane 0;"),
        ("tofino2", ["port: 2/1, speed: 1G"], "port", "starts at lane 0, 2, 4 or 6;"),
        ("tofino", ["port: 2/4"], "port", "a Tofino 1 has no port 2/4"),
        ("tofino", ["port: 0/0"], "port", "a Tofino 1 has no port 0/0"),
        ("tofino2", ["port: 40/0"], "port", "a Tofino 2 has no port 40/0"),
        ("tofino", ["port: 68"], "port", "68 is no Ethernet port"),
        ("tofino", ["port: 900"], "port", "900 is no Ethernet port"),
        ("tofino2", ["port: 0"], "port", "0 is no Ethernet port"),
    ],
)
def test_an_impossible_port_is_the_one_error_and_is_named_with_its_line(chip, servers, key, words):
    with pytest.raises(ConfigError) as caught:
        topology.parse(leaf_with(*servers, chip=chip), "t")
    (message,) = str(caught.value).splitlines()
    assert message.startswith(f"t:7: leaves[0].servers[0].{key}: on leaf1, ") and words in message


@pytest.mark.parametrize(
    ("more", "start"),
    [
        ("    uplinks: [{spine: spine1, speed: 400G, fec: rs}]", "leaves[0].uplinks[0].speed: on spine1, "),
        (
            "testbed: {more_cables: [{port: 2/4, spine_port: 2/4}]}",
            "testbed.more_cables[0].spine_port: on spine1",
        ),
        (
            "testbed: {hardware: {spine_bfrt: 'a:1', leaf_bfrt: 'b:1', server_interface: c, "
            "client_interface: d, server_port: 3/1}}",
            "testbed.hardware.server_port: on leaf1, port 3/1 cannot run at 40G",
        ),
    ],
)
def test_each_end_of_each_cable_has_to_suit_its_own_chip(more, start):
    with pytest.raises(ConfigError) as caught:
        topology.parse(leaf_with("speed: 40G", chip="tofino2") + more, "t")
    (message,) = str(caught.value).splitlines()
    assert message.startswith(f"t:8: {start}")


@pytest.mark.parametrize(
    ("chip", "servers", "ports"),
    [
        ("tofino", ["speed: 100G", "speed: 100G"], "1/0 2/0 3/0 1/1"),
        ("tofino", ["port: 1/0, speed: 40G", "speed: 50G"], "2/0 1/0 2/2 2/1"),
        ("tofino2", ["speed: 400G, fec: rs", "speed: 1G", "speed: 1G"], "1/0 2/0 1/2 3/0 1/1"),
        # These are the first release's too.
        ("tofino", ["", "port: 1/1", "speed: 25G", ""], "1/0 1/2 1/1 1/3 2/0 2/1"),
        ("tofino2", [""] * 4, "1/0 1/1 1/2 1/3 2/0 2/1"),
    ],
)
def test_default_ports_leave_room_for_their_lanes(chip, servers, ports):
    assert ports_of(topology.parse(leaf_with(*servers, chip=chip))) == ports.split()


@pytest.mark.parametrize("chip", ["tofino", "tofino2"])
@pytest.mark.parametrize(("speed", "most"), [("10G", 254), ("100G", 63)])
def test_default_ports_fill_the_chip_and_then_run_out(chip, speed, most):
    assert len(topology.parse(leaf_with(*[f"speed: {speed}"] * most, chip=chip)).servers) == most
    with pytest.raises(ConfigError, match="port on leaf1 is left for"):
        topology.parse(leaf_with(*[f"speed: {speed}"] * (most + 1), chip=chip))


def test_a_default_port_stays_unless_it_no_longer_fits():
    before = topology.parse(leaf_with("name: a", "name: b"))
    after = topology.parse(leaf_with("name: new", "name: a, speed: 100G", "name: b"), previous=before)
    assert ports_of(before) == ["1/0", "1/1", "1/2", "1/3"]
    assert ports_of(after) == ["1/0", "1/1", "2/0", "1/2", "1/3"]


def test_a_stored_topology_opens_with_a_port_that_the_parser_refuses(tmp_path):
    document = topology.parse(leaf_with("", "")).document()
    document["leaves"][0]["servers"][0]["speed"] = "400G"
    with pytest.raises(ConfigError):
        topology.parse(json.dumps(document))
    fields = {"version": 1, "topology": document, "dataset": "1", "driver": "grpc", "namespaces": None}
    fields |= {"controllers": 1, "store": "redis", "ports": {}, "processes": {}}
    (tmp_path / "lab.json").write_text(json.dumps(fields))
    assert LabRecord.load(tmp_path).topology.document() == document
    state = growth.initial_state("ours", topology.parse(leaf_with("", ""))).encode() | {"topology": document}
    assert State.decode(state).topology.document() == document
