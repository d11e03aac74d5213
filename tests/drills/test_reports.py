"""How a drill's report is saved, drawn, written for CI and compared."""

import json
import re
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import junitparser
import pytest
from typer.testing import CliRunner

from distcache.cli import app, drill_compare
from distcache.core.errors import ConfigError, SetupError
from distcache.drills.report import (
    FORMAT_VERSION,
    DrillReport,
    Event,
    Guarantee,
    Latency,
    MemoryUsage,
    Objective,
    Outage,
    Sample,
    Timing,
)
from distcache.drills.reporting import charts, files, junit, page, plot
from distcache.drills.reporting.wording import amount

MARKUP = '</pre></title><script>"&amp;[red]]]>\x1b\0\udc80'
SHOWN = '</pre></title><script>"&amp;[red]]]>\\x1b\\x00\\udc80'


@pytest.fixture
def found():
    """A drill of ten seconds that has passed, with two faults that overlap."""
    return DrillReport(
        "spine",
        "2030-01-02T03:04:05Z",
        {"spines": 2, "partition": "consistency"},
        {"cores": 2, "load": 9.0},
        passed=True,
        reads=9000,
        writes=1000,
        lost_writes=0,
        recovery_seconds=2.0,
        timings=[Timing("writes resume", "the fault", 1.5, 2.0, True)],
        promises=[Guarantee("no request fails", True)],
        events=[Event(2.0, "fault", "spine1 loses power")],
        samples=[Sample(second, 500, 300, 100, 100, 0, 0, 0.5, 4.0, 9.0) for second in range(1, 11)],
        description="A spine dies.",
        scenario="version: 1\nname: spine\n",
        seconds=10.0,
        latency=Latency(0.5, 4.0, 8.0, 9.0),
        outages=[
            Outage("power", ["spine1"], 2.0, 6.0, 2.5, 4.0),
            Outage("slow", ["s1"], 5.0, 7.0, None, 8.0),
        ],
        objectives=[Objective("recovery", 3, 2.0, "s", True), Objective("rate", 900, 1000, "/s", True, True)],
    )


class Page(HTMLParser):
    """A page's elements and text, as Python's HTML parser reads them."""

    def __init__(self, report):
        super().__init__()
        self.elements, self.texts = [], []
        self.feed(page.render(report))

    def handle_starttag(self, tag, attrs):
        self.elements.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.texts.append(data)

    def says(self, *texts):
        return "|".join(texts) in "|".join(self.texts)


def cases(path):
    [suite] = junitparser.JUnitXml.fromfile(str(path))
    results = {case.name: [(type(each), each.message) for each in case.result] for case in suite}
    kinds = [kind for result in results.values() for kind, _ in result]
    assert (suite.tests, suite.failures, suite.errors, suite.skipped) == (
        len(results),
        *map(kinds.count, (junitparser.Failure, junitparser.Error, junitparser.Skipped)),
    )
    return results


def compared(first, second, folder, as_json=True):
    paths = [str(files.save(each, folder).report) for each in (first, second)]
    done = CliRunner().invoke(
        app, ["drill", "compare", *paths, *["--json"] * as_json], catch_exceptions=False
    )
    assert done.exit_code == 0
    printed = done.stdout
    return {row.pop("name"): row for row in json.loads(printed)["rows"]} if as_json else printed


def test_a_report_never_replaces_another_and_loads_as_it_was(found, tmp_path):
    first, second = (files.save(found, tmp_path) for _ in range(2))
    assert first.report.name == "spine-20300102T030405Z.json"
    assert [path.name for path in vars(second).values()] == [
        f"spine-20300102T030405Z-2.{kind}" for kind in ("json", "svg", "html")
    ]
    assert json.loads(second.report.read_text())["version"] == FORMAT_VERSION
    assert files.load(second.report) == found


