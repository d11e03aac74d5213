"""Captures and traces, in virtual time."""

import struct

import pytest

from distcache.core.errors import SetupError
from distcache.tofino.driver import Entry
from distcache.tofino.soft import Impairment, Shaper, build
from distcache.tofino.soft.errors import BadArgumentError, SwitchDownError
from distcache.tofino.soft.events import Event, Step
from distcache.tofino.soft.recorders import Pattern, pcap_record_ends
from support.soft_p4 import CROSSOVER, words

pytestmark = [pytest.mark.switch]

WIDE = 2**100 + 1
BUSY = {
    "top": "struct pair_t { bit<32> sum; bit<32> kept; } struct report_t { bit<32> a; }",
    "locals": """
        Register<pair_t, bit<8>>(4) pairs;
        RegisterAction<pair_t, bit<8>, bit<32>>(pairs) add = {
            void apply(inout pair_t cell, out bit<32> result) {
                cell.sum = cell.sum + hdr.h.a;
                result = cell.sum;
            }
        };
        Register<bit<32>, bit<8>>(4, 9) plain;
        Counter<bit<32>, bit<8>>(4, CounterType_t.PACKETS) seen;
        Meter<bit<8>>(4, MeterType_t.PACKETS) limit;
        Lpf<bit<32>, bit<8>>(4) rate;
        action put(bit<128> wide, bit<32> value) { hdr.h.b = value; }
        table t { key = { hdr.h.b: exact; 96w1 ++ hdr.h.a: exact @name("wide"); } actions = { put; } }
    """,
    "apply": """
        t.apply();
        hdr.h.c = add.execute(2);
        bit<32> read = plain.read(1);
        seen.count(3);
        bit<8> color = limit.execute(0);
        read = rate.execute(read, 1);
        dprsr.digest_type = 1;
        if (hdr.h.b == 99) { dprsr.drop_ctl = 1; }
    """,
    "deparser_locals": "Digest<report_t>() report;",
    "deparse": "if (dprsr.digest_type == 1) { report.pack({hdr.h.a}); }",
}
SEVENS = Pattern(words(7)[:4], b"\xff" * 4)
EVERYTHING = Pattern(b"", b"")


def frames_of(records):
    ends = list(pcap_record_ends(records))
    return [records[start + 16 : end] for start, end in zip([0, *ends], ends, strict=False)]


def test_a_trace_has_each_step_of_the_frames_that_match_and_shares_their_state(bench):
    made = bench(**BUSY)
    made.switch.table("pipe.In.t").add(
        Entry({"hdr.h.b": 1, "wide": 2**32 + 7}, {"wide": WIDE, "value": 5}, "In.put")
    )
    trace = made.fabric.trace([SEVENS])
    assert [made.c(3, 1), made.c(7, 1), made.c(4, 1)] == [3, 10, 14]
    ingress, egress = trace.events()
    assert (ingress.kind, ingress.switch, ingress.port, ingress.egress_port) == ("ingress", "s", 8, 8)
    assert (ingress.frame, ingress.out) == (words(7, 1), words(7, 5, 10))
    assert ingress.steps[0].name == "pipe.InParser.$PORT_METADATA"
    cell = {"In.pairs.sum": 3, "In.pairs.kept": 0}
    assert ingress.steps[1:] == [
        Step(
            "table",
            "pipe.In.t",
            {"hdr.h.b": 1, "wide": 2**32 + 7},
            True,
            "In.put",
            {"wide": WIDE, "value": 5},
        ),
        Step(
            "register",
            "pipe.In.pairs",
            {"index": 2},
            None,
            "In.add",
            cell,
            {"In.pairs.sum": 10},
            {"result": 10},
        ),
        Step("register", "pipe.In.plain", {"index": 1}, data={"In.plain.f1": 9}),
        Step("counter", "pipe.In.seen", {"index": 3}),
        Step("meter", "pipe.In.limit", {"index": 0}, results={"color": 0}),
        Step("lpf", "pipe.In.rate", {"index": 1}, data={"input": 9}, results={"result": 9}),
        Step("digest", "pipe.InDeparser.report", data={"a": 7}),
    ]
    assert (egress.kind, egress.frame, egress.steps) == ("egress", ingress.out, [])
    assert Event.from_json(ingress.to_json()) == ingress

    made.send(words(7, 99))
    (dropped,) = trace.events()
    assert (dropped.drop, dropped.egress_port, dropped.steps[1].hit) == (
        "dropped by the program",
        None,
        False,
    )


