"""`distcache model` against a stand-in SDE. Nothing here runs the real tofino-model."""

import json
import os
import shlex
import subprocess
import uuid
from pathlib import Path
from xml.etree import ElementTree

import psutil
import pytest
from typer.testing import CliRunner

from distcache import p4_16
from distcache.cli.model import app
from distcache.core.errors import ConfigError, SetupError
from distcache.core.runtime import netns
from distcache.tofino.sde import checks, model, model_record
from distcache.tofino.sde.layout import DEFAULT_OUTPUT, TARGETS, conf_file
from support import bfrt_stand_in

pytestmark = [pytest.mark.switch, pytest.mark.process]

needs_root = pytest.mark.requires("root", "ip")


class Workspace:
    """A working directory with a stand-in SDE and builds, and a namespace name of its own."""

    def __init__(self, folder):
        self.folder = folder
        self.home = folder / "sde"
        self.namespace = f"model-test-{uuid.uuid4().hex[:8]}"

    def invoke(self, *words):
        return CliRunner().invoke(app, [*words, "--namespace", self.namespace])

    def json(self, *words):
        result = self.invoke(*words, "--json")
        assert result.exit_code == 0, result.exception
        return json.loads(result.stdout)

    def error(self, *words, kind=SetupError):
        error = self.invoke(*words).exception
        assert isinstance(error, kind)
        return str(error)

    def logs(self, program="leaf", target="tofino"):
        return self.folder / "build/model" / target / program

    def processes(self):
        """Find the model's processes by their command lines, independently of the code under test."""
        every = psutil.process_iter(["cmdline"])
        return {one for one in every if any(str(self.folder) in word for word in one.info["cmdline"] or ())}

    def is_clean(self):
        record = model_record.ModelRecord.load(self.namespace)
        return not (self.processes() or record or (netns.DIRECTORY / self.namespace).exists())


@pytest.fixture
def workspace(tmp_path, monkeypatch):
    made = Workspace(tmp_path)
    monkeypatch.chdir(tmp_path)
    for name, value in bfrt_stand_in.install(made.home).items():
        monkeypatch.setenv(name, value)
    for target in TARGETS:
        for program in p4_16.PROGRAMS:
            bfrt_stand_in.build(conf_file(tmp_path / DEFAULT_OUTPUT, target, program))
    yield made
    model.down(made.namespace)


def test_a_dry_run_shows_every_command_and_runs_none(workspace):
    shown = workspace.json("up", "spine", "--target", "tofino2", "--dry-run")
    assert shown["missing"] == []
    conf = conf_file(workspace.folder / DEFAULT_OUTPUT, "tofino2", "spine")
    lines = workspace.invoke("up", "spine", "--target", "tofino2", "--dry-run").stdout.splitlines()
    assert [shlex.split(line) for line in lines] == shown["commands"]
    assert f"{workspace.home}/run_switchd.sh -p spine -c {conf} --arch tofino2 " in lines[-1]
    tested = workspace.json("test", "--dry-run")["commands"]
    assert sum("distcache.lab.packets" in command for command in tested) == len(p4_16.PROGRAMS)
    assert workspace.json("down", "--dry-run")["commands"] == []
    assert workspace.is_clean() and not (workspace.folder / "build/model").exists()


def test_an_absent_sde_is_named_and_a_dry_run_still_shows_the_commands(workspace, monkeypatch):
    assert "/nowhere does not exist" in workspace.error("up", "--sde", f"{workspace.folder}/nowhere")
    monkeypatch.delenv("SDE")
    assert workspace.json("up", "--dry-run")["missing"] == []
    monkeypatch.delenv("SDE_INSTALL")
    assert workspace.json("up", "--dry-run", "--sde", "sde")["missing"] == []
    assert workspace.error("test").count("set SDE and SDE_INSTALL") == 1
    result = workspace.invoke("up", "--dry-run")
    assert result.exit_code == 1 and "$SDE/run_tofino_model.sh" in result.stdout


