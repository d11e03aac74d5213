"""Every driver against the chip's fixed tables: ports, queues and the device's configuration."""

import pytest

from distcache.tofino.driver import Code, Entry, Op, Update
from support.bfrt_bench import FAR, IN, OUT, Bench, refusals, refused, route

pytestmark = [pytest.mark.switch]


@pytest.fixture(params=["tofino", "tofino2"])
def bench(request):
    with Bench(request.param) as made:
        yield made


@pytest.fixture
def driver(bench, kind):
    return bench.connect(kind)


@pytest.fixture
def tf(bench):
    return f"tf{bench.switch.chip.generation}"


def port(number, op=Op.INSERT, speed="100G", fec="RS", **more):
    data = {"$SPEED": f"BF_SPEED_{speed}", "$FEC": f"BF_FEC_TYP_{fec}", "$PORT_ENABLE": True}
    return Update(op, "$PORT", Entry({"$DEV_PORT": number}, data | more))


def port_data(driver, number, table="$PORT"):
    return driver.read(table, [{"$DEV_PORT": number}])[0].data


def test_the_front_panel_is_looked_up_by_name_or_handle(bench, driver):
    expected = {"$DEV_PORT": 5 if bench.switch.chip.generation == 1 else 17}
    assert driver.read("$PORT_STR_INFO", [{"$PORT_NAME": "2/1"}]) == [Entry({"$PORT_NAME": "2/1"}, expected)]
    assert driver.read("$PORT_HDL_INFO", [{"$CONN_ID": 2, "$CHNL_ID": 1}])[0].data == expected
    assert len(driver.read("$PORT_STR_INFO")) == 260
    with refused(Code.INVALID_ARGUMENT):
        driver.read("$PORT_STR_INFO", [{"$PORT_NAME": "99/0"}])


def test_a_port_carries_traffic_only_while_added_and_enabled(bench, driver):
    driver.write([route(1), port(IN)])
    assert bench.send(1) == []
    driver.write([port(OUT, Op.UPSERT)])
    assert len(bench.send(1)) == 1
    assert port_data(driver, IN, "$PORT_STAT")["$FramesReceivedOK"] == 2
    counts = [Entry({"$DEV_PORT": IN}, {"$FramesReceivedOK": count}) for count in (0, 5)]
    assert refusals(driver, [Update(Op.MODIFY, "$PORT_STAT", one) for one in counts]) == {
        1: Code.INVALID_ARGUMENT
    }
    assert port_data(driver, IN, "$PORT_STAT")["$FramesReceivedOK"] == 0
    assert port_data(driver, OUT)["$PORT_UP"] is True
    bench.switch.set_link(OUT, False)
    assert port_data(driver, OUT)["$PORT_UP"] is False
    bench.switch.set_link(OUT, True)
    driver.write([Update(Op.DELETE, "$PORT", Entry({"$DEV_PORT": OUT}))] * 2)
    assert bench.send(1) == []
    assert [entry.key for entry in driver.read("$PORT")] == [{"$DEV_PORT": IN}]
    with refused(Code.NOT_FOUND):
        port_data(driver, OUT)


def test_a_second_insert_keeps_the_speed_and_modify_changes_it(driver):
    driver.write([port(IN, speed="10G", fec="NONE", **{"$PORT_ENABLE": False}), port(IN + 1, speed="25G")])
    driver.write([port(IN)])
    assert {"$SPEED": "BF_SPEED_10G", "$PORT_ENABLE": True}.items() <= port_data(driver, IN).items()
    driver.write([port(IN, Op.MODIFY)])
    (only,) = driver.read("$PORT")
    assert {"$SPEED": "BF_SPEED_100G", "$FEC": "BF_FEC_TYP_REED_SOLOMON"}.items() <= only.data.items()


@pytest.mark.parametrize(
    ("written", "read"),
    [("FC", "FC"), ("FIRECODE", "FC"), ("RS", "REED_SOLOMON"), ("REED_SOLOMON", "REED_SOLOMON")],
)
def test_a_fec_mode_with_two_names_reads_back_as_one(driver, written, read):
    driver.write([port(IN, speed="25G", fec=written)])
    assert port_data(driver, IN)["$FEC"] == f"BF_FEC_TYP_{read}"


