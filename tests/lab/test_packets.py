"""The packet suite on PTF, against the software switch on veth pairs."""

import json
from xml.etree import ElementTree

import pytest

from distcache import p4_16
from distcache.lab.packets.cases import CASES
from support.packets import mutate, needs_root, on_veths

pytestmark = needs_root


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
