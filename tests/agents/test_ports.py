import functools
import json
import random

import pytest

from distcache import p4_16
from distcache.agents.ports import Ports
from distcache.core import topology
from distcache.core.errors import ConfigError
from distcache.core.protocol.messages import Port, Role
from distcache.tofino.driver import Entry, Op, Update
from distcache.tofino.soft import Fabric, compile_program
from distcache.tofino.soft.bfrt import LocalDriver

pytestmark = [pytest.mark.switch]

METADATA = "pipe.IngressParser.$PORT_METADATA"
# The first device port of connector 2 in each pipe, and the port that recirculates there.
SECOND = {"tofino": 4, "tofino2": 16}
LOOP = {"tofino": 68, "tofino2": 6}


class Recorder(LocalDriver):
    """Notes the changes to $PORT. Those of kind `ignored` succeed and do nothing, as bf_switchd's may."""

    def __init__(self, switch):
        super().__init__(switch)
        self.switch = switch
        self.changes = []
        self.ignored = None

    def write(self, updates, *pipe):
        self.changes += [(one.op, one.entry.key["$DEV_PORT"]) for one in updates if one.table == "$PORT"]
        super().write([one for one in updates if (one.table, one.op) != ("$PORT", self.ignored)], *pipe)


@functools.cache
def program(chip):
    return compile_program(p4_16.source("storage_leaf"), {"CACHE_SLOTS": 1024}, chip)


@pytest.fixture(params=["tofino", "tofino2"])
def chip(request):
    return request.param


@pytest.fixture
def pipes():
    return 4


@pytest.fixture
def driver(chip, pipes):
    with Fabric(virtual_time=True) as fabric:
        yield Recorder(fabric.add_switch("leaf", program(chip), pipes))


def port(name, speed="10G", fec="none", role=Role.SERVER):
    return Port(str(name), role, speed, fec)


def install(driver, *ports):
    driver.changes.clear()
    Ports(driver, ports).install()


def accepts(call, *arguments):
    try:
        call(*arguments)
    except ConfigError:
        return False
    return True


def add(driver, number, speed="10G", fec="NONE", **more):
    data = {"$SPEED": f"BF_SPEED_{speed}", "$FEC": f"BF_FEC_TYP_{fec}"}
    data |= {f"${name}": value for name, value in more.items()}
    driver.write([Update(Op.INSERT, "$PORT", Entry({"$DEV_PORT": number}, data))])


def table(driver):
    return {entry.key["$DEV_PORT"]: entry.data for entry in driver.read("$PORT")}


def metadata(driver):
    return {entry.key["ig_intr_md.ingress_port"]: entry.data for entry in driver.read(METADATA)}


def walk(driver, start):
    """Return the ports by which a packet that walks the pipes enters the switch."""
    entries, path = metadata(driver), [start]
    while entries[path[-1]]["walk"]:
        path.append(entries[path[-1]]["walk_port"])
    return path


