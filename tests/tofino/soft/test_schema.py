"""The names, types and widths in bfrt.json."""

import pytest

pytestmark = pytest.mark.switch


def test_the_schema_names_things_as_the_real_compiler_does(compile_p4):
    schema = compile_p4(
        top="""
            struct pair_t { bit<16> x; bit<16> y; }
            control Inner(in bit<32> word) {
                Register<pair_t, bit<8>>(7) cells;
                DirectCounter<bit<32>>(CounterType_t.PACKETS) seen;
                @name("renamed") action act(bit<9> port, bool flag) { seen.count(); }
                table t {
                    key = { word[11:4]: ternary; word: lpm @name("whole"); }
                    actions = { act; }
                    counters = seen;
                }
                table never_applied { actions = { act; } }
                apply { t.apply(); }
            }
        """,
        locals="Inner() inner; Meter<bit<8>>(3, MeterType_t.BYTES) m; Lpf<bit<32>, bit<8>>(5) f;",
        apply="inner.apply(hdr.h.a);",
        deparser_locals="Digest<pair_t>() d;",
    ).schema
    tables = {table["name"]: table for table in schema["tables"]}

    def shapes(fields):
        fields = [field.get("singleton", field) for field in fields]
        return [(field["name"], field["type"].get("width", field["type"]["type"])) for field in fields]

    assert {name: (table["table_type"], table["size"]) for name, table in tables.items()} == {
        "pipe.InParser.$PORT_METADATA": ("PortMetadata", 288),
        "pipe.In.inner.t": ("MatchAction_Direct", 512),
        "pipe.In.inner.cells": ("Register", 7),
        "pipe.In.m": ("Meter", 3),
        "pipe.In.f": ("Lpf", 5),
    }
    assert len({table["id"] for table in tables.values()}) == len(tables)

    table = tables["pipe.In.inner.t"]
    assert shapes(table["key"]) == [("word[11:4]", 8), ("whole", 32), ("$MATCH_PRIORITY", "uint32")]
    assert [key["match_type"] for key in table["key"]] == ["Ternary", "LPM", "Exact"]
    assert shapes(table["data"]) == [("$COUNTER_SPEC_PKTS", "uint64")]
    assert [(each["name"], each["action_scope"], shapes(each["data"])) for each in table["action_specs"]] == [
        ("In.inner.renamed", "TableAndDefault", [("port", 9), ("flag", 1)]),
        ("NoAction", "DefaultOnly", []),
    ]
    assert shapes(tables["pipe.In.inner.cells"]["data"]) == [
        ("In.inner.cells.x", 16),
        ("In.inner.cells.y", 16),
    ]
    assert shapes(tables["pipe.InParser.$PORT_METADATA"]["data"]) == [("$DEFAULT_FIELD", 64)]
    assert [(each["name"], shapes(each["fields"])) for each in schema["learn_filters"]] == [
        ("pipe.InDeparser.d", [("x", 16), ("y", 16)])
    ]
