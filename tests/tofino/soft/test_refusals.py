"""The compiler refuses a wrong or unsupported program with its file and line."""

import random
import re
from pathlib import Path

import pytest

from distcache.tofino.soft.chips import CHIPS
from distcache.tofino.soft.compiler.pipeline import translate
from distcache.tofino.soft.compiler.preprocess import preprocess
from distcache.tofino.soft.errors import CompileError
from support.soft_p4 import write_program

pytestmark = [pytest.mark.switch]

REGISTER = "Register<bit<32>, bit<8>>(4) r;"
TABLE = "action nop() {} table t { key = { hdr.h.a: exact; } actions = { nop; } %s }"
TWO_RESULTS = REGISTER + (
    "RegisterAction2<bit<32>, bit<8>, bit<32>, bit<32>>(r) two = "
    "{ void apply(inout bit<32> v, out bit<32> x, out bit<32> y) { x = v; y = v; } };"
)
TOFINO_2 = {"chip": "tofino2", "locals": TWO_RESULTS}

# The last part of each case holds the error.
CASES = [
    ({"apply": "hdr.h.a = ;"}, "unexpected `;`"),
    ({"apply": "hdr.h.a = $;"}, "unexpected character"),
    ({"locals": "absent_t x;"}, "unexpected `absent_t`"),
    ({"apply": "hdr.h.a = absent;"}, "absent is not declared"),
    ({"apply": "hdr.h.d = 1;"}, "h_t has no field d"),
    ({"apply": "hdr.h.a = 16w1;"}, "expected bit<32>, not bit<16>"),
    ({"apply": "hdr.h.a = hdr.h.a + hdr.h.b[7:0];"}, "expected bit<32>, not bit<8>"),
    ({"apply": "hdr.h.a = 12x;"}, "not a number"),
    ({"apply": "hdr.h.a[32:0] = 1;"}, "has no slice"),
    ({"apply": "hdr.h.a = hdr.h.a / 3;"}, "power of two"),
    ({"apply": "if (hdr.h.a) {}"}, "expected bool"),
    ({"apply": "bool x = (bool) hdr.h.a;"}, "cannot be cast"),
    ({"apply": "ig.ingress_port = 1;"}, "cannot be written"),
    ({"apply": "bit<8> x; bit<8> x;"}, "declared twice"),
    ({"apply": "const bit<32> x = hdr.h.a;"}, "must be a constant"),
    ({"apply": "tm.mcast_grp_a = 1;"}, "does not support mcast_grp_a"),
    ({"apply": "bit<129> x;"}, "does not support bit<129>"),
    ({"apply": "int<8> x;"}, "does not support signed integers"),
    ({"headers": "h_t[4] stack;"}, "does not support header stacks"),
    ({"fields": "varbit<32> options;"}, "does not support varbit"),
    ({"top": "@flexible header f_h { bit<8> x; }"}, "does not support @flexible"),
    ({"deparser_locals": "Mirror() mirror;"}, "does not support the extern Mirror"),
    ({"apply": "again();", "locals": "action again() { again(); }"}, "again is not declared"),
    ({"locals": "action f(bit<8> x) {}", "apply": "f();"}, "cannot take 0 argument"),
    ({"states": "state first { transition nowhere; }"}, "no state nowhere"),
    ({"fields": "bit<7> a;", "states": "state first { pkt.extract(hdr.h); }"}, "whole number of bytes"),
    ({"locals": REGISTER, "apply": "r.write(0, r.read(0));"}, "register In.r is used twice"),
    ({"locals": REGISTER, "apply": "if (hdr.h.a == 1) { r.read(0); } r.read(1);"}, "used twice"),
    ({"top": REGISTER, "apply": "r.read(1);", "egress": "r.read(0);"}, "cannot share"),
    ({"top": REGISTER, "deparse": "r.read(0);"}, "cannot be used in the ingress deparser"),
    ({"locals": "Register<bit<64>, bit<8>>(4) wide;"}, "a register holds"),
    ({"locals": "Register<bit<8>, bit<8>>(0) none;"}, "a size must be"),
    ({"locals": TWO_RESULTS}, "RegisterAction2 needs Tofino 2"),
    ({**TOFINO_2, "locals": TWO_RESULTS.replace(", out bit<32> y", "")}, "out U1 rv1, out U2 rv2"),
    ({**TOFINO_2, "locals": TWO_RESULTS.replace("bit<32>>(r)", "bit<64>>(r)")}, "at most 32 bits"),
    ({**TOFINO_2, "apply": "two.execute(0);"}, "(index, rv2) cannot take 1 argument"),
    ({**TOFINO_2, "apply": "two.execute(0, 32w1);"}, "this cannot be written"),
    ({**TOFINO_2, "apply": "two.execute(0, hdr.h.a[7:0]);"}, "expected bit<8>, not bit<32>"),
    ({**TOFINO_2, "apply": "two.execute(0, hdr.h.a); r.read(0);"}, "In.r is used twice"),
    ({"locals": TABLE % "", "apply": "t.apply(); t.apply();"}, "table t is used twice"),
    ({"locals": TABLE % "idle_timeout = true;"}, "does not support the table property idle_timeout"),
    ({"locals": TABLE % "const entries = { 1 &&& 1: nop(); }"}, "does not suit the exact key"),
    ({"locals": TABLE % "const entries = { 1: nop(); 1: nop(); }"}, "repeats a key"),
    ({"locals": TABLE % "const entries = { 1: nop(); 2: nop(); } size = 1;"}, "a size of 1"),
    ({"locals": TABLE % "default_action = NoAction;"}, "not among the actions"),
    ({"locals": "table t { key = { hdr.h.a + 1: exact; } }"}, "needs a @name"),
    ({"locals": "table t { key = { hdr.h.a: selector; } }"}, "match kind selector"),
    ({"locals": "DirectCounter<bit<32>>(CounterType_t.BYTES) n;", "apply": "n.count();"}, "counts only in"),
    (
        {"top": "struct d_t { bit<128> a; bit<128> b; bit<121> c; }", "deparser_locals": "Digest<d_t>() d;"},
        "at most 47 bytes",
    ),
]