@pytest.mark.parametrize(
    "piece",
    [
        "sde/run_tofino_model.sh",
        "sde/run_switchd.sh",
        "sde/install/bin/tofino-model",
        "sde/install/bin/bf_switchd",
        "sde/install/bin/veth_setup.sh",
        "sde/install/share/bf_rt_shared/bf_rt_port_tf1.json",
        "build/p4/tofino/leaf/leaf.conf",
        "build/p4/tofino/leaf/bfrt-config",
        "build/p4/tofino/leaf/config",
    ],
)
def test_the_one_missing_piece_is_named(workspace, piece):
    (workspace.folder / piece).unlink()
    (line,) = workspace.error("up").splitlines()
    assert str(workspace.folder / piece) in line
    assert ("distcache p4 build leaf --target tofino" in line) == piece.startswith("build")


def test_pieces_that_cannot_be_used_are_named_together(workspace):
    (workspace.home / "run_switchd.sh").chmod(0o644)
    conf_file(DEFAULT_OUTPUT, "tofino", "leaf").write_text("[]")
    problems = workspace.error("up", "--logs", "my logs")
    for words in ("run_switchd.sh is not executable", "my logs/tofino/leaf, which has a space", "is damaged"):
        assert words in problems


@pytest.mark.parametrize("logs", ["None", "x" * 240], ids=["None", "long"])
def test_a_path_at_which_the_model_would_not_read_its_port_map_is_refused(workspace, logs):
    assert "tofino-model does not read" in workspace.error("up", "--logs", logs)


def test_wrong_names_are_refused(workspace):
    assert "unknown program" in workspace.error("up", "../leaf", kind=ConfigError)
    assert "unknown target" in workspace.error("test", "--target", "tofino3", kind=ConfigError)
    for command in ("up", "test", "down"):
        assert "cannot name a namespace" in str(
            CliRunner().invoke(app, [command, "--namespace=../x"]).exception
        )


def test_it_asks_for_root(workspace, monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: 1000)
    assert "sudo --preserve-env" in workspace.error("up")


@needs_root
def test_a_machine_that_is_not_fit_is_left_as_it_is(workspace, monkeypatch):
    monkeypatch.setenv("STAND_IN", "no-pages")
    monkeypatch.setenv("PATH", str(workspace.home / "tools"))
    monkeypatch.setattr(checks, "ROOT", workspace.folder)
    (workspace.folder / "dev").mkdir()
    (workspace.folder / "dev/bf0").touch()
    problems = workspace.error("up")
    for words in ("sysctl -w vm.nr_hugepages=196", "install iproute2", "this machine has a Tofino"):
        assert words in problems
    assert workspace.is_clean() and not (workspace.home / "edited-sysctl.conf").exists()


