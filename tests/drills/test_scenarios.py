"""The format of scenarios: its mistakes, its schema, its workloads, and its page in the manual."""

import json
import re
from pathlib import Path
from typing import get_args

import jsonschema
import pytest
import yaml
from typer.testing import CliRunner

from distcache.cli import app
from distcache.clients.workloads.latency import Histogram
from distcache.clients.workloads.replay import DELETE, READ
from distcache.core.errors import ConfigError
from distcache.drills import catalogue, checks
from distcache.drills.faults.model import Kind
from distcache.drills.scenarios import fit, placeholders, reader, spec, units, workloads
from support.labs import DEFAULT, TINY

ROOT = Path(__file__).parents[2]
FILES = sorted([*ROOT.glob("examples/drills/*.yaml"), *ROOT.glob("drills/builtin/*.yaml")])
FAULT = "version: 1\nfaults:\n  - kind: power\n    victim: spine1\n    duration: 2s\n"


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout


def mistakes(text, topology=None):
    with pytest.raises(ConfigError) as error:
        scenario = reader.parse(text, Path("s.yaml"))
        workloads.script_of(scenario)
        fit.check_offline(scenario, topology or DEFAULT)
    return str(error.value).splitlines()


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_a_shipped_scenario_fits_the_default_lab_and_the_schema(path):
    assert json.loads(run("check", path, "--against", DEFAULT, "--json"))["scenario"] == path.stem
    assert "is valid. faults: " in run("check", path)
    jsonschema.validate(yaml.safe_load(path.read_text()), spec.schema())


def test_the_published_schema_is_current_and_refuses_mistakes():
    assert json.loads(run("schema", "scenario")) == json.loads(
        (ROOT / "examples/scenario.schema.json").read_text()
    )
    for mistake in ("    durations: 1s", "    during: [{check: nothing}]", "    repeat: 0"):
        with pytest.raises(jsonschema.ValidationError):
            jsonschema.validate(yaml.safe_load(FAULT + mistake), spec.schema())


def test_a_built_in_drill_is_shown_as_its_file():
    assert {path.stem for path in ROOT.glob("drills/builtin/*.yaml")} == {*catalogue.NAMES, catalogue.SOAK}
    assert run("drill", "link", "--show") == (ROOT / "drills/builtin/link.yaml").read_text()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            FAULT.replace("version: 1", "version: 2"),
            "1: version: '2' will not do: this release reads version 1",
        ),
        ("version: 1\nfaults: []", "2: faults: is missing or empty"),
        (FAULT + "soak: {duration: 1m}", "6: soak: a soak chooses its own faults"),
        (FAULT.replace("2s", "2"), "5: faults[0].duration: '2' will not do: write a time with its unit"),
        (FAULT.replace("2s", "13h"), "5: faults[0].duration: '13h' will not do: write a time from 0 to 12h"),
        (FAULT.replace("2s", "2h\n    repeat: 7"), "3: faults[0]: it would end after 12h"),
        (FAULT.replace("    duration: 2s", ""), "3: faults[0].duration: is missing; say how long"),
        (FAULT + "    strat: 1s", "6: faults[0].strat: unknown key; did you mean start?"),
        (
            FAULT + "    during: [{chek: served, check: reads}]",
            "6: faults[0].during[0].chek: unknown key; did you",
        ),
        (FAULT + "    every: 5s", "6: faults[0].every: the fault happens only once"),
        (FAULT + "    every: 1s\n    repeat: 2", "6: faults[0].every: it is shorter than `duration`"),
        (FAULT + "    delay: 5s", "6: faults[0].delay: it is for `delay` and `slow`, not for `power`"),
        (FAULT.replace("power", "link"), "4: faults[0].victim: 'spine1' is no victim of `link`"),
        (FAULT.replace("spine1", "$spin"), "4: faults[0].victim: there is no placeholder '$spin'"),
        (FAULT + "    during: [refilled]", "6: faults[0].during[0]: `refilled` follows the healing"),
        (
            FAULT + "    during: [{check: reads, since: moved}]",
            "6: faults[0].during[0].since: no step before",
        ),
        (FAULT + "    after: [{check: no-failures, within: 1s}]", "6: faults[0].after[0].within: the check"),
        (
            FAULT + "objectives: {error_rate: 0.01}",
            "6: objectives.error_rate: '0.01' will not do: write a perc",
        ),
        (FAULT + "objectives: {p95: 1s}", "6: objectives.p95: unknown key; did you mean p99?"),
        (FAULT + "workload: {zipf: 1, trace: t}", "6: workload.trace: zipf and trace each choose the keys"),
        (
            FAULT.replace("power", "slow").replace("spine1", "$server") + "objectives: {detection: 1s}",
            "6: objectives.detection: the controller need not notice",
        ),
        (FAULT + "workload: {zipf: nan}", "6: workload.zipf: 'nan' will not do"),
        (FAULT + "workload: {trace_format: lines}", "6: workload.trace_format: it describes a trace"),
        (FAULT + "workload:\n  trace: none.csv", "7: workload.trace: "),
        (
            FAULT.replace("spine1", "spine9"),
            "4: faults[0].victim: the cluster has no switch or server 'spine9'",
        ),
        (
            FAULT + "    along_with: [{kind: kill, victim: agent/$spine}]",
            "6: faults[0].along_with[0].victim: it can",
        ),
        (
            FAULT.replace("spine1", "rack1") + "    during: [moved]",
            "6: faults[0].during[0]: `moved` looks at a spine",
        ),
    ],
)
def test_a_mistake_is_named_by_its_line(text, expected):
    (found,) = mistakes(text)
    assert found.startswith(f"s.yaml:{expected}")


