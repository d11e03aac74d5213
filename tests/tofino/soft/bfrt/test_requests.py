"""Requests that our drivers never make, and the exact form of the answers."""

from functools import partial

import pytest

from distcache.tofino.bfrt.messages import UpdateType
from distcache.tofino.driver import Entry, Range, Ternary
from support.bfrt_bench import (
    DISCARD,
    FAR,
    FILTERS,
    FORWARD,
    INDEX,
    KEY,
    MARK,
    OUT,
    PACKETS,
    PAIRS,
    POLICER,
    PORT_METADATA,
    RATES,
    SEEN,
    SEND,
    VISIT,
    VISITS,
    route,
)
from support.bfrt_wire import outcome

pytestmark = [pytest.mark.switch]

INSERT, MODIFY, DELETE = UpdateType.INSERT, UpdateType.MODIFY, UpdateType.DELETE
FRESH = {"table_flags": {"from_hw": True}}


def insert(wire, key):
    return INSERT, wire.entity(FORWARD, route(key).entry)


def test_the_details_stop_at_the_last_failure(wire):
    batch = [insert(wire, key) for key in (1, 1, 2, 2, 3, 4)]
    assert outcome(lambda: wire.write(*batch)) == ["OK", "ALREADY_EXISTS", "OK", "ALREADY_EXISTS"]
    (response,) = wire.read({"table_usage": {"table_id": wire.schema.tables.named(FORWARD).id}})
    assert response.entities[0].table_usage.usage == 4


def test_a_read_sends_what_it_found_before_it_fails(wire):
    wire.write(insert(wire, 2))
    answers = wire.read(*(wire.entity(FORWARD, Entry({KEY: key})) for key in (1, 2)))
    assert len(next(answers).entities) == 1
    assert outcome(lambda: next(answers)) == ["NOT_FOUND"]


def test_metadata_moves_the_results_into_the_response(wire):
    missing = wire.entity(FORWARD, Entry({KEY: 1}))
    in_response, ignore = ("error_in_resp", "1"), ("ignore_not_found", "1")
    (response,) = wire.read(missing, wire.entity(FORWARD), metadata=[in_response])
    assert [status.canonical_code for status in response.status] == [5, 0]
    assert outcome(lambda: wire.write((DELETE, missing), metadata=[in_response])) == ["NOT_FOUND"]
    response = wire.write((DELETE, missing), metadata=[in_response, ignore])
    assert [status.canonical_code for status in response.status] == [0]


@pytest.mark.parametrize("port", [b"\x01", b"\x00\x00\x01", b"\x02\x00", b""])
def test_a_number_has_exactly_its_fields_width(wire, port):
    update = insert(wire, 1)
    update[1].table_entry.data.fields[0].stream = port
    assert outcome(lambda: wire.write(update)) == ["INVALID_ARGUMENT"]


def test_malformed_entries_are_refused_one_by_one(wire):
    batch = [insert(wire, key) for key in range(7)]
    entries = [entity.table_entry for _, entity in batch]
    entries[0].key.fields[0].exact.value = b"\x01"
    entries[1].key.fields[0].ternary.value = bytes(4)
    entries[2].data.fields[0].bool_val = True
    entries[3].ClearField("key")
    entries[4].is_default_entry = True
    entries[5].table_id = 1
    entries[6].data.fields[0].field_id = 99
    assert outcome(lambda: wire.write(*batch)) == ["INVALID_ARGUMENT"] * 5 + ["NOT_FOUND"] * 2
    assert outcome(lambda: wire.write((0, insert(wire, 1)[1]))) == ["INVALID_ARGUMENT"]


