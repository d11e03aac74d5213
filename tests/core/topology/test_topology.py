import json

import pytest

from distcache.core import topology
from distcache.core.errors import ConfigError

GOOD = """\
version: 1
spines: 2
leaves:
  - name: no
    servers:
      - {name: a, port: 1/0, mac: 02:00:00:00:10:20}
      - {name: b}
  - name: edge
    clients: 1
"""


def test_defaults_avoid_what_the_file_names():
    layout = topology.parse(GOOD)
    ports = [host.port for host in layout.servers] + [
        cable.port for cable in layout.cables if cable.leaf == "no"
    ]
    assert ports[0] == "1/0" and len(set(ports)) == 4
    assert len({host.address for host in layout.servers + layout.clients} | {layout.service}) == 4
    assert [switch.program for switch in layout.switches] == ["spine", "spine", "storage_leaf", "client_leaf"]


def test_yaml_traps_stay_text():
    layout = topology.parse(GOOD)
    assert (layout.leaves[0].name, layout.servers[0].mac) == ("no", "02:00:00:00:10:20")


def test_the_full_form_reads_back_the_same():
    layout = topology.parse(GOOD)
    assert topology.parse(json.dumps(layout.document())) == layout


@pytest.mark.parametrize("line", ["", "admission: recency"])
def test_the_default_admission_policy_is_not_stored(line):
    layout = topology.parse(GOOD + line)
    assert layout.admission == "" and "admission" not in layout.document()


@pytest.mark.parametrize(
    ("line", "stored"), [("", None), ("coherence: store-first", None), ("coherence: Two-Phase", "two-phase")]
)
def test_the_coherence_protocol_is_stored_unless_it_is_the_default(line, stored):
    document = topology.parse(GOOD + line).document()
    assert document.get("coherence") == stored
    assert topology.restore(document, "stored").coherence == (stored or "store-first")


def test_another_admission_policy_is_stored_and_read_back():
    layout = topology.parse(GOOD + "admission: Greedy")
    assert topology.restore(layout.document(), "stored").admission == layout.admission == "greedy"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_any_editor_will_do(tmp_path, encoding, line_end):
    (tmp_path / "t.yaml").write_bytes(GOOD.replace("\n", line_end).encode(encoding))
    assert topology.load(tmp_path / "t.yaml") == topology.parse(GOOD)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("spines: 2", "spines: 2\ncache_sise: 1", ":3: cache_sise: unknown key; did you mean cache_size?"),
        ("spines: 2", "spines: 2\nspines: 3", ":3: spines: is already set on line 2"),
        ("spines: 2", "spines: 0", ":2: spines: at least one is needed"),
        ("spines: 2", "spines: 2\ncache_size: 40000", ":3: cache_size: 40000 keys do not fit"),
        ("spines: 2", "spines: 2\ncache_size: lots", "'lots' will not do: write a whole number"),
        (
            "spines: 2",
            "spines: 2\nadmission: lru",
            ":3: admission: 'lru' will not do: it should be 'recency'",
        ),
        ("spines: 2", "spines: 2\ncoherence: none", "it should be 'store-first' or 'two-phase'"),
        ("version: 1", "version: 9", ":1: version: '9' will not do: this release reads version 1"),
        ("version: 1\n", "", "version: is missing; add `version: 1`"),
        (
            "{name: b}",
            "{name: b, port: 01/0}",
            ":7: leaves[0].servers[1].port: 1/0 is already the port on no of a",
        ),
        ("{name: b}", "{name: A}", ":7: leaves[0].servers[1].name: A is already the name of a host"),
        ("{name: b}", "{name: 'b; rm x'}", "use up to 63 letters"),
        ("{name: b}", "{address: 127.0.0.1}", "write a unicast address"),
        ("{name: b}", "{shim: nowhere}", "write HOST:PORT"),
        ("    clients: 1", "    servers: 1", "no leaf has clients"),
        ("    clients: 1", "    clients: 1\n    uplinks: [{spine: spine1}]", "edge has no path to spine2"),
        ("    clients: 1", "    clients: 1\n    uplinks: [{spine: x}]", "there is no spine x"),
        ("    clients: 1", "\tclients: 1", "indent with spaces, not tabs"),
        ("spines: 2", "spines: &a [*a]", "check the aliases"),
        ("spines: 2", "spines: 2\ncache_size: 2.000", ":3: cache_size: '2.000' will not do: write a whole"),
        ("version: 1", "version:\xa01", ":1: this is not YAML: replace the no-break space"),
        ("spines: 2", "spines: 2 # a\xa0b\n]", ":3: this is not YAML: while parsing"),
        ("{name: b}", "{name: b", ":8: this is not YAML: while parsing a flow mapping on line 7"),
        ("{name: b}", "{name: \x1b}", ":7: this is not YAML: remove the character '\\x1b'"),
        ("{name: b}", '"\\UFFFFFFFF"', ":7: this is not YAML: an escape or a number is out of range"),
        pytest.param("{name: b}", "[" * 2000, ":7: this is not YAML: it nests too deeply", id="deep"),
        pytest.param("leaves:", "leaves:" + "\n  - {}" * 600, ":3: leaves: the limit is 512", id="wide"),
        ("spines: 2", 'spines: 2\n"\\ud800": 1', ":3: '\\ud800': unknown key"),
        ("spines: 2", "spines: [{capacity: 1e308}]", ":2: spines[0].capacity: '1e308' will not do"),
        (GOOD, "", "a topology needs the keys"),
    ],
)
def test_an_error_is_named_with_its_line(old, new, message):
    with pytest.raises(ConfigError) as caught:
        topology.parse(GOOD.replace(old, new))
    assert message in str(caught.value)


