"""What each fault does to a lab, and how one that was injected by hand ends."""

import json
import signal
import subprocess
import time
from contextlib import ExitStack, closing, contextmanager

import pytest

from distcache import DistCacheError
from distcache.drills.faults import holder
from distcache.drills.faults.chip import Impairment
from distcache.drills.faults.in_lab import LabInjector
from distcache.drills.faults.model import Fault, Kind
from distcache.lab.record import LabRecord
from distcache.tofino import bfrt
from support import labs
from support.labs import eventually

pytestmark = pytest.mark.lab


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with labs.running(tmp_path_factory.mktemp("by-hand"), labs.TINY) as lab:
        yield lab


@pytest.fixture
def lab(running):
    """The lab, which is healthy before each test and becomes so again by itself."""
    yield running
    eventually(lambda: not running.call("controller", "status").concerns, 120)
    running.up()


@contextmanager
def injected(lab, *arguments):
    """Run `fault inject` during the block, and end it as a user would, unless the block has."""
    command, pipe = [*labs.COMMAND, "fault", "inject", *arguments, "--dir", ".distcache/lab"], subprocess.PIPE
    with subprocess.Popen(command, cwd=lab.folder, stdout=pipe, stderr=pipe, text=True) as process:
        try:
            assert process.stderr.readline().startswith("Injected: ")
            yield process
        finally:
            process.send_signal(signal.SIGINT)
        process.communicate()
    assert process.returncode in (0, -signal.SIGKILL)


def ports(lab, switch, field):
    with closing(bfrt.connect_unbound(lab.node(switch)["address"], timeout=30)) as driver:
        return [entry.data[field] for entry in driver.read("$PORT")]


def held(lab):
    return json.loads(lab.run("fault", "list", "--json").stdout)


def test_a_link_is_cut_by_its_port_and_stays_cut_when_the_agent_restarts(lab):
    with injected(lab, "link", "spine1/rack"):
        assert sorted(ports(lab, "rack", "$PORT_ENABLE")) == [False, True, True]
        assert (ports(lab, "spine1", "$PORT_ENABLE"), ports(lab, "spine1", "$PORT_UP")) == ([True], [False])
        lab.run("fault", "inject", "kill", "agent/rack", "--duration", "0")
        eventually(lambda: (health := lab.answer("agent-rack", "health")) and health.done)
        eventually(lambda: not all(ports(lab, "rack", "$PORT_ENABLE")))
    assert ports(lab, "spine1", "$PORT_UP") == [True]


def test_a_chip_forwards_on_without_its_driver_and_not_without_power(lab):
    with lab.client(timeout=30) as client:
        client.set("key", "before")
        lab.heat(client, b"key")
        with injected(lab, "kill", "driver/rack"):
            eventually(lambda: lab.call("agent-rack", "health").problem)
            client.set("key", "after")
            lab.heat(client, b"key")
            assert client.get("key") == b"after"
    eventually(lambda: not lab.call("controller", "status").concerns and all(ports(lab, "rack", "$PORT_UP")))
    with injected(lab, "power", "spine1"):
        assert sorted(ports(lab, "rack", "$PORT_UP")) == [False, True, True]
        assert lab.answer("agent-spine1", "health") is None


@pytest.mark.parametrize(("link", "is_stored"), [("rack-c1/rack", False), ("rack/rack-c1", True)])
def test_loss_is_one_way(lab, link, is_stored):
    with injected(lab, "loss", link, "--loss", "100%"), lab.client(timeout=1) as client:
        with pytest.raises(DistCacheError):
            client.set(link, "value")
        assert all(ports(lab, "rack", "$PORT_UP"))
        eventually(lambda: lab.stores()[0].exists(link) == is_stored)


@pytest.mark.parametrize("fault", [("delay", "rack/rack-s1"), ("slow", "store/rack-s1")])
def test_a_delay_and_a_slow_store_hold_requests_up_for_as_long_as_they_last(lab, fault):
    with injected(lab, *fault, "--delay", "200ms"), lab.client(timeout=30) as client:

        def is_held_up():
            start = time.monotonic()
            client.set("late", "value")
            return time.monotonic() - start > 0.15

        for _ in range(3):
            eventually(is_held_up)


def test_a_flapping_link_goes_up_and_down(lab):
    with injected(lab, "flap", "rack/rack-c1", "--period", "200ms"):
        for is_up in (True, False) * 2:
            eventually(lambda is_up=is_up: all(ports(lab, "rack", "$PORT_UP")) == is_up)
    assert all(ports(lab, "rack", "$PORT_UP"))


