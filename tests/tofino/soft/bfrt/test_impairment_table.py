"""soft.port.impairment over BF Runtime."""

import pytest

from distcache.tofino.bfrt.messages import UpdateType
from distcache.tofino.driver import Code, Entry, Op, Update
from support.bfrt_bench import IN, OUT, refusals, route

pytestmark = [pytest.mark.switch]

TABLE = "soft.port.impairment"
HEALTHY = {"tx_loss_ppm": 0, "rx_loss_ppm": 0, "tx_delay_us": 0, "rx_delay_us": 0}


def impair(port, op=Op.MODIFY, **data):
    return Update(op, TABLE, Entry({"dev_port": port}, data))


def test_an_unbound_client_impairs_a_port_beside_the_bound_one(bench, wire):
    driver = bench.connect("grpc")
    driver.write([route(1)])
    for data in ({"tx_delay_us": 7}, {"rx_loss_ppm": 5}):
        wire.write((UpdateType.MODIFY, wire.entity(TABLE, Entry({"dev_port": OUT}, data))))
    expected = Entry({"dev_port": OUT}, HEALTHY | {"tx_delay_us": 7, "rx_loss_ppm": 5})
    assert wire.entries(wire.entity(TABLE)) == driver.read(TABLE, [{"dev_port": OUT}]) == [expected]
    assert bench.send(1) == []
    bench.fabric.advance(7000)
    assert len(bench.fabric.collect()) == 1


def test_deleting_heals_one_port_or_all(bench):
    driver = bench.connect("grpc")
    driver.write([impair(IN, rx_delay_us=1), impair(OUT, Op.UPSERT, tx_loss_ppm=1), impair(IN, Op.DELETE)])
    assert [entry.key for entry in driver.read(TABLE)] == [{"dev_port": OUT}]
    driver.clear(TABLE)
    assert (driver.read(TABLE), driver.read(TABLE, [{"dev_port": OUT}])[0].data) == ([], HEALTHY)


def test_a_bad_port_or_value_is_refused(bench):
    updates = [impair(100, tx_loss_ppm=1), impair(IN, tx_loss_ppm=1_000_001)]
    assert refusals(bench.connect("grpc"), updates) == dict.fromkeys((0, 1), Code.INVALID_ARGUMENT)
