"""Ports, links, queues and failures, in virtual time."""

import pytest

from distcache.tofino.driver import Entry
from distcache.tofino.soft import Emitted, Fabric, Shaper, front_panel_port
from distcache.tofino.soft.errors import BadArgumentError, SwitchDownError
from support.soft_p4 import CROSSOVER, words

pytestmark = [pytest.mark.switch]

MS = 1_000_000
STEERED = {
    "route": "if (hdr.h.a != 0) { tm.ucast_egress_port = hdr.h.a[8:0]; } tm.qid = (QueueId_t) hdr.h.b;",
    "egress": "hdr.h.c = (bit<32>) eg.deq_timedelta;",
}


def test_front_panel_names():
    assert [front_panel_port("tofino", name) for name in ("1/0", "2/3", "17/0", "64/-")] == [0, 7, 128, 444]
    assert [front_panel_port("tofino2", name) for name in ("1/0", "8/7", "9/0")] == [8, 71, 136]
    for chip, name in (("tofino", "33/0"), ("tofino", "1/4"), ("tofino", "one"), ("tofino3", "1/0")):
        with pytest.raises(BadArgumentError):
            front_panel_port(chip, name, pipes=2)


@pytest.mark.parametrize("chip", ["tofino", "tofino2"])
def test_intrinsic_metadata_reaches_both_pipelines(bench, chip):
    switch = bench(
        chip,
        apply="""tm.qid = 5; tm.bypass_egress = hdr.h.a[0:0];
                 hdr.h.b = prsr.global_tstamp[31:0] + ig.ingress_mac_tstamp[47:16];""",
        egress="""if (hdr.h.a == 2) { dprsr.drop_ctl = 1; }
                  hdr.h.c = (bit<7>) eg.egress_qid ++ eg.egress_port ++ eg.pkt_length;""",
    )
    switch.fabric.advance(3 << 16)
    assert switch.words(0, port=264) == (0, (3 << 16) + 3, 5 << 25 | 264 << 16 | 16)
    assert switch.c(1) == 0
    assert switch.send(words(2)) is None


def test_a_frame_needs_an_egress_port_that_exists_and_is_enabled(bench):
    switch = bench(pipes=2, **STEERED)
    switch.switch.enable_port(3, False)
    assert [switch.send(words(port)) for port in (0, 72, 256, 511, 3)] == [None] * 5
    assert switch.switch.counters().no_egress_port == 4
    assert switch.send(words(8), port=3) is None
    counters = switch.switch.port_counters(3)
    assert (counters.rx_dropped, counters.tx_dropped) == (1, 1)


def test_an_egress_port_that_is_only_passed_around_is_not_set(bench):
    switch = bench(
        top="control Route(in bool go, inout PortId_t port) { apply { if (go) { port = 0; } } }",
        route="Route.apply(hdr.h.a != 0, tm.ucast_egress_port);",
        apply="if (hdr.h.a == 2) { invalidate(tm.ucast_egress_port); }",
    )
    assert [switch.send(words(a)) for a in (0, 1, 2)] == [None, words(1), None]


def test_frames_may_have_up_to_10240_bytes(bench):
    switch = bench()
    assert switch.send(b"x" * 10_240) == b"x" * 10_240
    assert switch.send(b"x" * 10_241) is None
    counters = switch.switch.port_counters(8)
    assert (counters.rx_frames, counters.rx_dropped, counters.tx_bytes) == (1, 1, 10_244)


@pytest.mark.parametrize(("chip", "port"), [("tofino", 196), ("tofino2", 6)])
def test_recirculation_is_bounded(bench, chip, port):
    switch = bench(
        chip,
        route=f"""if (hdr.h.a == 0) {{ tm.ucast_egress_port = 8; hdr.h.b = (bit<32>) ig.ingress_port; }}
                  else {{ tm.ucast_egress_port = {port}; hdr.h.a = hdr.h.a - 1; hdr.h.c = hdr.h.c + 1; }}""",
    )
    assert switch.words(63) == (0, port, 63)
    assert switch.send(words(64)) is None
    assert switch.switch.counters().loops == 1


def test_a_link_needs_both_ends_and_its_cable(compile_p4):
    program = compile_p4(**CROSSOVER)
    with Fabric(virtual_time=True) as fabric:
        a, b = fabric.add_switch("a", program), fabric.add_switch("b", program, pipes=2)
        fabric.link(a, 1, b, 4)

        def passes():
            a.inject(0, words(7))
            out = fabric.collect()
            assert out in ([], [Emitted("b", 5, words(7), 0)])
            assert a.port_up(1) == bool(out)
            return bool(out)

        for switch, port in ((a, 0), (a, 1), (b, 5)):
            switch.enable_port(port)
        assert not passes()
        b.enable_port(4)
        assert passes()
        b.set_link(4, False)
        assert not passes()
        a.set_link(1, True)
        assert passes()
        b.fail()
        assert not passes()

        for wrong in (
            lambda: fabric.link(a, 1, a, 2),
            lambda: fabric.link(a, 2, a, 2),
            lambda: fabric.link(a, 68, a, 2),
            lambda: fabric.link(a, 2, b, 256),
            lambda: fabric.add_switch("a", program),
            lambda: fabric.add_switch("c", program, pipes=3),
            lambda: fabric.advance(-1),
            lambda: a.attach_udp(2, ("127.0.0.1", 0), "192.0.2.1", ("192.0.2.2", 1)),
        ):
            with pytest.raises(BadArgumentError):
                wrong()
    with pytest.raises(SwitchDownError, match="closed"):
        a.inject(0, words())


