"""Every driver against match-action tables and port metadata."""

import pytest

from distcache.tofino.bfrt.base import BATCH
from distcache.tofino.driver import BatchError, Code, DriverError, Entry, Op, Prefix, Range, Ternary, Update
from support.bfrt_bench import (
    BYTES,
    CONSTANT,
    DISCARD,
    FILTERS,
    FORWARD,
    IN,
    INDEX,
    KEY,
    MARK,
    OUT,
    PACKETS,
    PORT_METADATA,
    PROGRAM,
    ROUTES,
    SEND,
    SMALL,
    TAG,
    VISITS,
    WIDE,
    codes,
    refusals,
    refused,
    route,
)

pytestmark = [pytest.mark.switch]

PRIORITY = "$MATCH_PRIORITY"


def mark(table, key, tag, op=Op.INSERT):
    return Update(op, table, Entry(key, {"tag": tag}, MARK))


def keys_of(driver):
    return sorted(entry.key[KEY] for entry in driver.read(FORWARD))


def test_it_names_the_program_and_its_tables(driver):
    assert driver.program == PROGRAM
    assert {FORWARD: 8192, VISITS: 2048, "$PORT": 256}.items() <= driver.tables().items()


def test_an_entry_steers_packets_until_it_is_deleted(bench, driver):
    driver.write([route(1)])
    assert len(bench.send(1)) == 1
    assert driver.read(FORWARD, [{KEY: 1}]) == [Entry({KEY: 1}, {"port": OUT, PACKETS: 1, BYTES: 64}, SEND)]
    driver.write([Update(Op.DELETE, FORWARD, Entry({KEY: 1}))])
    assert bench.send(1) == []
    assert driver.read(FORWARD) == []


def test_every_kind_of_key_reads_back_and_matches(bench, driver):
    updates = [
        mark(SMALL, {WIDE: 2**127 + 5, INDEX: 3}, 11),
        mark(ROUTES, {KEY: Prefix(0x0A000000, 8)}, 12),
        mark(FILTERS, {KEY: Ternary(0x20, 0xF0), INDEX: Range(5, 9), PRIORITY: 4}, 13),
    ]
    driver.write([*updates, Update(Op.SET_DEFAULT, FORWARD, Entry({}, {"port": OUT}, SEND))])
    for update in updates:
        assert driver.read(update.table) == driver.read(update.table, [update.entry.key]) == [update.entry]
    frames = bench.send(index=3, wide=2**127 + 5) + bench.send(0x0A010203) + bench.send(0x2F, index=9)
    assert [frame[TAG] for frame in frames] == [11, 12, 13]


def test_a_plain_number_matches_exactly_whatever_the_kind_of_key(driver):
    driver.write([mark(ROUTES, {KEY: 7}, 1), mark(FILTERS, {KEY: 7, INDEX: 2}, 1)])
    assert driver.read(ROUTES)[0].key == {KEY: Prefix(7, 32)}
    assert driver.read(FILTERS)[0].key == {KEY: Ternary(7, 2**32 - 1), INDEX: Range(2, 2), PRIORITY: 0}


def test_a_batch_goes_on_past_failures_and_gives_the_position_of_each(driver):
    batch = [
        route(1),
        route(1),
        route(2, op=Op.MODIFY),
        mark(SMALL, {WIDE: 1, INDEX: 1}, 1),
        route(3, port=512),
        Update(Op.DELETE, FORWARD, Entry({KEY: 9})),
        Update(Op.INSERT, "pipe.Ingress.absent", Entry({KEY: 1})),
        mark(CONSTANT, {"hdr.probe.report": 1}, 1),
        route(4),
    ]
    assert refusals(driver, batch) == {
        1: Code.ALREADY_EXISTS,
        2: Code.NOT_FOUND,
        4: Code.INVALID_ARGUMENT,
        5: Code.NOT_FOUND,
        6: Code.NOT_FOUND,
        7: Code.INVALID_ARGUMENT,
    }
    assert keys_of(driver) == [1, 4]


def test_thousands_of_failures_keep_their_positions_across_calls(driver):
    count = 2 * BATCH + 10
    driver.write([route(key) for key in range(1, count, 2)])
    failed = refusals(driver, [route(key) for key in range(count)])
    assert failed == dict.fromkeys(range(1, count, 2), Code.ALREADY_EXISTS)
    with pytest.raises(BatchError) as caught:
        driver.read(FORWARD, [{KEY: key} for key in [-1, *range(count), count]])
    assert codes(caught.value) == {0: Code.INVALID_ARGUMENT, count + 1: Code.NOT_FOUND}


def test_a_table_fills_to_its_size(driver):
    assert refusals(driver, [route(key) for key in range(8193)]) == {8192: Code.RESOURCE_EXHAUSTED}
    assert keys_of(driver) == list(range(8192))