def test_each_chip_and_its_cpu_port_have_modes_of_their_own(driver, tf):
    cpu = driver.read_default(f"{tf}.dev.device_configuration").data["eth_cpu_port_list"][0]
    tries = [
        port(IN, speed="1G", fec="NONE"),
        port(IN + 1, speed="1G", fec="NONE"),
        port(OUT, speed="200G"),
        port(cpu, speed="200G"),
        port(cpu + 1, speed="1G", fec="NONE"),
        Update(Op.DELETE, "$PORT", Entry({"$DEV_PORT": cpu + 1})),
        port(cpu),
    ]
    assert list(refusals(driver, tries)) == {"tf1": [0, 1, 2, 3, 6], "tf2": [1, 3]}[tf]


def test_impossible_ports_are_refused(driver):
    driver.write([port(IN)])
    impossible = [
        Update(Op.INSERT, "$PORT", Entry({"$DEV_PORT": OUT}, {"$SPEED": "BF_SPEED_10G"})),
        port(IN + 1, speed="25G"),
        port(OUT + 1),
        port(OUT, speed="10G", fec="RS"),
        port(OUT, fec="FC"),
        port(OUT, speed="11G"),
        port(OUT, Op.MODIFY),
        port(100),
        port(IN, Op.MODIFY, speed="10G", fec="NONE"),
    ]
    assert refusals(driver, impossible) == dict.fromkeys(range(len(impossible)), Code.INVALID_ARGUMENT)


def test_the_chip_describes_itself_and_already_recirculates(driver, tf):
    chip = driver.read_default(f"{tf}.dev.device_configuration").data
    assert (chip["num_pipes"], chip["internal_port_list"]) == (4, [])
    key = {"dev_port": chip["recirc_port_list"][0]}
    assert driver.read(f"{tf}.pktgen.port_cfg", [key])[0].data["recirculation_enable"] is True
    driver.write([Update(Op.MODIFY, f"{tf}.pktgen.port_cfg", Entry(key, {"recirculation_enable": True}))])
    with refused(Code.UNIMPLEMENTED):
        driver.write([Update(Op.MODIFY, f"{tf}.pktgen.port_cfg", Entry(key, {"pktgen_enable": True}))])


def released_in_a_second(bench, frames):
    at_once = sum(len(bench.send(1)) for _ in range(frames))
    bench.fabric.advance(10**9)
    return at_once + len(bench.fabric.collect())


def test_a_queue_is_found_through_its_port_and_shaped_in_its_pipe(bench, driver, tf):
    out = FAR + 1
    driver.write([route(1, out), port(IN), port(out, speed="25G")])
    mapping = driver.read(f"{tf}.tm.port.cfg", [{"dev_port": out}])[0].data
    key = {"pg_id": mapping["pg_id"], "pg_queue": mapping["egress_qid_queues"][0]}
    rate = {"unit": "PPS", "max_rate": 10, "max_burst_size": 1}
    shaping = Update(Op.MODIFY, f"{tf}.tm.queue.sched_shaping", Entry(key, rate))
    assert refusals(driver, [shaping]) == {0: Code.INVALID_ARGUMENT}
    assert refusals(driver, [Update(Op.INSERT, shaping.table, shaping.entry)], pipe=1) == {
        0: Code.UNIMPLEMENTED
    }

    driver.write([shaping], pipe=1)
    assert rate.items() <= driver.read(shaping.table, [key], pipe=1)[0].data.items()
    assert released_in_a_second(bench, 50) == 50
    driver.write(
        [Update(Op.UPSERT, f"{tf}.tm.queue.sched_cfg", Entry(key, {"max_rate_enable": True}))], pipe=1
    )
    bench.switch.limit_queue(out, 0, 20)
    assert 10 <= released_in_a_second(bench, 50) <= 11
    assert 29 <= driver.read(f"{tf}.tm.counter.queue", [key], pipe=1)[0].data["drop_count_packets"] <= 30


def test_a_port_is_shaped_in_kilobits_until_the_table_is_cleared(bench, driver, tf):
    key = {"dev_port": OUT}
    rate = {"unit": "BPS", "max_rate": 10, "max_burst_size": 64}
    driver.write(
        [
            *[route(1), port(IN), port(OUT)],
            Update(Op.MODIFY, f"{tf}.tm.port.sched_cfg", Entry(key, {"max_rate_enable": True})),
            Update(Op.MODIFY, f"{tf}.tm.port.sched_shaping", Entry(key, rate)),
        ]
    )
    first = released_in_a_second(bench, 50)
    assert 14 <= first <= 22
    driver.clear(f"{tf}.tm.port.sched_cfg")
    assert first + released_in_a_second(bench, 50) == 100
