"""The software switch's match-action tables, checked with packets."""

import random

import pytest

from distcache.tofino.driver import Entry, Prefix, Range, Ternary
from distcache.tofino.soft.errors import (
    BadArgumentError,
    ConstEntryError,
    EntryExistsError,
    EntryNotFoundError,
    TableFullError,
)

pytestmark = pytest.mark.switch

PUT = "action put(bit<32> value) { hdr.h.c = value; }"


@pytest.fixture
def with_table(bench):
    def make(properties, more="", apply="t.apply();", **parts):
        switch = bench(locals=f"{PUT} {more} table t {{ {properties} }}", apply=apply, **parts)
        return switch, switch.switch.table("pipe.In.t")

    return make


def put(key, value):
    return Entry(key, {"value": value}, "In.put")


def test_an_exact_table_follows_a_dictionary_through_random_changes(with_table):
    switch, table = with_table("key = { hdr.h.a: exact; } actions = { put; } size = 300;")
    model, draw = {}, random.Random(2)
    for step in range(1, 6000):
        a = draw.randrange(500)
        key = {"hdr.h.a": a}
        if a in model and draw.random() < 0.5:
            table.delete(key)
            del model[a]
        elif a in model:
            table.modify(put(key, step))
            model[a] = step
        elif len(model) == 300:
            with pytest.raises(TableFullError):
                table.add(put(key, step))
        else:
            table.add(put(key, step))
            model[a] = step
        if step % 500 == 0:
            assert [switch.c(a) for a in range(500)] == [model.get(a, 0) for a in range(500)]
    assert table.entries() == [put({"hdr.h.a": a}, value) for a, value in model.items()]
    table.clear()
    assert len(table) == 0
    assert not any(switch.c(a) for a in model)


def test_the_longest_prefix_wins(with_table):
    switch, table = with_table(
        'key = { hdr.h.b: exact @name("vrf"); hdr.h.a: lpm @name("to"); } actions = { put; }'
    )
    draw = random.Random(3)
    addresses = [draw.getrandbits(32) & 0xC0C0C0C3 for _ in range(100)]
    routes = {(a >> 32 - n << 32 - n, n): 0 for a in addresses for n in [draw.choice([0, 1, 8, 17, 31, 32])]}
    for value, route in enumerate(routes, 1):
        routes[route] = value
        table.add(put({"vrf": 1, "to": Prefix(*route)}, value))
    while routes:
        for a in addresses:
            found = [(n, value) for (prefix, n), value in routes.items() if (a ^ prefix) >> 32 - n == 0]
            assert switch.c(a, 1) == max(found, default=(0, 0))[1]
        assert switch.c(addresses[0], 2) == 0
        for route in draw.sample(list(routes), min(len(routes), 10)):
            table.delete({"vrf": 1, "to": Prefix(*route)})
            del routes[route]


def test_the_lowest_priority_wins_among_ternary_and_range_entries(with_table):
    switch, table = with_table(
        "key = { hdr.h.a: ternary; hdr.h.b[15:0]: range; hdr.h.isValid(): exact; } actions = { put; }"
    )
    valid = {"hdr.h.$valid": 1}
    narrow = {**valid, "hdr.h.a": Ternary(0x10, 0xF0), "hdr.h.b[15:0]": Range(5, 9), "$MATCH_PRIORITY": 1}
    table.add(put({**valid, "$MATCH_PRIORITY": 7}, 70))
    table.add(put(narrow, 10))
    table.add(put({"hdr.h.$valid": 0}, 99))
    assert [switch.c(0x11F, b) for b in (4, 5, 9, 10, 0x10005)] == [70, 10, 10, 70, 10]
    assert switch.c(0x20, 5) == 70
    assert table.get(narrow) == put(narrow, 10)
    table.delete(narrow)
    assert switch.c(0x11F, 5) == 70


@pytest.mark.parametrize(
    ("match", "key"),
    [("exact", 1 << 127 | 5), ("lpm", Prefix(1 << 127, 70)), ("ternary", Ternary(1 << 127, 3 << 126))],
)
def test_keys_and_data_of_128_bits(with_table, match, key):
    switch, table = with_table(
        f"key = {{ hdr.h.x: {match}; }} actions = {{ wide; }}",
        more="action wide(bit<128> value) { hdr.h.x = value; }",
        fields="bit<128> x; bit<32> c;",
    )
    table.add(Entry({"hdr.h.x": key}, {"value": 7 << 100 | 9}, "In.wide"))
    assert table.get({"hdr.h.x": key}).data == {"value": 7 << 100 | 9}
    assert switch.send((1 << 127 | 5).to_bytes(16, "big") + bytes(4))[:16] == (7 << 100 | 9).to_bytes(
        16, "big"
    )
    assert switch.send((5).to_bytes(16, "big") + bytes(4))[:16] == (5).to_bytes(16, "big")


