"""The packet suite itself, run in this process: it finds faults, and it leaves no trace. No root needed."""

import json
import subprocess
import sys
from dataclasses import replace
from xml.etree import ElementTree

import pytest

from distcache import p4_16
from distcache.agents import cache
from distcache.agents.agent import Agent
from distcache.agents.cache_manager import slot_generations
from distcache.cli import model
from distcache.core.errors import ConfigError, SetupError
from distcache.core.protocol.messages import Port, Role
from distcache.verify.packets import CaseResult, Report, run
from distcache.verify.packets import __main__ as command
from distcache.verify.packets.wiring import Wiring
from support.packets import FAR, build_for_one_case, in_process, mutate

pytestmark = [pytest.mark.switch, pytest.mark.process]

PORTS = {0: "a", 1: "b", 2: "c", 3: "d"}


def statuses(outcomes):
    return {outcome.status for outcome in outcomes.values()}


def test_a_narrow_build_passes():
    """With frames padded both ways, as on a real wire."""
    with in_process(p4_16.source("spine")) as switch:
        send, receive = switch.send, switch.receive
        switch.send = lambda port, frame: send(port, frame.ljust(60, b"\0"))
        switch.receive = lambda timeout: (got := receive(timeout)) and (got[0], got[1].ljust(64, b"\xaa"))
        outcomes = switch.run()
    assert [str(outcome) for outcome in outcomes.values() if outcome.status != "passed"] == []


@pytest.mark.parametrize(
    ("program", "file", "pattern", "replacement", "case"),
    [
        ("spine", "cache", r"current\.tenancy == [\w.]+ && ", "", "coherence.earlier_tenancy_of_the_key"),
        (
            "spine",
            "routing",
            r"walk == 1",
            "walk == 1 && hdr.ipv4.ttl == 0",
            "pipes.every_pipe_before_the_acknowledgement",
        ),
        ("spine", "hot_keys", r"cell = 1;", "cell = 0;", "hot_keys.reported_once_a_period"),
        ("client_leaf", "loads", r"time > LOAD_LIFETIME", "time > 0xFFFFFFFE", "loads.a_spines_load_ages"),
        (
            "client_leaf",
            "admission",
            r"ROLE_SERVER, OP_UPDATE",
            "_, OP_UPDATE",
            "refusals.coherence_from_a_client",
        ),
    ],
    ids=["slot generation", "walk", "bloom filter", "ageing", "admission"],
)
def test_a_fault_in_the_p4_is_found(tmp_path, monkeypatch, program, file, pattern, replacement, case):
    with in_process(p4_16.source(program)) as switch:
        assert statuses(switch.run(case, timeout=2.0)) == {"passed"}
    build_for_one_case(monkeypatch, tmp_path)
    with in_process(mutate(tmp_path, program, f"features/{file}.p4", pattern, replacement)) as switch:
        assert statuses(switch.run(case, timeout=2.0)) == {"failed"}


def test_a_frame_too_many_fails_its_own_case_only():
    with in_process(p4_16.source("spine")) as switch:
        send = switch.send

        def doubling(port, frame):
            for _ in range(1 + (b"k" * 1024 in frame)):
                send(port, frame)

        switch.send = doubling
        doubled, later = switch.run("reads.shortest_and_longest_key", "reads.cached_absence").values()
    assert doubled.status == "failed" and "a frame too many" in doubled.message
    assert later.status == "passed"


@pytest.mark.parametrize(("backend", "status"), [("model", "skipped"), ("hardware", "failed")])
def test_only_the_model_may_have_a_stopped_clock(backend, status):
    with in_process(p4_16.source("client_leaf")) as switch:
        switch.nanoseconds_a_frame = 0
        outcomes = switch.run(
            "loads.choice_of_copy", "loads.a_spines_load_ages", backend=backend, timeout=0.2
        )
    assert [outcome.status for outcome in outcomes.values()] == ["passed", status]


def test_a_model_too_slow_to_hold_a_load_skips_and_does_not_fail():
    with in_process(p4_16.source("client_leaf")) as switch:
        switch.nanoseconds_a_frame = 200_000_000
        outcomes = switch.run("dispatch", "loads.choice_of_copy", backend="model", timeout=0.2)
    assert outcomes.pop("loads.choice_of_copy").status == "skipped"
    assert statuses(outcomes) == {"passed"}


def test_one_pipe_is_enough_for_the_other_cases():
    with in_process(p4_16.source("storage_leaf")) as switch:
        assert statuses(switch.run("coherence", far=())) == {"passed"}
        assert statuses(switch.run("pipes", far=())) == {"skipped"}


def test_a_run_that_skips_every_case_has_not_passed(monkeypatch, capsys):
    with in_process(p4_16.source("spine")) as switch:
        outcomes = list(switch.run("pipes", far=()).values())
    monkeypatch.setattr(command, "run", lambda *_, **__: Report("model", "tofino", "spine", "grpc", outcomes))
    monkeypatch.setattr(command.signal, "signal", lambda *_: None)
    assert command.main(["--backend=model", "--port=0=a", "--json"]) == 1
    printed = capsys.readouterr()
    assert json.loads(printed.out)["passed"] is False and "every case was skipped" in printed.err


def test_the_models_table_does_not_hide_skipped_cases():
    outcomes = [CaseResult("a.b", "passed", "", 0.0), CaseResult("a.c", "skipped", "why", 0.0)]
    report = Report("model", "tofino", "leaf", "grpc", outcomes).as_json()
    assert model._row({**report, "junit": ""})[2] == "passed, 1 of 2 skipped"


