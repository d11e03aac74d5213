"""`distcache lab up`, `status` and `down`, on real processes."""

import json
import os
import signal
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from distcache.core.address import Address
from distcache.core.runtime.processes import Process
from support import labs
from support.labs import TINY, Lab, eventually, working_in

pytestmark = pytest.mark.lab


@pytest.fixture
def fresh(tmp_path):
    folder = tmp_path / "a folder; with $odd 'marks'"
    folder.mkdir()
    lab = Lab(folder)
    yield lab
    lab.run("lab", "down")
    assert working_in(tmp_path) == []


def test_status_lists_every_node(lab):
    status = json.loads(lab.run("lab", "status", "--json").stdout)
    assert {node["role"] for node in status["nodes"]} == {"switch", "agent", "controller", "shim", "store"}
    assert len({node["name"] for node in status["nodes"]}) == 15
    assert {node["pid"] for node in status["nodes"]} == {process.pid for process in working_in(lab.folder)}
    for node in status["nodes"]:
        sockets = psutil.Process(node["pid"]).net_connections()
        assert all(s.laddr.ip.endswith("127.0.0.1") for s in sockets), node


def test_up_restarts_what_died_and_no_write_or_copy_is_wrong(fresh):
    fresh.up("--port", "0", topology=TINY)
    with fresh.client(timeout=20) as client:
        client.set("k", "0")
        for number, name in enumerate(
            ["agent-spine1", "shim-rack-s1", "store-rack-s1", "rack", "controller"]
        ):
            fresh.heat(client, "k")
            before = {node["name"]: node["pid"] for node in fresh.status["nodes"]}
            fresh.kill(name)
            status = json.loads(fresh.run("lab", "status", "--json", status=1).stdout)
            assert name in [node["name"] for node in status["nodes"] if node["state"] == "dead"]
            restarted = {n["name"] for n in fresh.up().status["nodes"] if n["pid"] != before[n["name"]]}
            assert restarted == {other for other, pid in before.items() if pid == before[name]}
            assert client.get("k") == b"%d" % number
            client.set("k", str(number + 1))
            assert client.mget(["k"] * 100) == [b"%d" % (number + 1)] * 100


def test_keys_outlast_down_and_another_topology_until_wiped(fresh):
    fresh.up("--port", "0", topology=TINY).run("set", "kept", "yes")
    assert "another topology" in fresh.run("lab", "up", str(labs.DEFAULT), status=1).stderr
    fresh.run("lab", "down")
    assert "no lab is running" in fresh.run("get", "kept", status=1).stderr
    fresh.up("--port", "0", topology=TINY.replace("rack", "other")).run("get", "kept", status=1)
    fresh.run("lab", "down")
    assert fresh.up("--port", "0", topology=TINY).run("get", "kept").stdout == "yes\n"
    fresh.run("lab", "down", "--wipe")
    assert not list(fresh.folder.rglob("*.aof"))


def test_two_labs_start_at_once_and_keep_apart(tmp_path):
    pair = [Lab(tmp_path / name) for name in "ab"]
    try:
        for lab in pair:
            lab.folder.mkdir()
        with ThreadPoolExecutor() as pool:
            list(pool.map(lambda lab: lab.up(topology=TINY), pair))
        for lab in pair:
            lab.run("set", "who", lab.folder.name)
        assert [lab.run("get", "who").stdout for lab in pair] == ["a\n", "b\n"]
    finally:
        for lab in pair:
            lab.run("lab", "down")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
@pytest.mark.parametrize("command", [["lab", "up", "--port", "0"], ["demo"]])
def test_an_interrupted_command_leaves_nothing(tmp_path, command, number):
    environment = {**os.environ, "TMPDIR": str(tmp_path)}
    with subprocess.Popen(
        [*labs.COMMAND, *command], cwd=tmp_path, env=environment, stderr=subprocess.PIPE
    ) as run:
        eventually(lambda: len(working_in(tmp_path)) > 5, 120)
        run.send_signal(number)
        assert b"Traceback" not in run.communicate()[1]
    assert run.returncode != 0
    eventually(lambda: not working_in(tmp_path) and not list(tmp_path.glob("distcache-demo-*")))


def test_a_port_in_use_is_named_and_nothing_starts(fresh):
    (fresh.folder / "t.yaml").write_text(TINY)
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as taken:
        taken.bind(("127.0.0.1", 0))
        port = taken.getsockname()[1]
        message = fresh.run("lab", "up", "t.yaml", "--port", str(port), status=1).stderr
    assert message.startswith(f"error: cannot listen on 127.0.0.1:{port}: address already in use")
    assert working_in(fresh.folder) == []


def test_a_node_that_cannot_restart_says_why_and_the_rest_go_on(fresh):
    fresh.up("--port", "0", topology=TINY).run("set", "k", "v")
    fresh.kill("agent-spine1")
    with socket.create_server(Address.parse(fresh.node("agent-spine1")["address"])):
        assert "agent-spine1 did not start: cannot listen" in fresh.run("lab", "up", status=1).stderr
    assert fresh.run("get", "k").stdout == "v\n"


@pytest.mark.parametrize(
    ("servers", "start", "words"),
    [
        ("{port: 99/0}", "t.yaml:3: ", "no port 99/0"),
        ("{port: 2/0}, {port: 4}", "switch rack", "device port 4"),
    ],
)
def test_a_port_that_the_chip_or_the_board_lacks_is_named(fresh, servers, start, words):
    (fresh.folder / "t.yaml").write_text(TINY.replace("servers: 1", f"servers: [{servers}]"))
    message = fresh.run("lab", "up", "t.yaml", status=1).stderr.splitlines()[-1]
    assert message.startswith(f"error: {start}") and words in message


def test_a_lab_serves_through_a_breakout_and_default_ports_of_several_lanes(fresh):
    fast = {"speed": "100G", "fec": "rs"}
    breakout = {"chip": "tofino2", "clients": [{"port": f"1/{lane}", **fast} for lane in (0, 2, 4, 6)]}
    document = {"version": 1, "spines": 1, "leaves": [{"servers": [fast, fast]}, breakout]}
    with fresh.up("--port", "0", topology=json.dumps(document)).client(timeout=20) as client:
        keys = [b"%d" % number for number in range(20)]
        for key in keys:
            client.set(key, key)
        assert client.mget(keys) == keys


def test_the_lab_runs_on_the_redis_that_pip_installs(fresh, tmp_path):
    (tmp_path / "empty").mkdir()
    fresh.up("--port", "0", topology=TINY, env={"PATH": str(tmp_path / "empty")}).run("set", "k", "v")
    assert "valkey" in psutil.Process(fresh.node("store-rack-s1")["pid"]).exe()
    assert fresh.run("get", "k").stdout == "v\n"


def test_a_reused_process_id_is_not_taken_for_ours():
    ours = Process.of(os.getpid())
    assert ours.alive and not ours._replace(started=ours.started - 1).alive


def test_agents_on_the_sdes_client_serve_a_hot_key(fresh):
    if not os.environ.get("SDE_INSTALL"):
        assert "SDE_INSTALL" in fresh.run("lab", "up", "--driver", "sde", status=1).stderr
        pytest.skip("needs the SDE's bfrt_grpc under $SDE_INSTALL")
    with fresh.up("--port", "0", "--driver", "sde", topology=labs.SMALL).client(timeout=20) as client:
        client.set("k", "v")
        fresh.heat(client, "k")
        assert len(fresh.holders(b"k")) == 2 and client.get("k") == b"v"