@pytest.mark.parametrize(
    "name", ["../up", "{root}/other", "..", "a\\b\0", "-rf", "", "v1.2", "\U00020000" * 300]
)
def test_no_name_leads_a_report_out_of_its_folder(found, tmp_path, name):
    folder = tmp_path / "out"
    files.prepare(folder)
    saved = files.save(replace(found, drill=name.format(root=tmp_path)), folder)
    assert set(tmp_path.rglob("*")) == {folder, *vars(saved).values()}
    assert all(path.parent == folder and path.name[0].isalnum() for path in vars(saved).values())


def test_a_place_that_cannot_be_written_is_an_error(found, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(SetupError, match=r"cannot keep reports in .*--out"):
        files.save(found, tmp_path / "file")
    with pytest.raises(SetupError, match=r"cannot write .*--junit"):
        junit.prepare(tmp_path / "file/junit.xml", "spine")


def test_the_page_has_every_part_and_loads_nothing(found):
    found.errors = {"rare": 1, "common": 1200}
    found.memory = [MemoryUsage("shim-s1", [(0, 40), (9, 47)], 7.0, False)]
    found.machine["slack"] = 3.0
    shown = Page(found)
    assert shown.says("Every limit was 3 times as wide")
    assert shown.says("Drill spine: ", "passed", "A spine dies.")
    assert shown.says("recovery", "at most 3 s", "2 s", "met", "rate", "at least 900/s", "1,000/s", "met")
    assert shown.says("1. power: spine1", "2.0 s", "0.5 s", "4 s", "2 s")
    assert shown.says("writes resume", "1.5 s", "the fault", "2 s: ", "met")
    assert shown.says("no lost writes", "kept", "no request fails", "kept")
    assert shown.says("common", "1,200", "rare", "1")
    assert shown.says("shim-s1", "47 MiB", "7 MiB", "GROWS")
    assert shown.says("2.00 s", "fault", "spine1 loses power") and shown.says(found.scenario)
    assert all(map(shown.says, ("Throughput, requests", "Latency, ms", "Errors, requests", "Resident MiB")))
    links = [value for _, given in shown.elements for key, value in given.items() if key in ("src", "href")]
    assert links == ["data:,"] and not re.search(r"<script|url\(|@import|//", page.render(found))


def test_each_moment_of_a_fault_is_marked_at_its_time(found):
    faults, *others = charts.charts(found, 400)
    for outage, times in zip(faults.canvas.body, ([20, 25, 60, 40], [50, 70, 80]), strict=True):
        assert [float(mark.get("x")[:-1]) for mark in outage.findall("svg[path]")] == times
    for chart in others:
        lines = [float(line.get("x1")[:-1]) for line in chart.canvas.body.findall("line[@x1]")]
        assert sorted(lines) == [20, 25, 40, 50, 60, 70, 80]


def test_a_long_soak_stays_small_and_shows_its_one_slow_request(found):
    found.samples = [Sample(n / 5, 500, 300, 100, 100, 0, 0, 0.5, 4.0, 9.0) for n in range(1, 18_000)]
    found.samples[7001] = replace(found.samples[7001], max_ms=60_000)
    found.outages = [Outage("kill", ["s1"], n, n + 8, n + 1, n + 9) for n in range(0, 3590, 6)]
    found.timings = [Timing("recovers", "the repair", n / 100, None, None) for n in range(599)]
    shown = Page(found)
    assert shown.says("100,000") and "100,000" in plot.draw(found)
    assert shown.says("recovers (the slowest of 599; the median is 2.99 s)", "5.98 s")
    assert shown.says("zoom 16") and shown.says("599 rows")
    assert len(page.render(found)) < 2_000_000
    # The outages overlap in pairs, so they need two rows.
    assert len({bar.get("y") for bar in charts.charts(found, 400)[0].canvas.body.iter("rect")}) == 2


@pytest.mark.parametrize(
    "samples", [[], [Sample(0.0, *[0] * 6)], [Sample(1, *[0] * 6, 0, 0, 0), Sample(2, *[0] * 6)]]
)
def test_a_drill_that_ends_at_once_still_has_its_files(tmp_path, samples):
    ended = DrillReport("spine", "", {}, {}, failures=["it was interrupted"], samples=samples)
    ended.outages = [Outage("power", [], 0.0)]
    saved = files.save(ended, tmp_path)
    assert Page(ended).says("FAILED") and Page(ended).says("no lost writes", "not checked")
    assert "Failed: it was interrupted" in ElementTree.parse(saved.plot).getroot().itertext()


def test_text_stays_text_everywhere(found, tmp_path):
    odd = replace(found, drill=MARKUP, description=MARKUP, scenario=MARKUP, workload=MARKUP, passed=False)
    odd.failures, odd.errors, odd.cluster = [MARKUP], {MARKUP: 1}, {MARKUP: MARKUP}
    odd.events, odd.promises = [Event(1, MARKUP, MARKUP)], [Guarantee(MARKUP, False)]
    odd.outages, odd.memory = [Outage(MARKUP, [MARKUP], 1)], [MemoryUsage(MARKUP, [(0, 1)])]
    odd.objectives, odd.timings = [Objective(MARKUP, 1, 2, "s", False)], [Timing(MARKUP, MARKUP, 2, 1, False)]
    shown = Page(odd)
    assert shown.says(SHOWN) and "script" not in dict(shown.elements)
    assert f"Failed: {SHOWN}" in ElementTree.parse(files.save(odd, tmp_path).plot).getroot().itertext()
    junit.write(odd, tmp_path / "junit.xml")
    assert next(iter(junitparser.JUnitXml.fromfile(str(tmp_path / "junit.xml")))).name == f"drill.{SHOWN}"
    assert compared(found, odd, tmp_path)["drill"]["second"] == MARKUP
    assert "\x1b" not in compared(found, odd, tmp_path, as_json=False)


def test_junit_has_a_case_for_each_thing_that_was_judged(found, tmp_path):
    found.timings *= 2
    junit.write(found, tmp_path / "new/junit.xml")
    assert cases(tmp_path / "new/junit.xml") == {
        name: []
        for name in (
            *(
                "the drill passes",
                "recovery",
                "rate",
                "writes resume",
                "writes resume #2",
                "no request fails",
            ),
            *("no stale reads", "no wrong values", "no lost writes"),
        )
    }


@pytest.mark.parametrize(
    ("change", "failed"),
    [
        (
            {"objectives": [Objective("recovery", 2, 47, "s", False)]},
            {"recovery": "47 s (at most 2 s, MISSED)"},
        ),
        (
            {"objectives": [Objective("p99", 2, None, "ms", False)]},
            {"p99": "not measured (at most 2 ms, MISSED)"},
        ),
        ({"timings": [Timing("up", "it", 3, 2, False)]}, {"up": "3 s after it (target 2 s, MISSED)"}),
        ({"timings": [Timing("up", "it", None, None, None)]}, {"up": "not seen after it"}),
        ({"promises": [Guarantee("all is up", False)]}, {"all is up": "a guarantee is broken: all is up"}),
        (
            {"objectives": [Objective("p50", 2, 2.004, "ms", False)]},
            {"p50": "2.004 ms (at most 2 ms, MISSED)"},
        ),
        ({"stale_reads": 2}, {"no stale reads": "stale reads: 2"}),
        ({"wrong_values": 3}, {"no wrong values": "wrong values: 3"}),
        ({"lost_writes": 4}, {"no lost writes": "lost writes: 4"}),
        ({"lost_writes": None}, {}),
        ({"interrupted": True}, {}),
    ],
)
def test_a_failed_drill_has_a_failed_case(found, tmp_path, change, failed):
    junit.write(replace(found, passed=False, failures=["why"], **change), tmp_path / "junit.xml")
    results = cases(tmp_path / "junit.xml").items()
    assert {
        name: text for name, result in results for kind, text in result if kind is junitparser.Failure
    } == {
        "the drill passes": "why",
        **failed,
    }


def test_a_drill_that_does_not_start_or_finish_is_an_error_in_junit(found, tmp_path):
    path = tmp_path / "junit.xml"
    junit.write(found, path)
    junit.prepare(path, "spine")
    assert cases(path) == {"the drill passes": [(junitparser.Error, "the drill has not finished")]}
    junit.write_error("spine", "the cluster is not healthy", path)
    assert cases(path) == {"the drill passes": [(junitparser.Error, "the cluster is not healthy")]}


def test_a_comparison_gives_both_figures_and_their_difference(found, tmp_path):
    worse = replace(found, passed=False, recovery_seconds=3.0, latency=None)
    found.errors = {"RequestTimeoutError: no answer from 127.0.0.1:5": 2}
    worse.errors = {
        "timeout": 7,
        "no answer from 127.0.0.1:6": 1,
        "no answer from 127.0.0.1:7, 10.0.0.1:8": 3,
    }
    worse.timings = [Timing("writes resume", "the fault", seconds, None, None) for seconds in (1, 6, 2)]
    worse.promises = [Guarantee("no request fails", kept) for kept in (True, False, True)]
    worse.objectives = found.objectives = []
    rows = {name: tuple(row.values())[1:] for name, row in compared(found, worse, tmp_path).items()}
    assert rows["verdict"] == ("", "passed", "FAILED", None, None)
    assert rows["recovery"] == ("s", 2, 3, 1, 50) and rows["writes resume"] == ("s", 1.5, 6, 4.5, 300)
    assert rows["p99"] == ("ms", 4, None, None, None) and rows["timeout"] == ("", 0, 7, 7, None)
    assert rows["no answer from HOST:PORT"] == ("", 2, 4, 2, 100)
    assert rows["no request fails"][1:3] == ("kept", "BROKEN") and rows["throughput"][1] == 1000
    assert rows["power: recovered after"][1] == 2 and "slow: detected after" not in rows
    printed = compared(found, worse, tmp_path, as_json=False)
    assert re.search(r"recovery +2 s +3 s +\+1 s \(\+50%\)", printed)


def test_the_summary_that_json_prints_can_be_compared_too(found, tmp_path):
    found.memory = [MemoryUsage("shim", [(0, 40)], 1.0, True)]
    (tmp_path / "summary.json").write_text(json.dumps({**found.summary(), "report": "elsewhere"}), "utf-16")
    assert files.load(tmp_path / "summary.json").summary() == found.summary()


@pytest.mark.parametrize(
    ("content", "error"),
    [
        (None, "cannot be read"),
        ("<!DOCTYPE html>", "is not JSON"),
        ("[" * 100_000, "is not JSON"),
        ("[]", "is not a drill's report"),
        ('{"version": 1, "records": []}', "is not a drill's report"),
        ({"version": 2}, "has format 2 and this release reads 1"),
        ({"reads": "many"}, "is a damaged report: reads: "),
        ({"seconds": float("nan")}, "is a damaged report: seconds: "),
        ({"timings": [{"what": "x"}]}, r"is a damaged report: timings\.0\.since: field required"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_file_that_is_no_report_is_named(found, tmp_path, content, error):
    path = tmp_path / "other.json"
    if content is not None:
        path.write_text(content if isinstance(content, str) else json.dumps(found.document() | content))
    with pytest.raises(ConfigError, match=f"other.json: {error}"):
        drill_compare.compare(files.save(found, tmp_path).report, path, as_json=False)


def test_figures_have_three_digits_and_no_exponent():
    values = (0, 0.0000123, 1.2345, 10, 99.99, 1234567.8, -0.5)
    assert [amount(value) for value in values] == ["0", "0.0000123", "1.23", "10", "100", "1,234,568", "-0.5"]