def test_all_errors_come_at_once():
    with pytest.raises(ConfigError) as caught:
        topology.parse(GOOD.replace("clients", "client").replace("1/0", "one") + "colour: red\n", "t")
    assert [line.split(":")[1] for line in str(caught.value).splitlines()] == ["6", "9", "10"]


def test_many_errors_under_one_key_are_counted_and_hide_no_other():
    servers = "".join(f"      - {{port: x{number}}}\n" for number in range(200))
    with pytest.raises(ConfigError) as caught:
        topology.parse(GOOD.replace("      - {name: b}\n", servers) + "colour: red\n", "t")
    *shown, counted, other = str(caught.value).splitlines()
    assert [line.split(": ")[:2] for line in shown] == [
        [f"t:{6 + n}", f"leaves[0].servers[{n}].port"] for n in (1, 2, 3)
    ]
    assert counted.startswith("t:10: leaves[*].servers[*].port: 197 more mistakes here, on lines 10, 11, ")
    assert other.startswith("t:209: colour: unknown key")


@pytest.mark.parametrize(
    ("text", "last"),
    [
        (GOOD + "".join(f"{'k' * 500}{number}: 1\n" for number in range(100)), ""),
        (GOOD + "".join(f"k{number}: 1\n" for number in range(100)), "t:39: 71 more mistakes from here on"),
        ("version: 1\nspines: 256\nleaves:" + "\n- {servers: 200, clients: 56}" * 17, "more mistakes here"),
        ("version: 1\nspines: 256\nleaves: [{servers: 1, clients: 1, uplinks: [{spine: x}]}]", "250 more"),
    ],
    ids=["long keys", "many keys", "too few ports", "many spines"],
)
def test_the_errors_fit_a_screen(text, last):
    with pytest.raises(ConfigError) as caught:
        topology.parse(text, "t")
    lines = str(caught.value).splitlines()
    assert len(lines) <= 30 and max(map(len, lines)) < 400 and last in lines[-1]


def test_a_wrong_value_hides_no_clash_and_causes_no_further_errors():
    text = GOOD.replace("clients", "client").replace("{name: b}", "{port: 1/0, speed: fast}")
    with pytest.raises(ConfigError) as caught:
        topology.parse(text, "t")
    assert [line.split(": ")[:2] for line in str(caught.value).splitlines()] == [
        ["t:7", "leaves[0].servers[1].port"],
        ["t:7", "leaves[0].servers[1].speed"],
        ["t:9", "leaves[1].client"],
    ]