def test_what_is_not_supported_says_so(wire):
    metadata = Entry({"ig_intr_md.ingress_port": 1}, {"zone": 1})
    queue = Entry({"pg_id": 0, "pg_queue": 0}, {"max_priority": "HIGH"})
    batch = [
        (UpdateType.INSERT_OR_MODIFY, wire.entity(VISITS, Entry({"$REGISTER_INDEX": 0}, {VISIT: 1}))),
        (UpdateType.INSERT_OR_MODIFY, wire.entity(PORT_METADATA, metadata)),
        (UpdateType.MODIFY_INC, insert(wire, 1)[1]),
        (INSERT, wire.entity(FORWARD, Entry(action=DISCARD), is_default_entry=True)),
        (INSERT, {"table_attribute": b""}),
        (INSERT, {"table_operation": {"table_id": wire.schema.tables.named(POLICER).id}}),
        (MODIFY, wire.entity("tf1.tm.queue.sched_cfg", queue, entry_tgt={"pipe_id": 0})),
    ]
    assert outcome(lambda: wire.write(*batch)) == ["UNIMPLEMENTED"] * len(batch)
    assert [outcome(lambda mode=mode: wire.write(atomicity=mode)) for mode in (1, 2)] == ["UNIMPLEMENTED"] * 2


@pytest.mark.parametrize(
    ("table", "key"),
    [
        ("$PORT_STR_INFO", {"$PORT_NAME": "1/0"}),
        ("$PORT_HDL_INFO", {"$CONN_ID": 1, "$CHNL_ID": 0}),
        ("tf1.pktgen.port_cfg", {"dev_port": 68}),
    ],
)
def test_some_fixed_tables_refuse_from_hw(wire, table, key):
    assert outcome(lambda: wire.entries(wire.entity(table, Entry(key), **FRESH))) == ["UNIMPLEMENTED"]
    assert wire.entries(wire.entity(table, Entry(key)))[0].key == key


def test_a_read_without_a_key_ends_with_the_default_entry(wire):
    wire.write(insert(wire, 1))
    (response,) = wire.read(wire.entity(FORWARD))
    assert [entity.table_entry.is_default_entry for entity in response.entities] == [False, True]


def test_deleting_the_default_entry_resets_it_alone(wire):
    default = wire.entity(FORWARD, Entry({}, {"port": OUT}, SEND), is_default_entry=True)
    wire.write(insert(wire, 1), (MODIFY, default), (DELETE, wire.entity(FORWARD, is_default_entry=True)))
    assert [entry.action for entry in wire.entries(wire.entity(FORWARD))] == [SEND, DISCARD]


def test_data_fields_in_a_read_select_what_comes_back(wire):
    wire.write(insert(wire, 1))
    assert wire.entries(wire.entity(FORWARD, Entry({KEY: 1}, {PACKETS: 0})))[0].data == {PACKETS: 0}


def test_fields_left_out_are_zero(wire):
    meter, lpf = {"$METER_INDEX": 0}, {"$LPF_INDEX": 0}
    scale = "$LPF_SPEC_OUT_SCALE_DOWN_FACTOR"
    wire.write(
        (INSERT, wire.entity(FILTERS, Entry({"$MATCH_PRIORITY": 1}, {}, MARK))),
        (MODIFY, wire.entity(POLICER, Entry(meter, {"$METER_SPEC_PIR_PPS": 5}))),
        (MODIFY, wire.entity(RATES, Entry(lpf, {"$LPF_SPEC_TYPE": "SAMPLE"}))),
        (MODIFY, wire.entity(RATES, Entry(lpf, {scale: 33}))),
    )
    key = {KEY: Ternary(0, 0), INDEX: Range(0, 0), "$MATCH_PRIORITY": 1}
    assert wire.entries(wire.entity(FILTERS))[0] == Entry(key, {"tag": 0}, MARK)
    assert wire.entries(wire.entity(POLICER, Entry(meter)))[0].data["$METER_SPEC_CIR_PPS"] == 0
    assert {"$LPF_SPEC_TYPE": "RATE", scale: 1}.items() <= wire.entries(wire.entity(RATES))[0].data.items()


def test_a_register_repeats_each_member_once_for_each_pipe(bench, wire):
    bench.send(9, port=FAR)
    (response,) = wire.read(wire.entity(PAIRS, Entry({"$REGISTER_INDEX": 0}), **FRESH))
    count, last = (field.id for field in wire.schema.tables.named(PAIRS).data)
    fields = [(field.field_id, field.stream) for field in response.entities[0].table_entry.data.fields]
    values = [(count, 0), (count, 1), (count, 0), (count, 0), (last, 0), (last, 9), (last, 0), (last, 0)]
    assert fields == [(number, value.to_bytes(4, "big")) for number, value in values]