@pytest.mark.parametrize(("parts", "reason"), CASES, ids=[reason for _, reason in CASES])
def test_a_refusal_names_the_file_and_line(compile_p4, parts, reason):
    with pytest.raises(CompileError, match=re.escape(reason)) as caught:
        compile_p4(**parts)
    error = caught.value
    assert str(error).startswith(f"{error.file}:{error.line}: ")
    assert list(parts.values())[-1] in Path(error.file).read_text().splitlines()[error.line - 1]


def test_a_register_may_be_used_once_on_each_of_several_paths(bench):
    switch = bench(
        locals=REGISTER,
        apply="""
            if (hdr.h.a == 1) { r.write(0, hdr.h.b); return; }
            if (hdr.h.a == 2) { r.write(1, hdr.h.b); }
            else { hdr.h.c = hdr.h.b == 0 ? r.read(0) : r.read(1); }
        """,
    )
    assert [switch.c(1, 5), switch.c(2, 6), switch.c(0, 0), switch.c(0, 1)] == [0, 0, 5, 6]


def test_a_path_that_returns_early_still_counts_in_the_caller(compile_p4):
    with pytest.raises(CompileError, match="used twice"):
        compile_p4(
            locals=REGISTER + "action maybe() { if (hdr.h.a == 1) { r.read(0); return; } }",
            apply="maybe(); r.read(1);",
        )


def test_a_damaged_program_is_compiled_or_refused_but_never_crashes_the_compiler(tmp_path):
    path = write_program(
        tmp_path,
        top="enum bit<8> e_t { A = 1 } struct d_t { bit<32> a; }",
        locals=REGISTER
        + TABLE % "const entries = { 1: nop(); } size = 2;"
        + """RegisterAction<bit<32>, bit<8>, bit<32>>(r) add = { void apply(inout bit<32> v, out bit<32> o) {
                 v = v |+| 1; o = v; } };
             Hash<bit<8>>(HashAlgorithm_t.CRC16) h;""",
        apply="if (t.apply().hit && hdr.h.b[7:0] == e_t.A) { hdr.h.c = add.execute(h.get({hdr.h.a})); }",
        deparser_locals="Digest<d_t>() d;",
        deparse="d.pack({hdr.h.a});",
    )
    tokens = re.findall(r"\w+|\s+|.", path.read_text())
    solid = [i for i, token in enumerate(tokens) if token.strip()]
    draw, refused = random.Random(4), 0
    for _ in range(250):
        damaged, at = list(tokens), draw.choice(solid)
        alike = [tokens[i] for i in solid if tokens[i].isidentifier() == tokens[at].isidentifier()]
        damaged[at] = draw.choice(["", *alike])
        path.write_text("".join(damaged))
        try:
            translate(preprocess(path, {"__TARGET_TOFINO__": 1}), CHIPS["tofino"])
        except CompileError:
            refused += 1
    assert refused > 150