def test_a_folded_description_and_a_kind_in_capitals_will_do():
    text = FAULT.replace("power", "Power") + "description: >\n  two\n  lines\n"
    scenario = reader.parse(text, Path("a b.yaml"))
    assert (scenario.name, scenario.description, scenario.spec.faults[0].kind) == (
        "a-b",
        "two lines",
        "power",
    )


def test_all_mistakes_are_named_in_one_run():
    found = mistakes(FAULT + "    loss: 5%\n  - {kind: melt, victim: a, duration: 1s}\nobjective: {}")
    assert [line.split(":")[1] for line in found] == ["6", "7", "8"]


def test_a_placeholder_that_stands_for_nothing_is_a_mistake_unless_another_victim_is_left(tmp_path):
    (tiny := tmp_path / "tiny.yaml").write_text(TINY)
    assert "$rack stands for nothing" in mistakes(FAULT.replace("spine1", "$rack"), tiny)[0]
    assert "is valid" in run("check", ROOT / "drills/builtin/agent.yaml", "--against", tiny)


def test_a_chip_refuses_only_the_faults_that_it_cannot_have():
    def on_a_chip(kind, victim):
        return FAULT.replace("power", kind).replace("spine1", victim)

    fabric = ROOT / "examples/fabric.yaml"
    for kind, victim in (("power", "$spine"), ("link", "$rack/$spine"), ("flap", "$rack/$spine")):
        fit.check_offline(reader.parse(on_a_chip(kind, victim), Path("s.yaml")), fabric)
    (found,) = mistakes(on_a_chip("delay", "$rack/$spine"), fabric)
    assert found.startswith("s.yaml:3: faults[0].kind: it cannot run here: only the software switch can")


@pytest.mark.parametrize(
    ("text", "seconds"), [("0", 0), ("250us", 0.00025), ("1.5 s", 1.5), ("1h1m30s", 3690)]
)
def test_durations(text, seconds):
    assert units.seconds(text, "0", "12h") == seconds


def script_of(folder, workload):
    return workloads.script_of(reader.parse(f"{FAULT}workload: {workload}", folder / "s.yaml"))


def test_a_trace_keeps_its_order_its_operations_and_its_sizes(tmp_path):
    (tmp_path / "t.txt").write_text("get,a,10\nset,b,500\ndelete,a,0\nget,b,500\n")
    trace = "trace: t.txt, trace_format: delimited, trace_columns: 'op=1,key=2,size=3'"
    script = script_of(tmp_path, f"{{{trace}, rate: 7}}")
    assert (script.rate, script.sizes) == (7, [10, 500])
    assert script.requests == [(0, READ), (1, 500), (0, DELETE), (1, READ)]
    script = script_of(tmp_path, f"{{{trace}, value_bytes: 9, writes: 100%}}")
    assert script.requests == [(0, 9), (1, 9), (0, 9), (1, 9)]


@pytest.mark.parametrize(
    "workload", ["{ycsb: y, keys: 50}", "{zipf: 0.5, keys: 50, writes: 20%, value_bytes: 60}"]
)
def test_a_distribution_has_its_keys_and_its_writes(tmp_path, workload):
    (tmp_path / "y").write_text("readproportion=0.8\nupdateproportion=0.2\nfieldcount=2\nfieldlength=30\n")
    script = script_of(tmp_path, workload)
    assert script.sizes == [60] * 50
    assert sum(size != READ for _, size in script.requests) == len(script.requests) // 5


def test_a_percentile_is_at_most_a_hundredth_too_high():
    histogram = Histogram()
    for milliseconds in range(1, 1001):
        histogram.add(milliseconds / 1000, failed=milliseconds > 995)
    assert 0.5 <= histogram.percentile(50) <= 0.505 and 0.99 <= histogram.percentile(99) <= 0.9999
    assert (histogram.percentile(100), histogram.requests, histogram.failed) == (1, 1000, 5)


def test_the_manual_has_every_name_and_a_sound_example():
    text = (ROOT / "docs/scenarios.md").read_text()
    sections = [
        one for one in vars(spec).values() if hasattr(one, "model_fields") and one.__module__ == spec.__name__
    ]
    names = [key for section in sections for key in section.model_fields]
    names += [
        *(kind.value for kind in Kind),
        *checks.CHECKS,
        *placeholders.PLACEHOLDERS,
        *get_args(spec.Condition),
    ]
    assert [name for name in names if not re.search(rf"[`.]{re.escape(name)}`", text)] == []
    assert set(checks.CHECKS) == set(get_args(spec.Check))
    for example in re.findall(r"```yaml\n(.*?)```", text, re.DOTALL):
        fit.check_offline(reader.parse(example, Path("example.yaml")), DEFAULT)