def test_cells_that_are_asked_for_differently_are_answered_differently(bench, wire):
    def firsts(*entities):
        (response,) = wire.read(*entities)
        return [int.from_bytes(one.table_entry.data.fields[0].stream, "big") for one in response.entities]

    def cell(index, table=VISITS, **fields):
        return wire.entity(table, Entry({"$REGISTER_INDEX": index}), **fields)

    for index in range(3):
        bench.send(index=index)
    stale = {"table_flags": {"reset_stats": True}}  # As long on the wire as FRESH.
    assert firsts(cell(0), cell(1)) == [7, 7]
    assert firsts(cell(0, **FRESH), cell(1, **stale), cell(2, **FRESH)) == [8, 7, 8]
    assert firsts(cell(0, **FRESH), cell(1, PAIRS, **FRESH)) == [8, 1]


def test_a_deadline_of_whole_seconds_is_missed_at_once(wire):
    seconds = [("deadline_sec", "60")]
    for call in (
        lambda given: list(wire.read(wire.entity(FORWARD), metadata=given)),
        lambda given: wire.write((DELETE, wire.entity(FORWARD)), metadata=given),
    ):
        assert outcome(partial(call, seconds)) == "DEADLINE_EXCEEDED"
        assert outcome(partial(call, [*seconds, ("deadline_nsec", "999999999")])) == "OK"


def test_an_operation_in_a_read_fails_the_whole_call(wire):
    operation = {"table_operation": {"table_id": wire.schema.tables.named(VISITS).id}}
    assert outcome(lambda: list(wire.read(wire.entity(FORWARD), operation))) == "UNIMPLEMENTED"


def test_an_unset_pipe_is_pipe_zero_and_an_entrys_own_target_wins(bench, wire):
    bench.send(port=FAR)
    cell = Entry({"$REGISTER_INDEX": 0})
    assert wire.entries(wire.entity(VISITS, cell, **FRESH), target={})[0].data == {VISIT: [7]}
    assert wire.entries(wire.entity(VISITS, cell, entry_tgt={"pipe_id": 1}, **FRESH))[0].data == {VISIT: [8]}


@pytest.mark.parametrize(
    ("table", "key", "field", "sync", "expected"),
    [
        (VISITS, {"$REGISTER_INDEX": 0}, VISIT, "Sync", [[count, 7, 7, 7] for count in (7, 8, 9)]),
        (SEEN, {"$COUNTER_INDEX": 0}, PACKETS, "Sync", [0, 1, 2]),
        (FORWARD, {KEY: 1}, PACKETS, "SyncCounters", [0, 1, 2]),
    ],
)
def test_without_from_hw_a_read_is_as_old_as_the_last_fetch_or_sync(
    bench, wire, table, key, field, sync, expected
):
    def value(**flags):
        return wire.entries(wire.entity(table, Entry(key), **flags))[0].data[field]

    start, one, two = expected
    wire.write(insert(wire, 1))
    bench.send(1)
    assert [value(), value(table_read_flag={"from_hw": True}), value()] == [start, one, one]
    bench.send(1)
    assert value() == one
    operation = {"table_id": wire.schema.tables.named(table).id, "table_operations_type": sync}
    wire.write((INSERT, {"table_operation": operation}))
    assert value() == two
    wire.write((DELETE, wire.entity(table)), (UpdateType.INSERT_OR_MODIFY, insert(wire, 1)[1]))
    assert value() == start


def test_modify_sets_a_direct_counter_only_with_reset_stats(bench, wire):
    def packets_after(data, reset_stats):
        flags = {"reset_stats": reset_stats}
        wire.write((MODIFY, wire.entity(FORWARD, Entry({KEY: 1}, data, SEND), table_flags=flags)))
        return wire.entries(wire.entity(FORWARD, Entry({KEY: 1}), **FRESH))[0].data[PACKETS]

    wire.write(insert(wire, 1))
    bench.send(1)
    assert packets_after({PACKETS: 50}, False) == 1
    assert packets_after({"port": OUT}, True) == 1
    assert packets_after({PACKETS: 50}, True) == 50
    assert packets_after({}, True) == 0
