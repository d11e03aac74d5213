"""Expressions, statements and calls, checked with packets."""

import random

import pytest

from support.soft_p4 import words

pytestmark = [pytest.mark.switch]


def operations(width):
    """P4 expressions on x and y, each with what it means before truncation."""
    ones, half = (1 << width) - 1, width // 2
    return {
        "X + Y": lambda x, y: x + y,
        "X - Y": lambda x, y: x - y,
        "X * Y": lambda x, y: x * y,
        "X |+| Y": lambda x, y: min(x + y, ones),
        "X |-| Y": lambda x, y: max(x - y, 0),
        "X & Y | ~X ^ 5": lambda x, y: x & y | ~x ^ 5,
        "-X": lambda x, y: -x,
        "X << 3": lambda x, y: x << 3,
        "X >> 200": lambda x, y: 0,
        "X << Y[7:0]": lambda x, y: x << (y & 255),
        "X >> Y[7:0]": lambda x, y: x >> (y & 255),
        "X / 4 + Y % 8": lambda x, y: x // 4 + y % 8,
        "min(X, Y)": min,
        "max(X, 9)": lambda x, y: max(x, 9),
        "X + Y > X ? X : Y": lambda x, y: x if (x + y) & ones > x else y,
        "X & 1 == 1 && !(X <= Y) || X == Y ? X : 7": lambda x, y: x if (x & 1 and x > y) or x == y else 7,
        f"X[{half - 1}:0] ++ Y[{width - 1}:{half}]": lambda x, y: x << width - half | y >> half,
        "(T)(bit<5>)X": lambda x, y: x & 31,
        f"((T)(bit<1>)(X != Y)) << {width - 1} >> 1": lambda x, y: (x != y) << width - 2,
    }