def test_faults_are_listed_and_healed_from_elsewhere(lab):
    with (
        injected(lab, "full", "rack-s1", "--json") as full,
        injected(lab, "freeze", "agent/spine1") as frozen,
    ):
        numbers = {one["fault"]: one["number"] for one in held(lab)}
        assert (
            "another fault has that victim" in lab.run("fault", "inject", "full", "rack-s1", status=1).stderr
        )
        assert "no fault 1 is in force" in lab.run("fault", "heal", "1", status=1).stderr
        lab.run("fault", "heal", str(numbers["the store of rack-s1 runs out of memory"]))
        assert json.loads(full.stdout.read())["faults"] == ["the store of rack-s1 runs out of memory"]
        assert lab.stores()[0].config_get("maxmemory") == {"maxmemory": "0"} and full.wait() == 0
        assert "the agent of spine1 is frozen" in lab.run("fault", "heal").stdout
        assert frozen.stdout.read().startswith("Healed after ") and frozen.wait() == 0
    assert lab.run("fault", "list").stdout == "No fault is in force.\n"


def test_a_fault_that_lab_up_has_undone_is_over(lab):
    faults = (("kill", "shim/rack-s1"), ("freeze", "agent/rack"), ("kill", "driver/spine1"))
    with ExitStack() as stack:
        commands = [stack.enter_context(injected(lab, *fault)) for fault in faults]
        lab.up()
        assert [command.wait(60) for command in commands] == [0, 0, 0]


def test_a_link_is_not_called_healed_while_its_chip_has_no_driver(lab):
    with injected(lab, "link", "rack/rack-c1") as link:
        with injected(lab, "kill", "driver/rack"):
            link.send_signal(signal.SIGINT)
            assert len(held(lab)) == 2 and link.poll() is None
        assert link.wait(60) == 0


def test_a_small_loss_does_not_weaken_a_blackhole(lab):
    def losses():
        with closing(bfrt.connect_unbound(lab.node("spine1")["address"], timeout=30)) as driver:
            return {entry.data["tx_loss_ppm"] for entry in driver.read("soft.port.impairment", keys)}

    with closing(bfrt.connect_unbound(lab.node("spine1")["address"], timeout=30)) as driver:
        (port,) = driver.read("$PORT")
    keys = [{"dev_port": port.key["$DEV_PORT"]}]
    small, total = (
        Impairment(lab.node("spine1")["address"], [port.data["$PORT_NAME"]], "tx_loss_ppm", value)
        for value in (1000, 10**6)
    )
    for call, expected in ((total.start, 10**6), (small.start, 10**6), (small.end, 10**6), (total.end, 0)):
        call()
        assert losses() == {expected}


def test_a_fault_ends_if_its_command_is_killed(lab):
    with injected(lab, "power", "rack-s1") as command:
        assert len(held(lab)) == 2 and lab.answer("shim-rack-s1", "health") is None
        command.kill()
    eventually(lambda: not held(lab))
    eventually(lambda: lab.answer("shim-rack-s1", "health"))


def test_a_fault_ends_if_its_operator_falls_silent_with_the_connection_open(lab, monkeypatch):
    monkeypatch.setattr(holder, "LEASE_SECONDS", 3)
    injector = LabInjector(LabRecord.require(lab.folder / ".distcache/lab"))
    injection = injector.prepare(Fault(Kind.LINK, "link", "rack", "rack-c1"))
    injection.start()
    monkeypatch.setattr(injection._channel, "send", lambda data: None)
    eventually(lambda: injection.has_ended)
    assert all(ports(lab, "rack", "$PORT_UP"))
    with pytest.raises(DistCacheError, match="healed too early, as the operator was not heard from"):
        injection.end()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["melt", "spine1"], "'melt' will not do: it should be 'kill', "),
        (["kill", "spine1"], "'spine1' is no victim of `kill`: write ROLE/NAME"),
        (["link", "rack-s1/spine1"], "no link joins rack-s1 and spine1"),
        (["delay", "rack/spine1", "--delay", "20"], "--delay: '20' will not do: write a time with its unit"),
        (["power", "spine1", "--loss", "5%"], "--loss: it is for `loss`, not for `power`"),
        (["kill", "master/rack-s1"], "a master is killed only on a lab that a drill starts"),
        (
            ["drain", "spine1"],
            "cannot inject the fault that spine1 is drained: no spine but spine1 is in service",
        ),
    ],
)
def test_bad_input_is_named(running, arguments, message):
    assert message in running.run("fault", "inject", *arguments, status=1).stderr