@pytest.mark.parametrize(
    ("update", "words"),
    [
        (Update(Op.DELETE, FORWARD, Entry()), "needs a key"),
        (mark(SMALL, {WIDE: 1}, 1), f"lacks {INDEX}"),
        (route(2**32), "does not fit"),
        (route(-1), "does not fit"),
        (mark(ROUTES, {KEY: Prefix(0, 33)}, 1), "not a LPM match"),
        (mark(FILTERS, {INDEX: Range(9, 5)}, 1), "not a Range match"),
        (Update(Op.INSERT, FORWARD, Entry({KEY: 2}, {"port": "one"}, SEND)), "takes a number"),
        (Update(Op.INSERT, FORWARD, Entry({KEY: 2}, {"prot": 1}, SEND)), "named prot"),
        (Update(Op.INSERT, FORWARD, Entry({KEY: 2}, {}, "send")), f"did you mean {SEND}"),
        (Update(Op.SET_DEFAULT, FORWARD, Entry({KEY: 2}, {}, DISCARD)), "has no key"),
    ],
)
def test_what_the_schema_refuses_is_explained_and_changes_nothing(driver, update, words):
    driver.write([route(1)])
    with pytest.raises(BatchError, match=words):
        driver.write([update])
    assert keys_of(driver) == [1]


def test_empty_lists_mean_nothing_rather_than_everything(driver):
    driver.write([route(1)])
    driver.write([])
    assert driver.read(FORWARD, []) == []
    assert keys_of(driver) == [1]
    with refused(Code.INVALID_ARGUMENT):
        driver.read(FORWARD, [{}])


def test_an_unknown_table_leaves_the_connection_good(driver):
    with pytest.raises(DriverError, match=f"did you mean {FORWARD}"):
        driver.read("forward")
    assert driver.read(FORWARD) == []


@pytest.mark.parametrize("op", [Op.MODIFY, Op.UPSERT])
def test_changing_an_action_keeps_the_direct_counter(bench, driver, op):
    driver.write([route(1, op=Op.UPSERT)])
    bench.send(1)
    driver.write([route(1, port=IN, op=op)])
    assert driver.read(FORWARD)[0].data == {"port": IN, PACKETS: 1, BYTES: 64}


def test_naming_a_direct_counter_sets_it_and_keeps_the_action(bench, driver):
    driver.write([route(1), route(2)])
    bench.send(1), bench.send(2)
    reset = Update(Op.MODIFY, FORWARD, Entry({KEY: 1}, {PACKETS: 40}))
    driver.write([reset, route(2, port=IN, op=Op.MODIFY)])
    assert [entry.data for entry in driver.read(FORWARD, [{KEY: 2}, {KEY: 1}])] == [
        {"port": IN, PACKETS: 1, BYTES: 64},
        {"port": OUT, PACKETS: 40, BYTES: 0},
    ]


def test_the_default_entry_is_apart_from_the_others_and_clear_resets_it(driver):
    driver.write([route(1), Update(Op.SET_DEFAULT, FORWARD, Entry({}, {"port": OUT}, SEND))])
    assert driver.read_default(FORWARD) == Entry({}, {"port": OUT, PACKETS: 0, BYTES: 0}, SEND)
    assert keys_of(driver) == [1]
    driver.clear(FORWARD)
    assert driver.read(FORWARD) == []
    assert driver.read_default(FORWARD).action == DISCARD


def test_const_entries_and_defaults_stay(driver):
    with refused(Code.INVALID_ARGUMENT):
        driver.clear(CONSTANT)
    with refused(Code.INVALID_ARGUMENT):
        driver.write([Update(Op.SET_DEFAULT, SMALL, Entry({}, {"tag": 1}, MARK))])
    with refused(Code.UNIMPLEMENTED):
        driver.write([mark(CONSTANT, {"hdr.probe.report": 9}, 1, Op.MODIFY)])
    unchanged = Update(Op.SET_DEFAULT, SMALL, Entry(action="NoAction"))
    driver.write([unchanged, mark(CONSTANT, {"hdr.probe.report": 9}, 9, Op.MODIFY)])
    driver.clear(SMALL)
    assert [entry.data for entry in driver.read(CONSTANT)] == [{"tag": 9}]
    assert driver.read_default(SMALL) == Entry(action="NoAction")


def test_a_match_table_cannot_be_written_in_one_pipe(driver):
    assert refusals(driver, [route(1)], pipe=0) == {0: Code.INVALID_ARGUMENT}


def test_port_metadata_is_replaced_by_upsert_and_insert_alike(bench, driver):
    def zone(port, number, op=Op.UPSERT):
        return Update(op, PORT_METADATA, Entry({"ig_intr_md.ingress_port": port}, {"zone": number}))

    batch = [route(1), zone(IN, 1), zone(OUT, 2), zone(IN, 2), zone(IN, 3, Op.INSERT), zone(72, 1)]
    assert refusals(driver, batch) == {5: Code.INVALID_ARGUMENT}
    assert bench.send(1)[0][TAG] == 3
    assert driver.read(PORT_METADATA) == [zone(IN, 3).entry, zone(OUT, 2).entry]
    with pytest.raises(DriverError, match="no default entry"):
        driver.read_default(PORT_METADATA)
