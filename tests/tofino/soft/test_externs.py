"""The software switch's externs: registers, counters, meters, filters, hashes and digests."""

import binascii
import math
import threading
import zlib

import psutil
import pytest

from distcache.tofino.driver import Digest
from distcache.tofino.soft.errors import BadArgumentError, SwitchDownError
from support.soft_p4 import words

pytestmark = [pytest.mark.switch]

ADDER = """
    control Adder(in bit<32> index, inout bit<32> value) {
        Register<bit<32>, bit<32>>(65536, 100) cells;
        RegisterAction<bit<32>, bit<32>, bit<32>>(cells) add = {
            void apply(inout bit<32> cell, out bit<32> result) { cell = cell + value; result = cell; }
        };
        apply { value = add.execute(index); }
    }
"""
ADDERS = {
    "top": ADDER,
    "locals": "Adder() x; Adder() y;",
    "apply": "x.apply(hdr.h.a, hdr.h.b); y.apply(hdr.h.a, hdr.h.c);",
}
DIGESTING = {
    "top": "struct report_t { bit<9> port; bit<32> a; bit<1> odd; }",
    "meta": "PortId_t port;",
    "apply": "meta.port = ig.ingress_port; dprsr.digest_type = hdr.h.b[2:0]; dprsr.drop_ctl = 1;",
    "deparser_locals": "Digest<report_t>() report;",
    "deparse": "if (dprsr.digest_type == 1) { report.pack({meta.port, hdr.h.a, hdr.h.a[0:0]}); }",
}


def test_each_instance_and_each_pipe_has_its_own_register(bench):
    switch = bench(**ADDERS)
    assert switch.words(7, 1, 2) == (7, 101, 102)
    assert switch.words(7, 1, 2) == (7, 102, 104)
    assert switch.words(7, 5, 5, port=256) == (7, 105, 105)
    x, y = (switch.switch.register(f"pipe.In.{name}.cells") for name in "xy")
    assert x.read(7) == {"In.x.cells.f1": [102, 100, 105, 100]}

    x.write(65535, {"In.x.cells.f1": 0}, pipe=1)
    assert x.read_many([65535, 65534], pipe=1) == [{"In.x.cells.f1": [0]}, {"In.x.cells.f1": [100]}]
    x.clear(pipe=0)
    assert x.read(7) == {"In.x.cells.f1": [100, 100, 105, 100]}
    y.clear()
    assert switch.words(7, port=256) == (7, 105, 100)


def test_an_index_beyond_a_register_touches_nothing(bench):
    switch = bench(pipes=2, **ADDERS)
    for index in (65536, 65536, 2**32 - 1):
        assert switch.words(index, 1, 1) == (index, 101, 101)
    register = switch.switch.register("pipe.In.x.cells")
    assert register.read(0) == {"In.x.cells.f1": [100, 100]}
    for call in (
        lambda: register.read(65536),
        lambda: register.read(0, pipe=2),
        lambda: register.write(-1, {}),
    ):
        with pytest.raises(BadArgumentError):
            call()


def test_registers_that_are_only_read_or_cleared_take_no_memory(bench):
    switch = bench(
        top=ADDER.replace("65536", str(1 << 24)), locals="Adder() x;", apply="x.apply(hdr.h.a, hdr.h.b);"
    )
    register = switch.switch.register("pipe.In.x.cells")
    before = psutil.Process().memory_info().rss
    for index in range(0, 1 << 24, 1024):
        switch.words(index)
    register.clear()
    assert psutil.Process().memory_info().rss - before < 16 << 20, "one pipe's cells are 64 MiB"


def test_pairs_single_bits_and_parameters(bench):
    switch = bench(
        top="struct pair_t { bit<16> low; bit<16> high; }",
        locals="""
            Register<pair_t, bit<8>>(4, {0xFFFF, 0}) bounds;
            RegisterParam<bit<16>>(3) margin;
            RegisterAction<pair_t, bit<8>, bit<16>>(bounds) widen = {
                void apply(inout pair_t cell) {
                    cell.low = min(cell.low, hdr.h.a[15:0]);
                    if (hdr.h.a[15:0] > cell.high) { cell.high = hdr.h.a[15:0] + margin.read(); }
                }
            };
            Register<bit<1>, bit<8>>(256) seen;
        """,
        apply="""
            widen.execute(2);
            if (hdr.h.b == 1) { seen.write(hdr.h.a[7:0], 1); }
            else { hdr.h.c = (bit<32>) seen.read(hdr.h.a[7:0]); }
        """,
    )
    assert [switch.c(9), switch.c(9, 1), switch.c(9), switch.c(8)] == [0, 0, 1, 0]
    bounds = switch.switch.register("pipe.In.bounds")
    assert bounds.read(2, pipe=0) == {"In.bounds.low": [8], "In.bounds.high": [12]}
    switch.switch.register_param("pipe.In.margin").write(100)
    switch.c(20)
    assert bounds.read(2, pipe=0)["In.bounds.high"] == [120]