@pytest.mark.parametrize("width", [8, 13, 32, 64, 71, 128])
def test_operators_agree_with_arithmetic_at_run_time_and_when_folded(bench, width):
    cases, ones = operations(width), (1 << width) - 1
    fixed = (0xF1E2D3C4B5A69788796A5B4C3D2E1F93 & ones, 0x0123456789ABCDEF0FEDCBA987654305 & ones)
    expressions = [
        text.replace("X", x).replace("Y", y) for x, y in (("hdr.h.x", "hdr.h.y"), "xy") for text in cases
    ]
    count = 2 + len(expressions)
    pad = 8 - count * width % 8
    switch = bench(
        top=f"typedef bit<{width}> T; const T x = {fixed[0]}; const T y = {fixed[1]};",
        fields=f"bit<{pad}> pad; T x; T y;" + "".join(f"T r{i};" for i in range(len(expressions))),
        apply="".join(f"hdr.h.r{i} = {text};" for i, text in enumerate(expressions)),
    )

    def frame(values):
        packed = sum((value & ones) << width * i for i, value in enumerate(reversed(values)))
        return packed.to_bytes((count * width + pad) // 8, "big")

    draw = random.Random(width)
    edges = [0, 1, width - 1, width, ones // 2, ones]
    pairs = [(x, y) for x in edges for y in edges]
    for x, y in pairs + [(draw.getrandbits(width), draw.getrandbits(width)) for _ in range(100)]:
        expected = [meaning(*pair) for pair in ((x, y), fixed) for meaning in cases.values()]
        assert switch.send(frame([x, y] + [0] * len(expected))) == frame([x, y, *expected]), (x, y)


def test_slices_can_be_assigned_and_passed_out(bench):
    switch = bench(
        locals="action set(out bit<4> nibble) { nibble = 0xA; }",
        apply="hdr.h.a[15:8] = hdr.h.b[7:0]; hdr.h.b[31:16][3:0] = 0; set(hdr.h.c[31:28]);",
    )
    assert switch.words(0x11223344, 0xFFFFFF99, 1) == (0x11229944, 0xFFF0FF99, 0xA0000001)


def test_enums_constants_and_nested_structs(bench):
    switch = bench(
        top="""
            enum bit<8> op_t { GET = 1, PUT = 8w0x10 + 2 }
            enum mood_t { CALM, BUSY }
            struct pair_t { bit<32> x; bit<32> y; }
            struct outer_t { pair_t pair; mood_t mood; bool flag; }
            const int SHIFT = 0b11;
            const pair_t START = {1_0, 0o17};
        """,
        meta="outer_t outer;",
        apply="""
            meta.outer.pair = START;
            meta.outer.pair = {y = meta.outer.pair.x, x = meta.outer.pair.y};
            meta.outer.flag = (op_t) hdr.h.a[7:0] == op_t.PUT;
            if (meta.outer.flag) { meta.outer.mood = mood_t.BUSY; }
            hdr.h.b = meta.outer.pair.x << SHIFT;
            if (meta.outer.mood == mood_t.BUSY) hdr.h.c = meta.outer.pair.y;
            else if (hdr.h.a[7:0] == op_t.GET) hdr.h.c = sizeInBytes(hdr.h);
        """,
    )
    assert [switch.words(a)[1:] for a in (0x12, 1, 0)] == [(120, 10), (120, 12), (120, 0)]


def test_parameters_are_copied_in_and_out(bench):
    switch = bench(
        top="""
            header pair_h { bit<32> x; bit<32> y; }
            control Swap(inout pair_h target, in pair_h source) {
                apply { target.x = source.y; target.y = source.x; }
            }
        """,
        locals="""
            Swap() swap;
            action bump(inout bit<32> value) { value = value + 1; hdr.h.c = hdr.h.a; }
        """,
        apply="""
            pair_h pair = {hdr.h.a, hdr.h.b};
            swap.apply(source = pair, target = pair);
            hdr.h.a = pair.x; hdr.h.b = pair.y;
            bump(hdr.h.a);
        """,
    )
    assert switch.words(5, 9) == (10, 5, 9)


def test_return_leaves_one_control_and_exit_all_of_them(bench):
    switch = bench(
        top="""
            control Inner(in bit<32> how, inout bit<32> trace)(bit<32> step) {
                action stop() { exit; }
                apply {
                    trace = trace + step;
                    if (how == 1) { return; }
                    if (how == 2) { stop(); }
                    trace = trace + 10;
                }
            }
            control Last(inout bit<32> trace) { apply { trace = trace + 100; } }
        """,
        locals="Inner(1) inner;",
        apply="inner.apply(hdr.h.a, hdr.h.c); Last.apply(hdr.h.c);",
    )
    assert [switch.c(how) for how in (0, 1, 2)] == [111, 101, 1]


def test_the_right_side_of_a_condition_runs_only_when_needed(bench):
    switch = bench(
        locals="""
            action mark(bit<32> value) { hdr.h.c = hdr.h.c + value; }
            table first { actions = { mark; } default_action = mark(1); }
            table second { actions = { mark; } default_action = mark(10); }
            table third { actions = { mark; } default_action = mark(100); }
        """,
        apply="""
            if (hdr.h.a == 1 && first.apply().miss) { hdr.h.b = 1; }
            if (hdr.h.a == 2 || second.apply().hit) { hdr.h.b = 2; }
            bool unused = hdr.h.a == 3 ? third.apply().hit : false;
        """,
    )
    assert [switch.words(a)[1:] for a in (0, 1, 2, 3)] == [(0, 10), (1, 11), (2, 0), (0, 110)]


def test_switch_on_a_value_falls_through(bench):
    switch = bench(apply="switch (hdr.h.a) { 1: 2: { hdr.h.c = 7; } 3: {} default: { hdr.h.c = 9; } }")
    assert [switch.c(a) for a in (1, 2, 3, 4)] == [7, 7, 0, 9]


def test_headers_come_and_go_in_front_of_the_payload(bench):
    switch = bench(
        top="header tag_h { bit<16> value; }",
        headers="tag_h tag;",
        apply="""
            tm.bypass_egress = 1;
            if (hdr.h.a == 1) { hdr.tag.setValid(); hdr.tag.value = 0x4142; }
            if (hdr.tag.isValid() && hdr.h.b == 1) { hdr.h.setInvalid(); }
        """,
    )
    assert switch.send(words(0) + b"rest") == words(0) + b"rest"
    assert switch.send(words(1) + b"rest") == words(1) + b"ABrest"
    assert switch.send(words(1, 1) + b"rest") == b"ABrest"
    assert switch.send(words(1).ljust(10_239, b".")) is None
    assert switch.switch.counters().too_long == 1


def test_placement_hints_are_accepted(bench):
    switch = bench(
        top='@pa_container_size("ingress", "hdr.h.a", 32)\n@pragma pa_solitary ingress hdr.h.b\n',
        locals="""
            @hidden action mark() { @in_hash { hdr.h.c = 1; } }
            @stage(3) @ways((1)) table t { actions = { mark; } const default_action = mark; }
        """,
        apply="t.apply();",
    )
    assert switch.c() == 1
