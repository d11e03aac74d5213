"""Storing and drawing, with made-up figures."""

import csv
import dataclasses
import json
import math
from itertools import pairwise

import pytest

from distcache.clients.workloads import loads
from distcache.core.errors import ConfigError, SetupError
from distcache.experiments.evaluation import plots, results
from distcache.experiments.evaluation.results import ExperimentReport, Measurement
from distcache.experiments.evaluation.setting import Latency, Point, Setting, Timeline, Trial

POINT = Point(
    90.0, 100.0, "leaf 1", 0.5, {"p50": 1.0, "p99": 2.0, "p99.9": 3.0}, 0, 1000, [Trial(90.0, 9, 0.0)]
)
TIMELINE = Timeline(64.0, [1.0, 2.0, 3.0], [64.0, 62.0, 64.0], [(1.5, "fail"), (2.5, "remap")])
ZIPF = dataclasses.replace(loads.zipf(0.99), shift=(1.0, 5)).identity()


def record(point=POINT, testbed=None, load=ZIPF, **setting):
    return Measurement(
        "point", Setting(**setting), load, testbed, point, overload=None if point else "too slow"
    )


def rows(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_a_point_is_found_only_for_what_must_come_out_the_same(tmp_path):
    for saved in (record(), record(mechanism="nocache"), record(None, seed=3)):
        results.save_record(tmp_path, saved)

    def found(**changes):
        return results.find_record(tmp_path, dataclasses.replace(record(**changes), point=None))

    assert found() == record()
    assert found(mechanism="nocache", cache_size=7) == record(mechanism="nocache", cache_size=7)
    for same in ({"spines": 32}, {"spine_speed": 1}, {"uniform_writes": True}):
        assert found(**same) == record(**same)
    for other in (
        {"seed": 2},
        {"seed": 3},
        {"cache_size": 7},
        {"coherence": "two-phase"},
        {"spines": 8},
        {"spine_speed": 2.0},
        {"virtual_time": True},
        {"load": loads.zipf(0.99).identity()},
        {"testbed": results.TestbedId("pair", "00")},
    ):
        assert found(**other) is None


def test_a_point_with_two_layers_has_the_name_that_it_had_before_there_were_three():
    assert record().file_name() == "distcache-67e64f3f25295597.json" != record(layers=3).file_name()


def test_a_found_point_keeps_the_commit_that_made_it(tmp_path):
    results.save_record(tmp_path, dataclasses.replace(record(), commit="older"))
    wanted = dataclasses.replace(record(), point=None, commit="newer")
    assert results.find_record(tmp_path, wanted).commit == "older"


def test_a_record_of_the_first_release_is_two_phase_under_the_old_criterion(tmp_path):
    stored = dataclasses.asdict(record(write_ratio=0.5))
    del stored["criterion"], stored["commit"], stored["setting"]["coherence"]
    results.prepare(tmp_path)
    (tmp_path / "points/distcache-0.json").write_text(json.dumps({"version": 1, **stored}))
    (tmp_path / "writes.json").write_text(
        json.dumps({"version": 1, "experiment": "writes", "records": [stored]})
    )
    [old], [report] = results.load_points(tmp_path), results.load_reports(tmp_path)
    assert report.records == [old] and old.point == POINT
    assert (old.setting.coherence, old.criterion, old.commit) == ("two-phase", "all-requests", None)
    assert old.file_name() != record(write_ratio=0.5, coherence="two-phase").file_name()
    caption = " ".join(plots.figure_of(report).get_supxlabel().split())
    assert "two-phase coherence" in caption and "not judged apart" in caption


def test_new_columns_follow_those_of_the_first_release(tmp_path):
    latency = Latency({"p99": 4.0}, {"p99": 2.0})
    point = dataclasses.replace(POINT, write_latency=latency, write_through_limit=120.0)
    results.save_report(
        tmp_path, ExperimentReport("writes", [dataclasses.replace(record(point), commit="abc")])
    )
    [row] = rows(tmp_path / "writes.csv")
    released = (
        "mechanism racks rack_servers cache_size write_ratio seed virtual_time learn server_rate load keys "
        "switch throughput bound bottleneck hit_ratio extra_copies p50_ms p99_ms p99.9_ms overload coherence"
    )
    assert " ".join(row).startswith(released)
    names = ("commit", "write_through_limit", "write_p99_ms", "write_p99_service_times", "read_p99_ms")
    assert [row[name] for name in names] == ["abc", "120", "4", "2", ""]


def test_a_report_comes_back_as_it_was_saved(tmp_path):
    reports = [
        ExperimentReport("skew", [record(), record(None)]),
        ExperimentReport("failure", [Measurement("timeline", Setting(), ZIPF, None, timeline=TIMELINE)]),
    ]
    for report in reports:
        results.save_report(tmp_path, report)
    assert results.load_reports(tmp_path) == reports
    figures = [(row["throughput"], row["p99_ms"], row["overload"]) for row in rows(tmp_path / "skew.csv")]
    assert figures == [("90", "2", ""), ("", "", "too slow")]
    samples = [(row["answered"], row["events"]) for row in rows(tmp_path / "failure.csv")]
    assert samples == [("64", ""), ("62", "fail"), ("64", "remap")]


def test_a_testbeds_name_stays_text(tmp_path):
    name = '=1+$\\frac{$,"é"'
    report = ExperimentReport("scale", [record(testbed=results.TestbedId(name, "00"))])
    results.save_report(tmp_path, report)
    assert rows(tmp_path / "scale.csv")[0]["switch"] == f"'{name}"
    assert plots.draw(report, tmp_path).read_bytes().startswith(b"\x89PNG")
    assert f"Measured: {name}, wall clock" in plots.figure_of(report).get_supxlabel()


@pytest.mark.parametrize(
    ("corrupt", "message"),
    [
        (lambda text: text[:-9], "skew.json: is damaged; run its experiment again"),
        (lambda text: text.replace('"distcache"', '"other"'), "is damaged"),
        (lambda text: text.replace("90.0", '"fast"'), "is damaged"),
        (lambda text: text.replace("90.0", "NaN"), "is damaged"),
        (lambda text: json.dumps({**json.loads(text), "records": []}), "is damaged"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "has format 2"),
    ],
)
def test_a_bad_report_is_explained(tmp_path, corrupt, message):
    path, _ = results.save_report(tmp_path, ExperimentReport("skew", [record()]))
    path.write_text(corrupt(path.read_text()))
    with pytest.raises(ConfigError, match=message):
        results.load_reports(tmp_path)


def test_a_useless_folder_is_explained(tmp_path):
    with pytest.raises(ConfigError, match="has no results"):
        results.load_reports(tmp_path)
    (tmp_path / "file").touch()
    with pytest.raises(SetupError, match="cannot hold results"):
        results.prepare(tmp_path / "file")


@pytest.mark.parametrize("experiment", ["skew", "cache-size", "spines", "layers"])
def test_bars_show_the_measurement_the_bound_and_what_is_missing(experiment):
    figure = plots.figure_of(
        ExperimentReport(experiment, [record(virtual_time=True), record(None, mechanism="adaptive")])
    )
    [axes] = figure.axes
    assert [bar.get_height() for bar in axes.patches] == [90]
    assert [marks.get_segments()[0][0][1] for marks in axes.collections] == [100]
    assert [text.get_text() for text in axes.texts] == ["90.0", "no figure"]
    assert "software switch, virtual time" in figure.get_supxlabel()
    assert "No figure for 1 of 2" in figure.get_supxlabel()


@pytest.mark.parametrize(("experiment", "xs"), [("scale", [64, 1024]), ("writes", [0, 0.5])])
def test_lines_show_the_measurement_and_the_bound(experiment, xs):
    [axes] = plots.figure_of(
        ExperimentReport(experiment, [record(racks=2), record(None, write_ratio=0.5)])
    ).axes
    assert [(list(line.get_xdata()), line.get_ydata()[0]) for line in axes.lines] == [(xs, 100), (xs, 90)]
    assert all(math.isnan(line.get_ydata()[1]) for line in axes.lines)
    assert axes.get_yscale() == "log" and "log" in axes.get_xscale()


def test_the_write_plot_has_the_baseline_and_the_limit_and_no_line_hides_another():
    point = dataclasses.replace(POINT, write_through_limit=120.0)
    settings = [
        {"mechanism": name} for name in ("adaptive", "nocache", "distcache", "partition", "replication")
    ]
    records = [
        record(point, write_ratio=0.5, uniform_writes=uniform, **setting)
        for uniform in (False, True)
        for setting in (*settings, {"coherence": "two-phase"})
    ]
    skewed, uniform = plots.figure_of(ExperimentReport("writes", records)).axes
    assert uniform.get_title() == f"{skewed.get_title()}, uniform writes"
    *measured, limit = (line for line in skewed.lines if not line.get_label().startswith("_"))
    assert list(limit.get_ydata()) == [120]
    measured.sort(key=lambda line: line.get_zorder())
    assert len(measured) == 6 and measured[-1].get_label() == "distcache, two-phase"
    assert all(under.get_linewidth() > over.get_linewidth() for under, over in pairwise(measured))


def test_several_seeds_give_a_median_and_a_range():
    records = [
        record(dataclasses.replace(POINT, throughput=rate, write_through_limit=120.0), seed=seed)
        for seed, rate in enumerate((80.0, 99.0, 85.0))
    ]
    figure = plots.figure_of(ExperimentReport("headline", [*records, record(None, seed=3)]))
    [axes] = figure.axes
    assert [bar.get_height() for bar in axes.patches] == [85]
    assert [list(line.get_ydata()) for line in axes.lines] == [[80, 99]]
    assert [marks.get_segments()[0][0][1] for marks in axes.collections] == [120]


def test_the_failure_plot_shows_what_a_dead_spine_should_cost():
    [axes] = plots.figure_of(
        ExperimentReport(
            "failure", [Measurement("timeline", Setting(racks=16), ZIPF, None, timeline=TIMELINE)]
        )
    ).axes
    assert [list(line.get_ydata()) for line in axes.lines[-2:]] == [[64, 62, 64], [64, 60, 64, 64]]


@pytest.mark.parametrize("experiment", ["scale", "writes", "headline", "spines", "failure"])
def test_an_experiment_with_no_figure_at_all_is_still_drawn(tmp_path, experiment):
    assert plots.draw(ExperimentReport(experiment, [record(None)]), tmp_path).stat().st_size