def test_tofino_2_gives_two_results_of_one_access(bench):
    switch = bench(
        "tofino2",
        top="struct pair_t { bit<32> low; bit<32> high; }",
        locals="""
            Register<pair_t, bit<32>>(4, {1, 2}) pairs;
            RegisterAction2<pair_t, bit<32>, bit<32>, bit<32>>(pairs) swap = {
                void apply(inout pair_t cell, out bit<32> low, out bit<32> high) {
                    low = cell.low;
                    high = cell.high;
                    cell.low = hdr.h.b;
                    cell.high = hdr.h.c;
                }
            };
        """,
        apply="hdr.h.b = swap.execute(hdr.h.a, hdr.h.c);",
    )
    # The fields that take the results are also the method's inputs, which it must see unchanged.
    assert switch.words(3, 10, 0xFFFFFFFF) == (3, 1, 2)
    assert switch.words(3, 30, 40) == (3, 10, 0xFFFFFFFF)
    assert switch.words(2, 50, 60) == (2, 1, 2)
    pairs = switch.switch.register("pipe.In.pairs")
    assert pairs.read(3, pipe=0) == {"In.pairs.low": [30], "In.pairs.high": [40]}


def test_counters_sum_the_pipes(bench):
    switch = bench(
        locals="Counter<bit<64>, bit<32>>(4, CounterType_t.PACKETS_AND_BYTES) n;", apply="n.count(hdr.h.a);"
    )
    for a, port in ((1, 8), (1, 384), (4, 8)):
        switch.send(words(a) + bytes(48), port)
    counter = switch.switch.counter("pipe.In.n")
    assert [each["$COUNTER_SPEC_PKTS"] for each in counter.read_many(range(4))] == [0, 2, 0, 0]
    assert counter.read(1)["$COUNTER_SPEC_BYTES"] == 128
    counter.write(1, {"$COUNTER_SPEC_PKTS": 9})
    assert counter.read(1) == {"$COUNTER_SPEC_PKTS": 9, "$COUNTER_SPEC_BYTES": 0}


@pytest.mark.parametrize(
    ("unit", "spec"),
    [
        ("PACKETS", {"CIR_PPS": 1000, "PIR_PPS": 2000, "CBS_PKTS": 2, "PBS_PKTS": 3}),
        ("BYTES", {"CIR_KBPS": 1000, "PIR_KBPS": 2000, "CBS_KBITS": 2, "PBS_KBITS": 3}),
    ],
)
def test_a_meter_colours_by_two_rates_in_each_pipe(bench, unit, spec):
    switch = bench(
        locals=f"Meter<bit<32>>(2, MeterType_t.{unit}) m;", apply="hdr.h.c[7:0] = m.execute(hdr.h.a);"
    )

    def colours(count, index=1, port=8):
        return [switch.send(words(index).ljust(121), port)[11] for _ in range(count)]

    switch.switch.meter("pipe.In.m").write(1, {f"$METER_SPEC_{name}": value for name, value in spec.items()})
    assert colours(4) == colours(4, port=128) == [0, 0, 1, 3]
    assert colours(4, index=0) == colours(4, index=2) == [0] * 4
    switch.fabric.advance(1_000_001)
    assert colours(3) == [0, 1, 3]


def test_low_pass_filters_decay_exponentially(bench):
    switch = bench(locals="Lpf<bit<32>, bit<32>>(3) f;", apply="hdr.h.c = f.execute(hdr.h.b, hdr.h.a);")
    lpf = switch.switch.lpf("pipe.In.f")
    times = {"$LPF_SPEC_GAIN_TIME_CONSTANT_NS": 500.0, "$LPF_SPEC_DECAY_TIME_CONSTANT_NS": 1000.0}
    lpf.write(0, {**times, "$LPF_SPEC_TYPE": "RATE", "$LPF_SPEC_OUT_SCALE_DOWN_FACTOR": 1})
    lpf.write(1, {**times, "$LPF_SPEC_TYPE": "SAMPLE"})
    assert [switch.c(0, 1000), switch.c(0, 1000), switch.c(0, 1000, port=128)] == [500, 1000, 500]
    switch.fabric.advance(1000)
    assert switch.c(0, 0) == int(1000 / math.e)
    risen = 1000 * (1 - math.exp(-2))
    assert switch.c(1, 1000) == int(risen)
    switch.fabric.advance(1000)
    assert switch.c(1, 0) == int(risen / math.e)
    assert [switch.c(0, 2**32 - 1) for _ in range(3)][-1] == 2**32 - 1
    assert switch.c(2, 77) == 77
    with pytest.raises(BadArgumentError):
        lpf.write(1, {"$LPF_SPEC_TYPE": "MEAN"})
    assert lpf.read(1)["$LPF_SPEC_TYPE"] == "SAMPLE"


