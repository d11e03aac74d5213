"""The agent's side of a dump, and the paging that fetches it, beside a client that is bound."""

import asyncio
from types import SimpleNamespace

import pytest

from distcache.agents import dump
from distcache.control.dump import Bounds, fetch, select
from distcache.core.errors import ConfigError
from distcache.core.protocol.messages import PageRequest, RefusedError
from distcache.tofino.bfrt import connect_unbound
from distcache.tofino.driver import DisconnectedError
from support.bfrt_bench import FORWARD, KEY, SEEN, VISIT, VISITS, Bench, route

pytestmark = [pytest.mark.switch]

ALL = Bounds(None, range(2**31), with_zeros=False)


@pytest.fixture
def bench():
    with Bench() as made:
        yield made


@pytest.fixture
def dumper(bench, monkeypatch):
    def connect():
        driver = connect_unbound(bench.server.address)
        bench.callback(driver.close)
        return driver

    monkeypatch.setattr(dump, "PAGE", 4)
    return dump.Dumper(connect)


def fetched(dumper, name, bounds=ALL, between_pages=lambda: None):
    async def page(request):
        result = await dumper.page(request)
        between_pages()
        return result

    async def run():
        (table,) = select(await dumper.tables(), [name])
        return await fetch(SimpleNamespace(read_table=page), table, bounds)

    return asyncio.run(run())


def test_the_pages_of_a_table_are_of_one_moment(bench, dumper):
    driver = bench.connect("grpc")
    driver.write([route(key) for key in range(10)])
    found = fetched(dumper, FORWARD, between_pages=lambda: driver.clear(FORWARD))
    assert [entry["key"][KEY] for entry in found.entries] == list(range(10))
    assert (found.used, found.complete, found.default["key"]) == (10, True, {})
    assert fetched(dumper, FORWARD).used == 0


def test_a_limit_cuts_a_table_and_says_so(bench, dumper):
    bench.connect("grpc").write([route(key) for key in range(10)])
    found = fetched(dumper, FORWARD, Bounds(6, range(0), False))
    assert (len(found.entries), found.used, found.complete) == (6, 10, False)


@pytest.mark.parametrize(
    ("bounds", "indexes", "cells"),
    [
        (Bounds(None, range(20), False), [1, 9, 10], (0, 19)),
        (Bounds(2, range(20), False), [1, 9], (0, 9)),
        (Bounds(None, range(8, 11), True), [8, 9, 10], (8, 10)),
        (Bounds(None, range(2**30, 2**31), True), [], None),
    ],
)
def test_an_array_is_read_by_index_without_its_zeros(bench, dumper, bounds, indexes, cells):
    register = bench.switch.register(VISITS)
    for index in range(20):
        register.write(index, {VISIT: 0})
    for index in (1, 9, 10):
        register.write(index, {VISIT: 7}, 1)
    found = fetched(dumper, VISITS, bounds)
    assert [entry["key"]["$REGISTER_INDEX"] for entry in found.entries] == indexes
    assert (found.cells, found.complete) == (cells, False)
    assert all(entry["data"][VISIT] in ([0, 7, 0, 0], [0] * 4) for entry in found.entries)


def test_every_usual_table_can_be_read_and_others_only_by_their_full_names(dumper):
    tables = asyncio.run(dumper.tables())
    usual = [table.name for table in select(tables, [])]
    assert {"$PORT", "$PORT_STAT", FORWARD, SEEN} <= set(usual)
    assert [name for name in usual if fetched(dumper, name, Bounds(1, range(1), True)).problem] == []
    assert fetched(dumper, "tf1.dev.device_configuration").default["data"]["num_pipes"] == 4
    with pytest.raises(ConfigError, match="no table's name has 'device_conf'"):
        select(tables, ["device_conf"])


def test_bad_pages_are_refused_and_snapshots_are_bounded(bench, dumper):
    bench.connect("grpc").write([route(key) for key in range(10)])

    def page(table=FORWARD, start=0, count=1, snapshot=0):
        return asyncio.run(dumper.page(PageRequest(table, start, count, snapshot, False)))

    oldest, *_, newest = (page().snapshot for _ in range(dump.MAX_SNAPSHOTS + 1))
    assert page(start=1, count=2**62, snapshot=newest).next_start == 1 + dump.PAGE
    for bad, reason in (
        ({"snapshot": oldest}, "no longer has its snapshot"),
        ({"table": "none"}, "no table none"),
        ({"start": -1}, "starts at 0"),
        ({"count": 0}, "at least one"),
    ):
        with pytest.raises(RefusedError, match=reason):
            page(**bad)


def test_it_connects_again_after_the_switch_was_gone(bench, dumper):
    request = PageRequest(FORWARD, 0, 1, 0, False)
    asyncio.run(dumper.page(request))
    bench.switch.fail()
    with pytest.raises(DisconnectedError):
        asyncio.run(dumper.page(request))
    bench.switch.restart()
    assert asyncio.run(dumper.page(request)).total == 0