def test_a_detached_port_takes_another_link(compile_p4):
    program = compile_p4(**CROSSOVER)
    with Fabric(virtual_time=True) as fabric:
        a, b, c = (fabric.add_switch(name, program) for name in "abc")
        for switch in (a, b, c):
            switch.enable_port(0)
            switch.enable_port(1)
        fabric.link(a, 1, b, 1)
        a.detach(1)
        fabric.link(a, 1, c, 1)
        a.inject(0, words(7))
        assert fabric.collect() == [Emitted("c", 0, words(7), 0)]
        b.inject(0, words(8))
        assert fabric.collect() == [Emitted("b", 1, words(8), 0)]
        for port in (1, 68):
            with pytest.raises(BadArgumentError, match="nothing is attached"):
                b.detach(port)


def test_a_switch_returns_empty_from_a_failure(bench):
    made = bench(
        locals="""Register<bit<32>, bit<1>>(1, 4) r;
                  action put(bit<32> value) { hdr.h.c = value; }
                  table t { key = { hdr.h.a: exact; } actions = { put; } default_action = put(1); }""",
        apply="t.apply(); hdr.h.b = r.read(0);",
    )
    switch, table = made.switch, made.switch.table("pipe.In.t")
    table.add(Entry({"hdr.h.a": 0}, {"value": 2}, "In.put"))
    table.set_default("In.put", {"value": 3})
    switch.register("pipe.In.r").write(0, {"In.r.f1": 9})
    switch.shape_port(8, Shaper(1))
    assert made.words() == (0, 9, 2)
    assert made.send(words()) is None, "it waits in the queue"

    switch.fail()
    assert switch.failed
    with pytest.raises(SwitchDownError):
        table.entries()
    assert made.fabric.next_event is None

    switch.restart()
    assert made.send(words()) is None
    made.enable_ports()
    assert [made.words(), made.words()] == [(0, 4, 1)] * 2
    assert table.entries() == []


def test_a_shaped_queue_keeps_its_rate_and_drops_what_does_not_fit(bench):
    made = bench(**STEERED)
    switch, fabric = made.switch, made.fabric
    switch.shape_queue(4, 1, Shaper(10_000, burst=2))
    switch.limit_queue(4, 1, 3)
    switch.inject_many(8, [words(4, 1)] * 7 + [words(4, 0)])
    assert [each.frame for each in fabric.collect()] == [words(4, 1), words(4, 1), words(4, 0)]
    counters = switch.queue_counters(4, 1)
    assert (counters.depth, counters.watermark, counters.dropped, fabric.next_event) == (3, 3, 2, 100_000)

    fabric.advance(250_000)
    assert fabric.collect() == [Emitted("s", 4, words(4, 1, time), time) for time in (100_000, 200_000)]
    switch.shape_queue(4, 1, None)
    assert [each.time for each in fabric.collect()] == [250_000]


def test_rates_that_do_not_divide_a_second_do_not_drift(bench):
    made = bench(**STEERED)
    made.switch.shape_queue(4, 0, Shaper(300_000_000))
    made.switch.inject_many(8, [words(4)] * 901)
    made.fabric.advance(MS)
    assert made.fabric.collect()[-1].time in (3000, 3001)


def test_the_queues_of_a_shaped_port_take_turns(bench):
    made = bench(**STEERED)
    made.switch.shape_port(4, Shaper(800, "kbps"))
    made.switch.inject_many(8, [words(4, 0).ljust(96)] * 4 + [words(4, 3).ljust(196)] * 2)
    made.fabric.advance(100 * MS)
    out = [(each.frame[7], each.time // MS) for each in made.fabric.collect()]
    assert out == [(0, 0), (3, 1), (0, 3), (3, 4), (0, 6), (0, 7)]


def test_a_rate_of_zero_holds_frames_until_it_is_lifted(bench):
    made = bench(**STEERED)
    made.switch.shape_queue(4, 0, Shaper(0))
    made.switch.inject(8, words(4))
    made.fabric.advance(10**12)
    assert (made.fabric.collect(), made.fabric.next_event) == ([], None)
    made.switch.shape_queue(4, 0, Shaper(1))
    assert len(made.fabric.collect()) == 1
    for qid, shaper in ((32, Shaper(1)), (0, Shaper(-1)), (0, Shaper(float("nan")))):
        with pytest.raises(BadArgumentError):
            made.switch.shape_queue(4, qid, shaper)