def test_const_entries_match_in_order_and_cannot_change(with_table):
    switch, table = with_table("""
        key = { hdr.h.a: ternary; hdr.h.b: range; }
        actions = { put; }
        const entries = { (1, 2 .. 3): put(1); (0 &&& 2, _): put(2); }
        const default_action = put(3);
    """)
    assert [switch.c(*pair) for pair in ((1, 2), (1, 4), (2, 2))] == [1, 2, 3]
    first, _ = table.entries()
    assert first.key == {"hdr.h.a": Ternary(1, 2**32 - 1), "hdr.h.b": Range(2, 3), "$MATCH_PRIORITY": 0}
    for change in (table.add, table.modify, lambda entry: table.delete(entry.key), lambda _: table.clear()):
        with pytest.raises(ConstEntryError):
            change(first)
    with pytest.raises(ConstEntryError):
        table.set_default("In.put", {"value": 4})


@pytest.mark.parametrize("const", ["const", ""])
def test_prefixes_written_in_the_program_win_by_length(with_table, const):
    switch, table = with_table(f"""
        key = {{ hdr.h.a[7:0]: lpm; }}
        actions = {{ put; }}
        {const} entries = {{ 0x80 &&& 0x80: put(1); 0xC0 &&& 0xC0: put(2); }}
    """)
    table.set_default("In.put", {"value": 5})
    assert [switch.c(a) for a in (0x81, 0xC1, 1)] == [1, 2, 5]


def test_the_default_entry_of_a_table_without_a_key(with_table):
    switch, table = with_table("actions = { put; NoAction; } default_action = put(4); size = 1;")
    assert (switch.c(), table.default()) == (4, put({}, 4))
    table.set_default("NoAction")
    assert switch.c() == 0
    table.reset_default()
    assert switch.c() == 4
    with pytest.raises(BadArgumentError, match="no key"):
        table.add(put({}, 1))


def test_action_run_and_bound_arguments(with_table):
    switch, table = with_table(
        "key = { hdr.h.a: exact; } actions = { put; add(hdr.h.c); }",
        more="action add(inout bit<32> sum, bit<32> amount) { sum = sum + amount; }",
        apply="switch (t.apply().action_run) { add: { hdr.h.b = 1; } put: { hdr.h.b = 2; } }",
    )
    table.add(Entry({"hdr.h.a": 1}, {"amount": 5}, "In.add"))
    table.add(put({"hdr.h.a": 2}, 6))
    assert [switch.words(a, 0, 10)[1:] for a in (1, 2, 3)] == [(1, 15), (2, 6), (0, 10)]


def test_direct_counters_belong_to_their_entries(with_table):
    switch, table = with_table(
        "key = { hdr.h.a: exact; } actions = { tally; } counters = seen; default_action = tally;",
        more="DirectCounter<bit<64>>(CounterType_t.PACKETS_AND_BYTES) seen; action tally() { seen.count(); }",
    )
    key = {"hdr.h.a": 1}
    table.add(Entry(key, {"$COUNTER_SPEC_PKTS": 10}, "In.tally"))
    for a, port in ((1, 8), (1, 136), (2, 8)):
        switch.words(a, port=port)
    assert table.get(key).data == {"$COUNTER_SPEC_PKTS": 12, "$COUNTER_SPEC_BYTES": 32}
    assert table.default().data["$COUNTER_SPEC_PKTS"] == 1
    table.modify(Entry(key, {"$COUNTER_SPEC_BYTES": 0}))
    assert table.get(key) == Entry(key, {"$COUNTER_SPEC_PKTS": 12, "$COUNTER_SPEC_BYTES": 0}, "In.tally")
    table.delete(key)
    table.add(Entry({"hdr.h.a": 3}, {}, "In.tally"))
    assert table.get({"hdr.h.a": 3}).data["$COUNTER_SPEC_PKTS"] == 0


def test_a_refused_change_changes_nothing(with_table):
    switch, table = with_table("key = { hdr.h.a: exact; } actions = { put; }")
    key, other = {"hdr.h.a": 1}, {"hdr.h.a": 2}
    table.add(put(key, 1))
    with pytest.raises(EntryExistsError):
        table.add(put(key, 2))
    for call in (table.get, table.delete, lambda key: table.modify(put(key, 1))):
        with pytest.raises(EntryNotFoundError):
            call(other)
    for entry in (
        put({}, 1),
        put({**other, "b": 1}, 1),
        put({"hdr.h.a": 1 << 32}, 1),
        put({"hdr.h.a": Ternary(1, 1)}, 1),
        put(other, -1),
        Entry(other, {"amount": 1}, "In.put"),
        Entry(other, {}, "In.absent"),
        Entry(other, {}, "NoAction"),
    ):
        with pytest.raises(BadArgumentError):
            table.add(entry)
    with pytest.raises(BadArgumentError):
        table.modify(put(key, 1 << 32))
    with pytest.raises(BadArgumentError, match="no Register"):
        switch.switch.register("pipe.In.t")
    assert table.entries() == [put(key, 1)]
    assert switch.c(1) == 1
