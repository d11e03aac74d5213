"""Controller processes on a real etcd."""

import json
import signal
from contextlib import ExitStack

import pytest

from distcache.control import lease
from distcache.core.runtime import tls
from distcache.core.runtime.tcp import Tcp
from support import calls, etcds
from support.calls import Daemon
from support.certificates import Authority
from support.labs import distcache, eventually

pytestmark = [pytest.mark.etcd, pytest.mark.store, pytest.mark.process]


def leader(*replicas, after=0):
    def find():
        return next((r for r in replicas if (s := r.call("status")) and s.leader and s.epoch > after), None)

    return eventually(find)


def test_replicas_outlive_a_stop_a_freeze_and_a_kill(tmp_path):
    with etcds.running(tmp_path) as (member,), calls.empty_shim(tmp_path) as shim, ExitStack() as stack:
        flags = calls.topology(tmp_path, shim=shim.address), "--state", "state.json", "--etcd", member.url
        replicas = [stack.enter_context(Daemon(tmp_path, "control", *flags)) for _ in range(3)]

        first = leader(*replicas)
        cluster = eventually(lambda: lease.load(tmp_path / "state.json")).cluster

        calls.freeze(first.process)
        second = leader(*(r for r in replicas if r is not first), after=1)
        first.process.send_signal(signal.SIGCONT)
        first.says("no longer the leader")
        first.says(f"standing by: the leader is {second.address}")

        second.process.terminate()
        assert second.process.wait() == 0
        assert str(second.address).encode() not in (member.get("/distcache/leader") or b"")
        replicas.remove(second)
        third = leader(*replicas, after=2)

        third.process.kill()
        replicas.remove(third)
        last = leader(*replicas, after=3)
        eventually(lambda: 4 <= lease.load(tmp_path / "state.json").epoch == last.call("status").epoch)
        assert lease.load(tmp_path / "state.json").cluster == cluster


def test_nobody_leads_while_etcd_is_down(tmp_path):
    with etcds.running(tmp_path) as (member,), calls.empty_shim(tmp_path) as shim:
        flags = calls.topology(tmp_path, shim=shim.address), "--state", "state.json", "--etcd", member.url
        with Daemon(tmp_path, "control", *flags) as controller:
            before = leader(controller).call("status").epoch
            member.kill()
            warning = f"cannot lead until etcd answers: {member.url}: it is not listening"
            controller.says(warning)
            assert not controller.call("status").leader
            member.start()
            eventually(lambda: controller.call("status").epoch > before)
            assert controller.log.count(warning) == 1


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    authority = Authority(tmp_path_factory.mktemp("ours"))
    with etcds.running(authority.folder, certificates=authority.issue("etcd")) as (member,):
        yield authority, member


def test_controller_shim_etcd_and_operator_speak_tls(tmp_path, secured):
    authority, member = secured
    operator = authority.issue("operator")
    network = Tcp(tls.load(operator))
    with calls.empty_shim(tmp_path, "--tls", authority.issue("shim"), network=network) as shim:
        flags = calls.topology(tmp_path, shim=shim.address), "--state", "state.json", "--etcd", member.url
        with Daemon(
            tmp_path, "control", *flags, "--tls", authority.issue("c"), network=network
        ) as controller:
            eventually(lambda: (health := shim.call("health")) and health.epoch)
            assert member.get("/distcache/state")
            where = f"--controller={controller.address}"
            # It fails, as no agent runs.
            status = distcache("switch", "status", where, "--tls", operator, "--json", status=1)
            assert json.loads(status.stdout)["leader"]
            assert "only TLS" in distcache("switch", "status", where, status=1).stderr
            controller.says("it does not speak TLS (rpc_tls_refused: 1)")


@pytest.mark.parametrize(
    ("case", "words"),
    [("untrusted", "certificate"), ("distrustful", "TLS failed: "), ("plaintext", "TLS")],
)
def test_a_controller_says_when_tls_keeps_it_from_etcd(tmp_path, secured, case, words):
    authority, member = secured
    theirs = Authority(tmp_path / "theirs").issue("c", trusting=[authority] * (case == "untrusted"))
    url = member.url.replace("https", "http") if case == "plaintext" else member.url
    flags = calls.topology(tmp_path), "--state", "state.json", "--etcd", url, "--tls", theirs
    with Daemon(tmp_path, "control", *flags) as controller:
        controller.says("cannot lead until etcd answers")
        assert words in controller.log