def test_no_case_passes_on_a_switch_that_answers_only_probes():
    with in_process(p4_16.source("spine")) as switch:
        send = switch.send
        switch.send = lambda port, frame: b"of the packet suite" not in frame or send(port, frame)
        outcomes = switch.run(timeout=0.02)
    assert len(outcomes) > 30 and statuses(outcomes) == {"failed"}


def test_a_dead_cable_is_named():
    with in_process(p4_16.source("spine")) as switch:
        send = switch.send
        switch.send = lambda port, frame: port == FAR[0] or send(port, frame)
        with pytest.raises(SetupError, match=f"no frame came back from dev_port {FAR[0]}"):
            switch.run(timeout=0.1)
        assert switch.driver.read("$PORT") == []


def settings_of(driver):
    """All that the control plane sets, without what packets count."""
    names = [name for name in driver.tables() if name.startswith("pipe.") or name == "$PORT"]
    names = [name for name in names if not name.endswith((".cells", ".best", ".hits", ".packets"))]

    def text(entry):
        data = [item for item in entry.data.items() if "COUNTER" not in item[0]]
        return str((sorted(entry.key.items()), entry.action, sorted(data)))

    service = driver.read_default("pipe.Ingress.dispatch.service")
    return {"service": service, **{name: sorted(map(text, driver.read(name))) for name in names}}


def interrupt(outcome):
    raise KeyboardInterrupt


def test_a_blank_switch_is_left_blank_even_after_an_interruption():
    with in_process(p4_16.source("leaf")) as switch:
        before = settings_of(switch.driver)
        with pytest.raises(KeyboardInterrupt):
            switch.run("reads.cached_absence", progress=interrupt)
        assert settings_of(switch.driver) == before


def test_a_switch_in_use_gets_its_settings_back_and_not_its_keys():
    theirs = Wiring("leaf", (3, 2, 12, 0), ()).config(dict.fromkeys((3, 2, 12, 0), ("25G", "rs")))
    theirs = replace(
        theirs,
        service_address="10.0.0.1",
        ports=[*theirs.ports, Port("128", Role.CLIENT, "100G", "rs")],
        routes={f"10.0.1.{n}": hop for n, hop in enumerate(theirs.routes.values())},
        spine_buckets=theirs.spine_buckets[::-1],
        cache=replace(theirs.cache, id=replace(theirs.cache.id, node=9), threshold=77),
    )
    with in_process(p4_16.source("leaf")) as switch:
        Agent(switch.driver, theirs, slot_generations(1), 0.0)
        before = settings_of(switch.driver)
        cache.add(switch.driver, [cache.TableEntry(9, bytes(16), 1, 1)])
        # Port 129 is a lane of their port 128, which has to make way.
        outcomes = switch.run("reads.hit", "pipes.clients_in_every_pipe_are_served", far=(129,))
        assert statuses(outcomes) == {"passed"}
        assert settings_of(switch.driver) == before


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"interfaces": {0: "a", 1: "b", 2: "c", 128: "d"}},
            r"4 ports in one pipe, and has only \[0, 1, 2\]",
        ),
        ({"interfaces": {}}, "4 ports in one pipe"),
        ({"interfaces": {**PORTS, 512: "e"}}, "512 is not a dev_port"),
        ({"interfaces": {**PORTS, 4: "a"}}, "interface a is given for two ports"),
        ({"backend": "asic"}, "no back end named 'asic'"),
        ({"speed": "11G"}, "no speed named '11G'"),
        ({"fec": "RS"}, "no FEC named 'RS'"),
        ({"patience": float("nan")}, "positive number of seconds"),
        ({"only": ["read"]}, "no case or group named 'read'; the groups are ipv4, reads"),
        ({"junit": p4_16.DIRECTORY / "absent" / "junit.xml"}, "cannot write"),
        ({"capture": p4_16.DIRECTORY}, "cannot write"),
    ],
)
def test_bad_settings_are_refused_before_anything_is_touched(changes, message):
    with pytest.raises(ConfigError, match=message):
        run(**{"address": "127.0.0.1:0", "interfaces": PORTS, "backend": "software", **changes})


def test_cases_of_another_program_are_no_pass():
    with in_process(p4_16.source("spine")) as switch, pytest.raises(ConfigError, match="this build of spine"):
        switch.run("loads")


def test_without_ptf_the_remedy_is_named():
    program = "import sys; sys.modules['ptf'] = None; import distcache.lab.packets as m; exit(m.main())"
    options = ["--backend=software", *(f"--port={port}={name}" for port, name in PORTS.items())]
    done = subprocess.run([sys.executable, "-c", program, *options], capture_output=True, text=True)
    assert done.returncode == 1
    assert done.stderr.startswith("error: ") and done.stderr.endswith("run `pip install ptf`\n")


def test_junit_holds_any_message():
    outcomes = [CaseResult("a.b", "failed", '<"\0&>', 1.0), CaseResult("a.c", "skipped", "why", 0.5)]
    suite = ElementTree.fromstring(Report("model", "tofino2", "leaf", "sde", outcomes).as_junit())[0]
    assert (suite.get("failures"), suite.get("skipped"), suite.get("time")) == ("1", "1", "1.500")
    assert suite.find("testcase/failure").get("message") == '<"\\x00&>'
    assert suite.find("properties/property[@name='backend']").get("value") == "model"