def test_the_plain_build_has_no_code_for_tracing(compile_p4):
    program = compile_p4(**BUSY)
    plain, instrumented = (
        library.with_suffix(".c").read_text().splitlines()
        for library in (program.library, program.instrumented.library)
    )
    assert plain == [line for line in instrumented if "state->step" not in line] != instrumented


def test_a_trace_says_where_a_frame_was_lost(bench):
    made = bench(**CROSSOVER)
    switch, trace = made.switch, made.fabric.trace([SEVENS])
    switch.set_link(0, False)
    switch.impair(2, Impairment(tx_loss_ppm=1_000_000))
    switch.shape_port(4, Shaper(0))
    switch.limit_queue(4, 0, 0)
    for port in (0, 1, 3, 5):
        switch.inject_many(port, [words(7), words(8), b"\0\0\0"])
    losses = [(event.port, event.drop) for event in trace.events() if event.kind == "loss"]
    assert losses == [(0, "link down"), (0, "link down"), (2, "impairment"), (4, "queue full")]


def test_traces_are_independent_and_end_when_closed(bench):
    made = bench(**CROSSOVER)
    sevens, everything = made.fabric.trace([SEVENS]), made.fabric.trace([EVERYTHING])
    made.switch.inject_many(0, [words(7), words(8)])
    assert (len(sevens.events()), len(everything.events())) == (2, 4)
    everything.close()
    made.switch.restart()
    made.enable_ports()
    made.switch.inject(0, words(7))
    assert len(sevens.events()) == 2
    made.fabric.close()
    for trace in (sevens, everything):
        with pytest.raises(SwitchDownError, match="closed"):
            trace.events()


def test_a_capture_has_both_directions_of_its_port_with_their_times(bench):
    made = bench(**CROSSOVER)
    capture = made.fabric.capture(made.switch, 1)
    made.fabric.advance(3_000_000_007)
    for port in range(4):
        made.switch.inject(port, words(port))
    records = capture.take()
    assert (frames_of(records), capture.take()) == ([words(0), words(1)], b"")
    assert struct.unpack_from("<IIII", records) == (3, 7, 12, 12)


def test_a_full_recorder_counts_what_it_drops_and_holds_no_frame_up(bench):
    made = bench(**CROSSOVER)
    capture = made.fabric.capture(made.switch, 1, capacity=100)
    made.switch.inject_many(0, [words(number) for number in range(10)])
    assert (frames_of(capture.take()), capture.dropped) == ([words(0), words(1), words(2)], 7)
    assert len(made.fabric.collect()) == 10


def test_bad_recorders_are_refused(bench, monkeypatch):
    made = bench(**CROSSOVER)
    with pytest.raises(BadArgumentError, match="no dev_port 100"):
        made.fabric.capture(made.switch, 100)
    with pytest.raises(BadArgumentError, match="holds 1 to"):
        made.fabric.capture(made.switch, 0, capacity=0)
    with pytest.raises(BadArgumentError, match="one length"):
        made.fabric.trace([Pattern(b"ab", b"a")])
    later = bench(**CROSSOVER)
    monkeypatch.setattr(build, "PACKAGE", build.RUNTIME)
    with pytest.raises(SetupError, match="upgraded after it started"):
        later.fabric.trace([SEVENS])