@needs_root
def test_up_and_down_are_safe_to_repeat_and_test_uses_what_is_up(workspace):
    first = workspace.json("up", "spine", "--target", "tofino2")
    assert first["started"] and len({int(port) // 128 for port in first["interfaces"]}) == 4
    assert workspace.json("up", "spine", "--target", "tofino2") == {**first, "started": False}
    running = workspace.processes()

    (report,) = workspace.json("test", "--only", "pipes")["programs"]
    assert (report["program"], report["chip"], report["backend"]) == ("spine", "tofino2", "software")
    assert "passed" in {outcome["status"] for outcome in report["outcomes"]}
    *kills, removal = workspace.json("down", "--dry-run")["commands"]
    assert {int(pid) for kill in kills for pid in kill[1:]} == {one.pid for one in running}
    assert removal[-1] == workspace.namespace and workspace.processes() == running

    assert workspace.json("down") == {"stopped": True, "logs": first["logs"]}
    assert workspace.is_clean()
    assert workspace.json("down") == {"stopped": False, "logs": None}


@needs_root
def test_up_replaces_a_model_that_died_or_is_out_of_date(workspace):
    pid = workspace.json("up")["pids"]["tofino-model"]
    os.killpg(pid, 9)
    os.waitpid(pid, 0)
    assert workspace.json("up")["started"]
    conf_file(DEFAULT_OUTPUT, "tofino", "leaf").with_name("config").write_text("rebuilt")
    assert workspace.json("up")["started"]
    assert (workspace.logs() / "model_own.log").read_text() == "quiet"
    assert workspace.json("up", "--trace")["started"]
    assert (workspace.logs() / "model_own.log").read_text() == "tracing"
    workspace.json("down")
    assert workspace.is_clean()


@needs_root
def test_a_test_run_starts_and_stops_each_program_and_leaves_its_results(workspace):
    result = workspace.json("test", "client_leaf", "leaf", "--only", "ipv4")
    assert result["passed"] and workspace.is_clean()
    for program, report in zip(("client_leaf", "leaf"), result["programs"], strict=True):
        kept = {path.name for path in workspace.logs(program).iterdir()}
        assert {"tofino-model.log", "bf_switchd.log", "model_own.log", "frames.pcap"} <= kept
        suite = ElementTree.parse(report["junit"]).find("testsuite")
        assert suite.get("name").endswith(f".{program}")
        assert int(suite.get("tests")) > int(suite.get("skipped")) and suite.get("failures") == "0"


@needs_root
def test_a_failed_case_fails_the_command(workspace, monkeypatch):
    monkeypatch.setenv("STAND_IN", "no-digests")
    result = workspace.invoke("test", "leaf", "--only", "hot_keys.reported_once_a_period", "--patience", "2")
    assert result.exit_code == 1 and "FAILED" in result.stdout
    assert ElementTree.parse(workspace.logs() / "junit.xml").find("testsuite").get("failures") == "1"
    assert workspace.is_clean()


@needs_root
def test_a_suite_that_cannot_run_leaves_no_old_verdict(workspace):
    workspace.logs().mkdir(parents=True)
    (workspace.logs() / "junit.xml").write_text("<testsuites/>")
    assert "no report" in workspace.error("test", "leaf", "--only", "nothing")
    assert workspace.is_clean() and not (workspace.logs() / "junit.xml").exists()


@needs_root
@pytest.mark.parametrize(
    ("fault", "timeout", "words"),
    [
        ("no-veth", "60", ["veth_setup.sh` failed", "the kernel has no veth"]),
        ("crash", "60", ["tofino-model ended with status 1", "the model fell over"]),
        ("hang", "1", ["not ready in 1 s", "bf_switchd.log"]),
    ],
)
def test_a_start_that_fails_says_why_and_leaves_nothing(workspace, monkeypatch, fault, timeout, words):
    monkeypatch.setenv("STAND_IN", fault)
    error = workspace.error("up", "--timeout", timeout)
    assert all(part in error for part in words), error
    assert workspace.is_clean()


@needs_root
@pytest.mark.parametrize("behaviour", ["stubborn", "detached"])
def test_down_ends_all_of_ours_and_nothing_else(workspace, monkeypatch, behaviour):
    monkeypatch.setenv("STAND_IN", behaviour)
    workspace.json("up")
    monkeypatch.setattr(model_record, "_GRACE_SECONDS", 1)
    with netns.entered(workspace.namespace):
        bystander = subprocess.Popen(["cat"], stdin=subprocess.PIPE)
    with bystander, subprocess.Popen(["cat"], stdin=subprocess.PIPE, start_new_session=True) as unrelated:
        record = model_record.ModelRecord.load(workspace.namespace)
        record.pids["a script whose pid was reused"] = unrelated.pid
        record.save()
        workspace.json("down")
        assert workspace.is_clean()
        assert (bystander.poll(), unrelated.poll()) == (None, None)


@needs_root
def test_a_namespace_of_someone_elses_is_left_alone(workspace):
    subprocess.run(["ip", "netns", "add", workspace.namespace], check=True)
    try:
        assert "is not ours" in workspace.error("up")
        assert not workspace.json("down")["stopped"]
        assert Path(netns.DIRECTORY, workspace.namespace).exists()
    finally:
        subprocess.run(model.removal_command(workspace.namespace), check=True)
