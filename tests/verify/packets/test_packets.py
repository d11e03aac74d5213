"""The packet suite on PTF, against the software switch: whole on veth pairs, and with guards removed."""

import json
import subprocess
import sys
from xml.etree import ElementTree

import pytest

from distcache import p4_16
from distcache.core.protocol.wire import Op
from distcache.verify.packets.cases import CASES
from support.bfrt_bench import sde_client
from support.packets import build_for_one_case, in_process, mutate, needs_root, on_veths
from support.packets_tshark import tshark

pytestmark = [pytest.mark.switch, pytest.mark.process]

PAIRS = "ip link add end0 type veth peer name end1 && ip link add end2 type veth peer name end3"

# Each guard's program and feature, a pattern with the replacement that removes it, and a case that notices.
GUARDS = {
    "a REPLACE invalidates only its own slot generation": (
        ("storage_leaf", "cache", r"(?s)(advance_version = .*?)current\.tenancy == tenancy && ", r"\1"),
        "replacement.earlier_generation_at_the_leaf",
    ),
    "a REPLACE invalidates only an older stamp": (
        ("storage_leaf", "cache", r"(?s)(advance_version = .*?) && current\.stamp < [\w.]+", r"\1"),
        "replacement.late_or_doubled_at_the_leaf",
    ),
    "a REPLACE leaves the stamp invalid on its way up": (
        ("storage_leaf", "cache", r" & STAMP_VERSION_MASK", ""),
        "replacement.the_leaf_is_invalid_until_the_install",
    ),
    "an INSTALL updates only its own slot generation": (
        ("storage_leaf", "cache", r"(?s)(advance_stamp = .*?)current\.tenancy == tenancy && ", r"\1"),
        "replacement.earlier_generation_at_the_leaf",
    ),
    "an INSTALL updates only an older stamp": (
        ("storage_leaf", "cache", r"(?s)(advance_stamp = .*?) && current\.stamp < [\w.]+", r"\1"),
        "replacement.late_or_doubled_at_the_leaf",
    ),
    "a leaf takes the value only as the last holder": (
        ("storage_leaf", "admission", r"(SERVER, OP_REPLACE), THIS_LAYER", r"\1, _"),
        "replacement.the_leaf_is_invalid_until_the_install",
    ),
    "a leaf's last pipe takes the value only as the last holder": (
        ("storage_leaf", "admission", r"(RECIRCULATION, OP_REPLACE), THIS_LAYER", r"\1, _"),
        "pipes.every_pipe_is_invalid_until_the_install",
    ),
    "a spine takes the value only as the last holder": (
        ("spine", "admission", r"(DOWNLINK, OP_REPLACE), THIS_LAYER", r"\1, _"),
        "replacement.a_spine_that_is_not_last_only_invalidates",
    ),
    "a leaf's first pipe does not take the value": (
        ("storage_leaf", "admission", r"(SERVER, OP_REPLACE, THIS_LAYER), 0", r"\1, _"),
        "pipes.no_pipe_is_new_while_another_is_old",
    ),
    "a spine's first pipe does not take the value": (
        ("spine", "admission", r"(DOWNLINK, OP_REPLACE, THIS_LAYER), 0", r"\1, _"),
        "pipes.no_pipe_is_new_while_another_is_old",
    ),
    "a middle pipe does not take the value": (
        ("spine", "admission", r"(RECIRCULATION, OP_REPLACE, THIS_LAYER), 0", r"\1, _"),
        "pipes.no_pipe_is_new_while_another_is_old",
    ),
    "the last holder walks its pipes again": (
        ("spine", "coherence", r": turn_back_and_walk\(\)", ": turn_back(INSTALLED)"),
        "pipes.a_replace_reaches_every_pipe",
    ),
    "an INSTALL from a spine walks all pipes": (
        ("storage_leaf", "coherence", r".*: walk_all_pipes\(\);", ""),
        "pipes.every_pipe_is_invalid_until_the_install",
    ),
    "an INSTALL is acknowledged only in the last pipe": (
        ("storage_leaf", "coherence", r"(OP_INSTALL, _, _), 0", r"\1, _"),
        "pipes.every_pipe_is_invalid_until_the_install",
    ),
    "a spine leaves the acknowledgement to the leaf": (
        ("spine", "coherence", r"INSTALLED OP_INSTALL", "INSTALLED OP_ACK"),
        "replacement.the_spine_is_the_last_of_both",
    ),
    "a client sends no REPLACE": (
        ("leaf", "admission", r"ROLE_SERVER, OP_REPLACE", "_, OP_REPLACE"),
        "refusals.coherence_from_a_client",
    ),
    "a client sends no INSTALL": (
        ("client_leaf", "admission", r"ROLE_UPLINK, OP_INSTALL", "_, OP_INSTALL"),
        "refusals.coherence_from_a_client",
    ),
    "a spine sends no REPLACE": (
        ("storage_leaf", "admission", r"ROLE_SERVER, OP_REPLACE", "_, OP_REPLACE"),
        "refusals.a_replace_from_a_spine",
    ),
    "a server sends no INSTALL": (
        ("storage_leaf", "admission", r"ROLE_UPLINK, OP_INSTALL", "_, OP_INSTALL"),
        "refusals.an_install_from_below",
    ),
    "a leaf sends no INSTALL": (
        ("spine", "admission", r"ROLE_UPLINK, OP_INSTALL", "_, OP_INSTALL"),
        "refusals.an_install_from_below",
    ),
    "the leaf answers a read that chose the spine": (
        ("storage_leaf", "admission", r"(UPLINK, OP_GET), _", r"\1, COPY_LEAF"),
        "reads.the_leaf_backs_the_spine_up",
    ),
    "the leaf names itself in that reply": (
        ("storage_leaf", "admission", r"hdr\.cache\.copy = COPY_LEAF;", ""),
        "reads.the_leaf_backs_the_spine_up",
    ),
    "a probe goes back to its shim": (
        ("client_leaf", "echo", r"hdr\.cache\.origin_address = .*", ""),
        "probes.a_client_leaf_sends_them_back",
    ),
    "a reply teaches a hint": (
        ("client_leaf", "hints", r".*: learn\(\);", ""),
        "hints.learned_from_a_reply",
    ),
    "a plain reply ends a hint": (
        ("client_leaf", "hints", r".*: forget\(\);", ""),
        "hints.ended_by_a_reply_without_one",
    ),
    "a spine's hit ends no hint": (
        ("client_leaf", "hints", r".*COPY_SPINE.*: NoAction\(\);", ""),
        "hints.kept_through_a_spines_hit",
    ),
    "a hint is for its own key only": (
        ("client_leaf", "hints", r"(?s)(test_cell = .*?)cell == [\w.]+", r"\1cell != 0"),
        "hints.keys_that_share_a_cell",
    ),
    "a reply ends its own key's hint only": (
        ("client_leaf", "hints", r"(?s)(clear_cell = .*?)cell == [\w.]+", r"\1cell != 0"),
        "hints.keys_that_share_a_cell",
    ),
    "a few reads ignore a hint": (
        ("client_leaf", "dispatch", r".*0 &&& 0x3F\): ask\(COPY_LEAF\);", ""),
        "hints.ignored_by_a_few_reads",
    ),
    "a hint leaves a fixed choice alone": (
        ("client_leaf", "dispatch", r"WAY_LESS_LOADED(, _, ANY_HINT\(1\), _\): ask_spine)", r"_\1"),
        "hints.no_part_of_a_fixed_choice",
    ),
    "a reply beyond the budget does not walk": (
        ("client_leaf", "sampling", r"meta\.port\.walk = 0;", ""),
        "sampling.no_reply_walks_beyond_the_budget",
    ),
    "a client's hint is erased": (
        ("client_leaf", "dispatch", r"hdr\.cache\.hint = 0;", ""),
        "hints.clients_cannot_set_one",
    ),
}


