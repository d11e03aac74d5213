"""The health check, over Thrift on loopback: a real controller, and daemons whose health a test sets."""

import asyncio
from contextlib import AsyncExitStack, asynccontextmanager

import pytest

from distcache.control import health
from distcache.control.daemon import Controller
from distcache.control.lease import FileLease
from distcache.core import topology
from distcache.core.address import Address
from distcache.core.errors import ConfigError, UnavailableError
from distcache.core.protocol.messages import ClusterStatus, Concern, ConcernKind, Health, ShimPlacement
from distcache.core.protocol.services import AGENT, CONTROLLER, SHIM
from distcache.core.runtime import daemon
from distcache.core.runtime.tcp import Tcp
from support import calls
from support.calls import in_loop


class ScriptedDaemon:
    """An agent or a shim that follows every epoch at once."""

    def __init__(self):
        self.epoch, self.cluster, self.problem, self.advisory = 0, "", "", ""

    async def configure(self, config):
        self.epoch, self.cluster = config.epoch, config.cluster

    async def placement(self, hash_tags):
        return ShimPlacement(None, [])

    async def configuration(self):
        raise ConfigError("it has none")

    async def health(self):
        advice = {"warning": self.advisory, "advisory": bool(self.advisory)}
        return Health(self.epoch, self.problem, self.epoch, cluster=self.cluster, **advice)


class ScriptedController:
    def __init__(self, status):
        self._status = status

    async def status(self):
        return self._status


@pytest.fixture
def file(tmp_path):
    return calls.topology(tmp_path)


@asynccontextmanager
async def daemons_of(file):
    layout, daemons = topology.load(file), {}
    nodes = [(s.name, AGENT, s.agent) for s in layout.switches] + [
        (s.name, SHIM, s.shim) for s in layout.servers
    ]
    async with AsyncExitStack() as stack:
        for name, service, address in nodes:
            daemons[name] = ScriptedDaemon()
            await stack.enter_async_context(Tcp().serving(service, daemons[name], Address.parse(address)))
        yield daemons


@asynccontextmanager
async def controller_of(file):
    address, lease = calls.free_address(), FileLease(file.with_name("state.json"))
    controller = Controller(lambda previous: topology.load(file, previous), lease, Tcp(), "ours")
    async with daemon.Tasks() as tasks:
        tasks.spawn("controller", controller.run(address))
        yield str(address)


@asynccontextmanager
async def controller_saying(status):
    address = calls.free_address()
    async with Tcp().serving(CONTROLLER, ScriptedController(status), address):
        yield str(address)


async def concern_of_kind(controller, kind):
    while True:
        for concern in (await health.check(Tcp(), [controller])).concerns:
            if concern.kind == kind:
                return concern
        await asyncio.sleep(0.05)


@pytest.mark.slow
@in_loop
async def test_a_healthy_cluster_has_a_leader_and_no_concern_until_a_daemon_has_a_problem(file):
    async with daemons_of(file) as daemons, controller_of(file) as controller:
        await health.wait(Tcp(), [controller], 30)
        report = await health.check(Tcp(), [controller])
        assert (report.leader, report.problems, report.concerns) == (controller, {}, [])

        daemons["s1"].problem = "its store is down"
        expected = [Concern(ConcernKind.DAEMON_PROBLEM, ["s1"], "s1: its store is down")]
        # It is named at once, and still only once when the controller has heard of it too.
        while True:
            report = await health.check(Tcp(), [controller])
            assert report.concerns == expected
            if report.status.concerns:
                break
            await asyncio.sleep(0.05)
        assert report.problems == {topology.load(file).servers[0].shim: "its store is down"}


@pytest.mark.slow
@in_loop
async def test_waiting_ends_at_its_timeout_and_ignores_advisories_and_what_does_not_matter(file):
    async with daemons_of(file) as daemons, controller_of(file) as controller:
        daemons["s1"].advisory = "its store is full"
        assert (await concern_of_kind(controller, ConcernKind.STORE_ADVISORY)).advisory
        await health.wait(Tcp(), [controller], 30)
        daemons["rack"].problem = "its switch is gone"
        with pytest.raises(UnavailableError, match=r"^after 0.1 s: rack: its switch is gone$"):
            await health.wait(Tcp(), [controller], 0.1)
        await health.wait(Tcp(), [controller], 0, lambda concern: "rack" not in concern.subjects)


@in_loop
async def test_a_controller_without_state_waits_for_the_shims(file):
    async with controller_of(file) as controller:
        assert "keys lie" in (await concern_of_kind(controller, ConcernKind.NO_STATE)).text
        async with daemons_of(file):
            await health.wait(Tcp(), [controller], 30)


@pytest.mark.slow
@in_loop
async def test_a_refused_topology_is_a_concern_until_it_is_corrected(file):
    async with daemons_of(file), controller_of(file) as controller:
        await health.wait(Tcp(), [controller], 30)
        good = file.read_text()
        file.write_text(good + "admission: lru\n")
        assert "'lru' will not do" in (await concern_of_kind(controller, ConcernKind.TOPOLOGY_REFUSED)).text
        file.write_text(good)
        await health.wait(Tcp(), [controller], 30)


@in_loop
async def test_without_a_leader_the_daemons_of_a_given_topology_are_still_asked(file):
    nobody = str(calls.free_address())
    report = await health.check(Tcp(), [nobody])
    assert report.leader is None and [one.kind for one in report.concerns] == [ConcernKind.CONTROLLER_DOWN]
    assert "no controller is the leader" in report.concerns[0].text
    report = await health.check(Tcp(), [nobody], topology.load(file))
    down = [one.subjects for one in report.concerns if one.kind == ConcernKind.DAEMON_PROBLEM]
    assert down == [["spine"], ["rack"], ["s1"]] and nobody in report.problems


@in_loop
async def test_a_standby_that_is_down_is_a_concern(file):
    standby = str(calls.free_address())
    async with daemons_of(file), controller_saying(ClusterStatus(True, 3)) as leader:
        report = await health.check(Tcp(), [standby, leader], topology.load(file))
    assert (report.leader, list(report.problems)) == (leader, [standby])
    assert [concern.kind for concern in report.concerns] == [ConcernKind.CONTROLLER_DOWN]


@in_loop
async def test_a_leader_before_its_first_epoch_is_not_healthy():
    async with controller_saying(ClusterStatus(leader=True)) as leader:
        (concern,) = (await health.check(Tcp(), [leader])).concerns
    assert concern.text == "controllers: the first epoch has yet to begin"


@in_loop
async def test_a_controller_that_sends_only_texts_is_understood(file):
    old = ClusterStatus(True, 3, concerns=["rack: gone", "spine is out", "s1: full"], advisories=["s1: full"])
    async with daemons_of(file) as daemons, controller_saying(old) as leader:
        daemons["rack"].problem = "gone"
        report = await health.check(Tcp(), [leader], topology.load(file))
    assert report.concerns == [
        Concern(ConcernKind.DAEMON_PROBLEM, ["rack"], "rack: gone"),
        Concern(ConcernKind.UNKNOWN, [], "spine is out"),
        Concern(ConcernKind.UNKNOWN, [], "s1: full", advisory=True),
    ]
