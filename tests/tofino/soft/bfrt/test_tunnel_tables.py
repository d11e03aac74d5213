"""soft.tunnel.endpoint, soft.tunnel.peer and soft.clock over BF Runtime."""

import pytest

from distcache.tofino.driver import Code, Entry, Op, Update
from distcache.tofino.soft.bfrt.local import LocalDriver
from support.bfrt_bench import refusals
from support.labs import eventually
from support.tunnels import LISTED, OPEN_PORT, PORT, SWITCH, UNLISTED

pytestmark = [pytest.mark.switch]

ENDPOINT, PEERS = "soft.tunnel.endpoint", "soft.tunnel.peer"


def peer(op, identity=LISTED, **data):
    return Update(op, PEERS, Entry({"id": identity}, data))


def test_the_tables_set_up_a_tunnel_and_count_its_drops(echo, far_end):
    echo.restart()
    echo.enable_port(PORT)
    driver, caller = LocalDriver(echo), far_end()
    assert (driver.read(PEERS), driver.read_default(ENDPOINT).data["open_port"]) == ([], 511)
    caller.send(caller.hello())
    eventually(lambda: driver.read_default(ENDPOINT).data["closed"])

    driver.write([Update(Op.SET_DEFAULT, ENDPOINT, Entry(data={"id": SWITCH}))])
    caller.send(caller.hello())
    eventually(lambda: driver.read_default(ENDPOINT).data["unknown_peer"])

    driver.write([peer(Op.INSERT, dev_port=OPEN_PORT, service_port=7), peer(Op.MODIFY, dev_port=PORT)])
    caller.call()
    assert caller.echoes()
    (entry,) = driver.read(PEERS)
    assert entry.key == {"id": LISTED}
    assert {"dev_port": PORT, "service_port": 7, "up": True}.items() <= entry.data.items()
    driver.clear(PEERS)
    assert not echo.tunnels.is_up(LISTED)


def test_bad_entries_are_refused(echo):
    updates = {
        Code.ALREADY_EXISTS: [peer(Op.INSERT, dev_port=PORT)],
        Code.NOT_FOUND: [peer(Op.MODIFY, UNLISTED, dev_port=PORT), peer(Op.DELETE, UNLISTED)],
        Code.INVALID_ARGUMENT: [peer(Op.INSERT, UNLISTED), peer(Op.MODIFY, dev_port=100)],
    }
    driver = LocalDriver(echo)
    for code, batch in updates.items():
        assert refusals(driver, batch) == dict.fromkeys(range(len(batch)), code)


def test_a_switch_without_an_endpoint_reads_as_empty_and_has_a_clock(bench):
    driver = bench.connect("grpc")
    assert (driver.read(PEERS), driver.read_default(ENDPOINT).data["id"]) == ([], 0)
    assert refusals(driver, [peer(Op.INSERT, dev_port=PORT)]) == {0: Code.INVALID_ARGUMENT}
    bench.fabric.advance(12_345)
    assert driver.read_default("soft.clock").data == {"now_ns": bench.fabric.now}
