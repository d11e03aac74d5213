"""The packet suite on PTF, against the software switch on veth pairs."""

import json
import subprocess
import sys
from xml.etree import ElementTree

import pytest

from distcache import p4_16
from distcache.core.protocol.wire import Op
from distcache.verify.packets.cases import CASES
from support.bfrt_bench import sde_client
from support.packets import mutate, needs_root, on_veths
from support.packets_tshark import tshark

pytestmark = [needs_root, pytest.mark.switch, pytest.mark.process]

PAIRS = "ip link add end0 type veth peer name end1 && ip link add end2 type veth peer name end3"


@pytest.mark.parametrize(
    ("program", "chip"), [*((program, "tofino") for program in p4_16.PROGRAMS), ("leaf", "tofino2")]
)
def test_every_case_passes(program, chip):
    done = on_veths(p4_16.source(program), chip, "--json")
    assert done.returncode == 0, "\n".join(line for line in done.stderr.splitlines() if line[:6] != "passed")
    report = json.loads(done.stdout)
    assert (report["backend"], report["chip"], report["program"]) == ("software", chip, program)
    statuses = {outcome["name"]: outcome["status"] for outcome in report["outcomes"]}
    assert statuses == {case.name: "passed" for case in CASES if program in case.programs}


def test_a_switch_without_the_version_fence_fails(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    source = mutate(tmp_path, "spine", "features/cache.p4", r" && current\.stamp < [\w.]+", "")
    junit = tmp_path / "junit.xml"
    only = ("--only=coherence.invalidation", "--only=coherence.delayed_update")
    # The switch says what it is, so a wrong claim does not reach the report.
    done = on_veths(source, "tofino", *only, f"--junit={junit}", "--backend=hardware")

    assert done.returncode == 1, done.stderr
    assert (
        done.stdout == "spine on the software switch (tofino, driver grpc): 1 passed, 1 failed, 0 skipped\n"
    )
    suite = ElementTree.parse(junit).find("testsuite")
    assert (suite.get("name"), suite.get("tests"), suite.get("failures")) == (
        "software.tofino.spine",
        "2",
        "1",
    )
    assert len(suite.find("testcase[@name='invalidation']")) == 0
    assert "an invalidation overtook must miss" in suite.find("*[@name='delayed_update']/failure").get(
        "message"
    )


def test_with_the_sdes_client():
    sde_client()
    done = on_veths(p4_16.source("leaf"), "tofino", "--driver=sde")
    assert done.returncode == 0, done.stderr
    assert "driver sde" in done.stdout and "0 failed, 0 skipped" in done.stdout


def test_the_capture_is_for_wireshark(tmp_path):
    capture = tmp_path / "frames.pcap"
    done = on_veths(p4_16.source("spine"), "tofino", "--only=reads.hit", f"--capture={capture}")
    assert done.returncode == 0, done.stderr
    ops = tshark(capture, "-Y", "distcache", "-T", "fields", "-e", "distcache.op").split()
    assert [int(op, 0) for op in ops] == [Op.UPDATE, Op.ACK, Op.GET, Op.REPLY, Op.GET, Op.GET]


@pytest.mark.parametrize(
    ("before", "message"),
    [
        ("true", "there is no network interface named 'end0'"),
        (PAIRS, "the interface end0 is down; run `ip link set end0 up`"),
        (f"{PAIRS} && for n in lo end0 end1 end2 end3; do ip link set $n up; done", "127.0.0.1:50052"),
    ],
    ids=["no interface", "interface down", "no switch"],
)
def test_what_is_missing_is_named(before, message):
    ports = [f"--port={port}=end{port}" for port in range(4)]
    suite = [sys.executable, "-m", "distcache.lab.packets", "--backend=model", "--patience=1", *ports]
    command = ["unshare", "--net", "sh", "-c", f'{before} && exec "$@"', "sh", *suite]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stdout) == (1, "")
    (line,) = done.stderr.splitlines()
    assert line.startswith("error: ") and message in line