def test_hashes_give_the_check_values_of_their_algorithms(bench):
    hashes = {
        "Hash<bit<32>>(HashAlgorithm_t.CRC32)": zlib.crc32(b"123456789"),
        "Hash<bit<12>>(HashAlgorithm_t.CRC32)": zlib.crc32(b"123456789") & 0xFFF,
        "Hash<bit<16>>(HashAlgorithm_t.CRC16)": 0xBB3D,
        "Hash<bit<8>>(HashAlgorithm_t.CRC8)": 0xF4,
        "Hash<bit<24>>(HashAlgorithm_t.IDENTITY)": int.from_bytes(b"789", "big"),
        "Hash<bit<32>>(HashAlgorithm_t.CUSTOM, castagnoli)": 0xE3069283,
        "Hash<bit<8>>(HashAlgorithm_t.CUSTOM, ccitt)": binascii.crc_hqx(b"123456789", 0xFFFF) >> 8,
    }
    switch = bench(
        top="""CRCPolynomial<bit<32>>(0x1EDC6F41, true, false, false, 0xFFFFFFFF, 0xFFFFFFFF) castagnoli;
               CRCPolynomial<bit<16>>(coeff = 0x1021, reversed = false, msb = true, extended = false,
                                      init = 0xFFFF, xor = 0) ccitt;""",
        fields="bit<3> x; bit<64> y; bit<5> z;" + "".join(f"bit<32> r{i};" for i in range(len(hashes))),
        locals="".join(f"{text} h{i};" for i, text in enumerate(hashes)),
        apply="".join(
            f"hdr.h.r{i} = (bit<32>) h{i}.get({{hdr.h.x, hdr.h.y, hdr.h.z}});" for i in range(len(hashes))
        ),
    )
    out = switch.send(b"123456789" + bytes(4 * len(hashes)))
    assert out[9:] == b"".join(value.to_bytes(4, "big") for value in hashes.values())


def test_random_numbers_repeat_with_the_seed(bench):
    def draws(seed):
        switch = bench(seed=seed, locals="Random<bit<4>>() dice;", apply="hdr.h.c = (bit<32>) dice.get();")
        return [switch.c() for _ in range(200)]

    assert draws(1) == draws(1) != draws(2)
    assert set(draws(1)) == set(range(16))


def test_digests_are_lost_when_no_one_listens_or_a_pipe_is_full(bench):
    switch = bench(**DIGESTING).switch
    switch.inject(8, words(1, 1))
    switch.listen_digests()
    switch.inject(8, words(2, 0))
    switch.inject(300, words(0x80000003, 1))
    assert switch.wait_digests() == [
        Digest("pipe.InDeparser.report", {"port": 300, "a": 0x80000003, "odd": 1})
    ]
    assert switch.wait_digests(0.01) == []

    switch.inject_many(8, [words(a, 1) for a in range(5000)])
    switch.inject(128, words(9, 1))
    assert [digest.fields["a"] for digest in switch.wait_digests()] == [*range(4096), 9]
    assert switch.counters().digests_lost == 1 + 5000 - 4096


@pytest.mark.parametrize("event", ["digest", "silence", "fail", "close"])
def test_a_thread_that_waits_for_digests_is_woken(bench, event):
    made = bench(**DIGESTING)
    made.switch.listen_digests()
    events = {
        "digest": lambda: made.send(words(1, 1)),
        "silence": lambda: made.switch.listen_digests(False),
        "fail": made.switch.fail,
        "close": made.fabric.close,
    }
    timer = threading.Timer(0.05, events[event])
    timer.start()
    try:
        outcome = len(made.switch.wait_digests(None))
    except SwitchDownError:
        outcome = "down"
    timer.join()
    assert outcome == {"digest": 1, "silence": 0}.get(event, "down")