def test_ports_go_by_front_panel_name_or_number(driver, chip):
    ports = Ports(driver, [port("2/1"), port(264), port("32/0", role=Role.CLIENT)])
    last = {"tofino": 188, "tofino2": 448}[chip]
    assert ports.numbers == {"2/1": SECOND[chip] + 1, "264": 264, "32/0": last}
    assert ports.pipes == sorted([0, 2, last // 128])
    assert table(driver) == metadata(driver) == {}
    ports.install()
    assert all(map(driver.switch.port_up, ports.numbers.values()))
    roles = {number: data["role"] for number, data in metadata(driver).items()}
    assert roles.pop(last // 128 * 128 + LOOP[chip]) == Role.RECIRCULATION
    assert roles == {SECOND[chip] + 1: Role.SERVER, 264: Role.SERVER, last: Role.CLIENT}


@pytest.mark.parametrize(
    ("speed", "fec", "read_back"),
    [
        ("10G", "none", "NONE"),
        ("10G", "fc", "FC"),
        ("25G", "rs", "REED_SOLOMON"),
        ("40G", "none", "NONE"),
        ("50G", "fc", "FC"),
        ("100G", "rs", "REED_SOLOMON"),
    ],
)
def test_a_port_gets_its_speed_and_fec_and_is_then_left_alone(driver, chip, speed, fec, read_back):
    install(driver, port("2/0", speed, fec))
    data = table(driver)[SECOND[chip]]
    assert (data["$SPEED"], data["$FEC"]) == (f"BF_SPEED_{speed}", f"BF_FEC_TYP_{read_back}")
    install(driver, port("2/0", speed, fec, Role.UPLINK))
    assert driver.changes == []
    assert metadata(driver)[SECOND[chip]]["role"] == Role.UPLINK


def test_only_the_port_that_changes_is_made_anew(driver):
    install(driver, port(8), port(16, "100G", "rs"))
    install(driver, port(8), port(16, "25G", "fc"))
    assert driver.changes == [(Op.DELETE, 16), (Op.INSERT, 16)]
    assert table(driver)[16]["$SPEED"] == "BF_SPEED_25G"


def test_a_port_that_the_operator_tuned_is_only_enabled(driver):
    add(driver, 8, "100G", "RS", AUTO_NEGOTIATION="PM_AN_FORCE_DISABLE")
    install(driver, port(8, "100G", "rs"))
    assert driver.changes == [(Op.MODIFY, 8)]
    assert table(driver)[8]["$AUTO_NEGOTIATION"] == "PM_AN_FORCE_DISABLE"
    assert driver.switch.port_up(8)


@pytest.mark.parametrize("chip", ["tofino2"])
def test_a_port_keeps_the_lanes_that_the_operator_gave_it(driver):
    add(driver, 8, "100G", "RS", N_LANES=2, PORT_ENABLE=True)
    install(driver, port(8, "100G", "rs"), port(10), port(16, "400G", "rs"), port(24, "1G"))
    assert {number: data["$N_LANES"] for number, data in table(driver).items()} == {8: 2, 10: 1, 16: 8, 24: 1}


def test_ports_on_the_lanes_that_we_need_give_way_and_others_stay(driver):
    for number in range(8, 16):  # As on the model.
        add(driver, number)
    install(driver, port(8, "100G", "rs"))
    assert list(table(driver)) == [8, 12, 13, 14, 15]
    install(driver, port(9, "25G"))
    assert list(table(driver)) == [9, 12, 13, 14, 15]


@pytest.mark.parametrize(
    ("ports", "words"),
    [
        ([port("99/0"), port("1/0"), port("98/1")], "no front-panel port 99/0, 98/1"),
        ([port(8), port(512)], "4 pipes, and so no port 512"),
        ([port(100)], "port 100 is no Ethernet port"),
        ([port(8, "40G"), port(11)], "at 40G, port 8 takes the lane of port 11"),
    ],
)
def test_a_wrong_topology_is_explained_and_changes_nothing(driver, ports, words):
    with pytest.raises(ConfigError, match=words):
        install(driver, *ports)
    assert table(driver) == metadata(driver) == {}


def test_one_port_cannot_have_two_names(driver, chip):
    with pytest.raises(ConfigError, match=f"ports 2/0 and {SECOND[chip]} are both"):
        install(driver, port("2/0"), port(SECOND[chip]))


def test_recirculation_and_pcie_ports_are_not_for_cables(driver, chip):
    for number in (128 + LOOP[chip], {"tofino": 320, "tofino2": 0}[chip]):
        with pytest.raises(ConfigError, match=f"port {number} is no Ethernet port"):
            install(driver, port(number))


@pytest.mark.parametrize(("name", "speed", "fec"), [("2/0", "10G", "rs"), ("2/1", "100G", "rs")])
def test_a_mode_that_the_chip_refuses_names_its_port(driver, name, speed, fec):
    with pytest.raises(ConfigError, match=rf"port {name} cannot run at {speed} with FEC {fec}"):
        install(driver, port("1/0"), port(name, speed, fec))
    assert table(driver) == metadata(driver) == {}


@pytest.mark.parametrize("chip", ["tofino2"])
@pytest.mark.parametrize(
    ("speed", "firsts", "lanes"),
    [
        ("100G", [0, 2, 4, 6], 2),
        ("100G", [0, 2, 4], 2),
        ("100G", [0, 4], 4),
        ("50G", range(8), 1),
        ("200G", [0, 4], 4),
    ],
)
def test_a_connector_breaks_out_into_equal_legs(driver, speed, firsts, lanes):
    legs = [port(f"1/{first}", speed, "rs") for first in firsts]
    install(driver, legs[0])
    install(driver, *legs)
    assert {n - 8: data["$N_LANES"] for n, data in table(driver).items()} == dict.fromkeys(firsts, lanes)
    install(driver, *legs)
    assert driver.changes == []


def test_whatever_check_passes_comes_up_and_whatever_it_refuses_does_not(driver, chip):
    dice, verdicts = random.Random(1), set()
    speeds = ["1G", "10G", "25G", "40G", "50G", "100G", "200G", "400G"]
    for _ in range(400):
        names = dice.choice([[f"2/{lane}" for lane in range(8)], range(8), range(60, 76), range(184, 200)])
        chosen = [
            port(n, dice.choice(speeds), dice.choice(["none", "fc", "rs"])) for n in dice.sample(names, 2)
        ]
        servers = [{"port": one.name, "speed": one.speed, "fec": one.fec} for one in chosen]
        document = {"version": 1, "spines": 1, "leaves": [{"chip": chip, "servers": servers, "clients": 1}]}
        verdict = accepts(topology.parse, json.dumps(document))
        assert accepts(install, driver, *chosen) == verdict, chosen
        verdicts.add(verdict)
    assert verdicts == {True, False}


@pytest.mark.parametrize("ignored", [Op.INSERT, Op.MODIFY])
def test_a_failure_that_the_switch_keeps_quiet_is_found(driver, ignored):
    add(driver, 8)
    driver.ignored = ignored
    with pytest.raises(ConfigError, match="bf_switchd's log"):
        install(driver, port(8), port(16))


@pytest.mark.parametrize("pipes", [2])
def test_a_chip_with_two_pipes_has_no_third(driver):
    with pytest.raises(ConfigError, match="2 pipes, and so no port 264"):
        install(driver, port(136), port(264))


@pytest.mark.parametrize("pipes", [2, 4])
def test_coherence_packets_visit_each_pipe_that_answers_reads_once(driver, chip, pipes):
    firsts = [128 * pipe for pipe in range(pipes)]
    uplinks = [port(first + 8, role=Role.UPLINK) for first in firsts]
    install(driver, *uplinks, port(16), port(144))
    loops = [first + LOOP[chip] for first in firsts]
    assert walk(driver, 16) == [16, *loops[1:]]
    assert walk(driver, 144) == [144, *loops]
    assert walk(driver, 8) == [8]
    assert {metadata(driver)[loop]["role"] for loop in loops} == {Role.RECIRCULATION}
    assert set(loops) <= set(driver.switch.chip.recirculation_ports(pipes))


def test_a_reply_visits_each_pipe_that_has_clients_and_a_coherence_packet_all(driver, chip):
    uplinks = [port(number, role=Role.UPLINK) for number in (8, 392)]
    clients = [port(number, role=Role.CLIENT) for number in (16, 144)]
    install(driver, *uplinks, *clients, port(264))
    loop = LOOP[chip]
    assert walk(driver, 8) == [8, 128 + loop]
    assert walk(driver, 392) == [392, loop, 128 + loop]
    assert walk(driver, 264) == [264, 384 + loop, loop, 128 + loop]
    assert walk(driver, 16) == [16]


def test_a_switch_on_one_pipe_does_not_recirculate(driver):
    install(driver, port(136, role=Role.DOWNLINK), port(144, role=Role.DOWNLINK))
    assert (walk(driver, 136), walk(driver, 144)) == ([136], [144])


def test_a_change_of_the_walk_is_noticed(driver, chip):
    near, beside, far = (port(number, role=Role.UPLINK) for number in (8, 16, 136))
    assert Ports(driver, [near]).changes_walk()
    install(driver, near, far)
    assert not Ports(driver, [beside, far, port(264)]).changes_walk()
    assert Ports(driver, [near, beside]).changes_walk()
    assert Ports(driver, [near, far, port(24, role=Role.CLIENT)]).changes_walk()
    install(driver, near)
    assert set(metadata(driver)) == {8, LOOP[chip]}
