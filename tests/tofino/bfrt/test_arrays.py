"""Every driver against registers, counters, meters and low-pass filters."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from distcache.tofino.driver import ALL_PIPES, BatchError, Code, Entry, Op, Update
from support.bfrt_bench import (
    FAR,
    PACKETS,
    PAIRS,
    POLICER,
    RATES,
    SEEN,
    TAG,
    VISIT,
    VISITS,
    Bench,
    codes,
    refusals,
    refused,
    route,
)

pytestmark = [pytest.mark.switch]

GAIN, DECAY = "$LPF_SPEC_GAIN_TIME_CONSTANT_NS", "$LPF_SPEC_DECAY_TIME_CONSTANT_NS"


def cell(index):
    return {"$REGISTER_INDEX": index}


def visits(driver, index, **options):
    return driver.read(VISITS, [cell(index)], **options)[0].data[VISIT]


def test_a_register_has_a_value_in_each_pipe(bench, driver):
    bench.send(index=5), bench.send(index=5, port=FAR), bench.send(index=5, port=FAR)
    assert visits(driver, 5) == [8, 9, 7, 7]
    assert visits(driver, 5, pipe=1) == [9]
    with refused(Code.INVALID_ARGUMENT):
        visits(driver, 5, pipe=4)


def test_a_chip_with_two_pipes_gives_two_values(kind):
    with Bench(pipes=2) as bench:
        assert visits(bench.connect(kind), 0) == [7, 7]


def test_each_member_of_a_struct_has_its_own_list(bench, driver):
    bench.send(77, index=2, port=FAR)
    data = {"Ingress.pairs.count": [0, 1, 0, 0], "Ingress.pairs.last": [0, 77, 0, 0]}
    assert driver.read(PAIRS, [cell(2)]) == [Entry(cell(2), data)]


@pytest.mark.parametrize("op", [Op.INSERT, Op.MODIFY, Op.UPSERT])
def test_every_kind_of_write_sets_a_register(driver, op):
    driver.write([Update(op, VISITS, Entry(cell(1), {VISIT: 500}))])
    driver.write([Update(op, VISITS, Entry(cell(1), {VISIT: 2}))], pipe=3)
    assert visits(driver, 1) == [500, 500, 500, 2]


def test_cells_cannot_be_added_or_deleted(driver):
    batch = [
        Update(Op.MODIFY, VISITS, Entry(cell(2048), {VISIT: 1})),
        Update(Op.DELETE, VISITS, Entry(cell(0))),
    ]
    assert refusals(driver, batch) == {0: Code.INVALID_ARGUMENT, 1: Code.UNIMPLEMENTED}


def test_a_write_to_a_register_needs_a_value(driver):
    with refused(Code.INVALID_ARGUMENT):
        driver.write([Update(Op.MODIFY, VISITS, Entry(cell(0)))])


@pytest.mark.parametrize("table", [VISITS, PAIRS])
@pytest.mark.parametrize("pipe", [ALL_PIPES, 1])
def test_many_cells_read_as_they_do_one_by_one(bench, driver, table, pipe):
    for index in (0, 3, 4, 4, 15):
        bench.send(2**31 + index, index=index, port=FAR)
    keys = [cell(index) for index in (9, 4, 3, 5, 15, 4, 0)]
    together = driver.read(table, keys, pipe)
    assert together == [driver.read(table, [key], pipe)[0] for key in keys]
    assert together[0].data != together[1].data
    with pytest.raises(BatchError) as caught:
        driver.read(table, [*keys, cell(2048), cell(0)], pipe)
    assert codes(caught.value) == {len(keys): Code.INVALID_ARGUMENT}


def test_a_whole_array_is_read_fresh_and_cleared_to_its_initial_value(bench, driver):
    bench.send(index=2047)
    cells = driver.read(VISITS)
    assert len(cells) == 2048
    assert cells[-1] == Entry(cell(2047), {VISIT: [8, 7, 7, 7]})
    driver.clear(VISITS)
    assert visits(driver, 2047) == [7, 7, 7, 7]


def test_counters_add_up_the_pipes_and_come_in_the_order_asked(bench, driver):
    bench.send(index=3), bench.send(index=3, port=FAR)
    driver.write([Update(Op.MODIFY, SEEN, Entry({"$COUNTER_INDEX": 2000}, {PACKETS: 2**40}))])
    keys = [{"$COUNTER_INDEX": index} for index in reversed(range(2048))]
    counted = driver.read(SEEN, keys)
    assert [entry.key for entry in counted] == keys
    assert {e.key["$COUNTER_INDEX"]: e.data[PACKETS] for e in counted if e.data[PACKETS]} == {
        3: 2,
        2000: 2**40,
    }
    bench.send(index=3)
    assert driver.read(SEEN)[3].data == {PACKETS: 3}
    driver.clear(SEEN)
    assert driver.read(SEEN, [{"$COUNTER_INDEX": 3}])[0].data == {PACKETS: 0}


def test_a_meter_colours_packets_once_it_is_set(bench, driver):
    spec = {
        "$METER_SPEC_CIR_PPS": 1,
        "$METER_SPEC_PIR_PPS": 1,
        "$METER_SPEC_CBS_PKTS": 1,
        "$METER_SPEC_PBS_PKTS": 2,
    }
    entry = Entry({"$METER_INDEX": 4}, spec)
    driver.write([route(1), Update(Op.MODIFY, POLICER, entry)])
    assert driver.read(POLICER, [entry.key]) == [entry]
    bench.fabric.advance(10**10)
    assert [bench.send(index=4, report=2)[0][TAG] for _ in range(3)] == [0, 1, 3]


def test_a_filter_takes_its_specification_in_single_precision(bench, driver):
    spec = {"$LPF_SPEC_TYPE": "RATE", GAIN: 10**9 + 1, DECAY: 1e9, "$LPF_SPEC_OUT_SCALE_DOWN_FACTOR": 1}
    key = {"$LPF_INDEX": 4}
    driver.write([route(1000), Update(Op.MODIFY, RATES, Entry(key, spec))])
    assert driver.read(RATES, [key])[0].data == {**spec, GAIN: 1e9}
    assert [int.from_bytes(bench.send(1000, index=4, report=3)[0][:4], "big") for _ in range(2)] == [
        500,
        1000,
    ]


def test_the_times_of_a_filter_must_share_a_mantissa(driver):
    def times(gain, decay):
        return Update(Op.MODIFY, RATES, Entry({"$LPF_INDEX": 0}, {GAIN: gain, DECAY: decay}))

    assert refusals(driver, [times(1e6, 4e6), times(1e6, 3e6)]) == {1: Code.OTHER}


def test_one_thread_clears_while_another_reads_and_writes(driver):
    with ThreadPoolExecutor(1) as pool:
        clears = [pool.submit(driver.clear, PAIRS) for _ in range(30)]
        for value in range(30):
            driver.write([Update(Op.MODIFY, VISITS, Entry(cell(0), {VISIT: value}))])
            assert visits(driver, 0) == [value] * 4
        assert [clear.exception() for clear in clears] == [None] * 30