@needs_root
@pytest.mark.parametrize(
    ("program", "chip"), [*((program, "tofino") for program in p4_16.PROGRAMS), ("leaf", "tofino2")]
)
def test_every_case_passes(program, chip):
    done = on_veths(p4_16.source(program), chip, "--json")
    assert done.returncode == 0, "\n".join(line for line in done.stderr.splitlines() if line[:6] != "passed")
    report = json.loads(done.stdout)
    assert (report["backend"], report["chip"], report["program"]) == ("software", chip, program)
    statuses = {outcome["name"]: outcome["status"] for outcome in report["outcomes"]}
    assert statuses == {
        case.name: "passed" for case in CASES if program in case.programs and case.layers == 2
    }


@needs_root
def test_a_switch_without_the_version_fence_fails(tmp_path, monkeypatch):
    build_for_one_case(monkeypatch, tmp_path)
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


@pytest.mark.parametrize(("mutation", "case"), GUARDS.values(), ids=GUARDS)
def test_a_switch_without_a_guard_fails(tmp_path, monkeypatch, mutation, case):
    program, feature, pattern, replacement = mutation
    with in_process(p4_16.source(program)) as switch:
        assert switch.run(case, timeout=2.0)[case].status == "passed"
    build_for_one_case(monkeypatch, tmp_path)
    with in_process(mutate(tmp_path, program, f"features/{feature}.p4", pattern, replacement)) as switch:
        assert switch.run(case, timeout=2.0)[case].status == "failed"


@needs_root
def test_with_the_sdes_client():
    sde_client()
    done = on_veths(p4_16.source("leaf"), "tofino", "--driver=sde")
    assert done.returncode == 0, done.stderr
    assert "driver sde" in done.stdout and "0 failed, 0 skipped" in done.stdout


@needs_root
def test_the_capture_is_for_wireshark(tmp_path):
    capture = tmp_path / "frames.pcap"
    done = on_veths(p4_16.source("spine"), "tofino", "--only=reads.hit", f"--capture={capture}")
    assert done.returncode == 0, done.stderr
    ops = tshark(capture, "-Y", "distcache", "-T", "fields", "-e", "distcache.op").split()
    assert [int(op, 0) for op in ops] == [Op.UPDATE, Op.ACK, Op.GET, Op.REPLY, Op.GET, Op.GET]


@needs_root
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
