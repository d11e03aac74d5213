"""`distcache switch dump`, on a lab."""

import json

import pytest

from distcache.core.protocol.keys import digest_of
from support import labs


def dump(lab, *arguments, **options):
    tables = json.loads(lab.run("switch", "dump", *arguments, "--json", **options).stdout)["tables"]
    return {table["name"].removeprefix("pipe.Ingress."): table for table in tables}


def test_a_cached_key_is_found_with_its_slot_and_its_value_only_on_request(lab, client):
    client.set(b"dumped", b"abcd")
    lab.heat(client, b"dumped")
    spine = next(name for name in lab.holders(b"dumped") if name.startswith("spine"))
    tables = dump(lab, spine, "--limit", "1000")
    digest0 = int.from_bytes(digest_of(b"dumped")[:4], "big")
    (slot,) = (e["data"]["slot"] for e in tables["cache.keys"]["entries"] if e["key"]["digest0"] == digest0)
    hits = {
        e["key"]["$COUNTER_INDEX"]: e["data"]["$COUNTER_SPEC_PKTS"] for e in tables["cache.hits"]["entries"]
    }
    assert hits[slot] > 0
    assert [port["data"]["$PORT_UP"] for port in tables["$PORT"]["entries"]] == [True] * 3
    assert [name for name in tables if name.startswith("values.")] == []

    (word,) = dump(lab, spine, "block0.word0.cells", "--values", "--cells", str(slot)).values()
    assert next(iter(word["entries"][0]["data"].values()))[0] == int.from_bytes(b"abcd", "big")


def test_all_of_a_table_and_an_array_come_in_pages_through_a_named_controller(lab, tmp_path):
    controller = ("--controller", lab.nodes("controller")[0]["address"], "--dir", tmp_path)
    tables = dump(lab, "edge", "server_buckets", "hints.cells", "--all", "--zeros", *controller)
    assert sorted(entry["key"]["bucket"] for entry in tables["dispatch.server_buckets"]["entries"]) == list(
        range(4096)
    )
    assert len(tables["dispatch.hints.cells"]["entries"]) == tables["dispatch.hints.cells"]["size"]
    assert [table["complete"] for table in tables.values()] == [True, True]


def test_the_screen_has_names_for_numbers_and_says_what_it_left_out(lab):
    screen = lab.run("switch", "dump", "edge").stdout
    for text in (
        "dispatch.server_buckets: 4,096 of 4,096 entries in use, the first 20 shown",
        "task=DISPATCH op=GET pinned=1 priority=0 -> ask_pinned(copy=LEAF)",
        "default -> deliver(address=198.18.0.1)",
        "rx bytes",
        "Not all was read.",
    ):
        assert text in screen


def test_the_list_has_the_chips_own_tables_and_one_that_cannot_be_listed_fails_the_dump(lab):
    assert dump(lab, "edge", "--list")["tf1.pktgen.port_cfg"]["type"] == "PktgenPortCfg"
    tables = dump(lab, "edge", "tf1.pktgen.port_cfg", "$PORT", status=1)
    assert "does not support" in tables["tf1.pktgen.port_cfg"]["problem"]
    assert tables["$PORT"]["complete"]


@pytest.mark.parametrize(
    ("arguments", "error"),
    [
        (["spine9"], "no switch spine9; it has spine1, spine2, rack1"),
        (["rack1", "values"], "pass --values"),
        (["rack1", "--cells", "9-3"], "--cells is '9-3'"),
    ],
)
def test_mistakes_are_named(lab, arguments, error):
    assert error in labs.distcache("switch", "dump", *arguments, cwd=lab.folder, status=1).stderr
