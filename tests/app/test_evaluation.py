import json

import pytest
from typer.testing import CliRunner

from distcache.cli import app
from distcache.core.errors import ConfigError
from distcache.experiments.evaluation import measure

pytestmark = [pytest.mark.switch, pytest.mark.process]

TINY = ["--racks", "2", "--rack-servers", "2", "--virtual-time"]


def run(*arguments):
    return CliRunner().invoke(app, ["eval", *map(str, arguments)])


def test_a_point_is_measured_and_then_found(tmp_path):
    arguments = ["point", *TINY, "--mechanism", "partition", "--zipf", 1.2, "--keys", 500, "--cache-size", 2]
    first = run(*arguments, "--out", tmp_path, "--json")
    result = json.loads(first.stdout)
    assert 0.5 * result["bound"] < result["throughput"] < 1.2 * result["bound"]
    assert first.stderr.count("offered") == len(result["trials"])
    second = run(*arguments, "--out", tmp_path)
    assert second.stderr == "An earlier run measured this point.\n"
    assert second.stdout.startswith("Measured: software switch, virtual time.")
    assert f"throughput    {result['throughput']:.3g}\n" in second.stdout
    assert "an idle write p50" in second.stdout and f"commit        {result['commit']}" in second.stdout
    listed = run("show", tmp_path).stdout
    assert listed.startswith("partition, Zipf 1.2, 2x2 servers") and "criterion reads-and-writes" in listed


def test_a_point_takes_the_columns_of_a_trace(tmp_path):
    rows = (f"{n % 7} {n * n % 50} {'set' if n % 10 == 0 else 'get'} 20\n" for n in range(200))
    (trace := tmp_path / "t").write_text("".join(rows))
    options = ["--trace", trace, "--trace-format", "delimited", "--trace-columns", "key=2,size=4"]
    ran = run("point", *TINY, "--mechanism", "nocache", *options, "--json")
    result = json.loads(ran.stdout)
    assert (result["load"]["keys"], result["load"]["value_bytes"]) == (22, 20)
    assert (result["setting"]["write_ratio"], result["trace"]["writes"]) == (0.1, 20)
    assert ran.stderr.startswith("Trace: delimited, columns: key=2, op=3, size=4")


def test_an_experiment_writes_json_csv_and_a_plot(tmp_path):
    ran = run("failure", *TINY, "--out", tmp_path, "--json")
    result = json.loads(ran.stdout)
    assert result["files"] == [str(tmp_path / f"failure.{suffix}") for suffix in ("json", "csv", "png")]
    assert json.loads((tmp_path / "failure.json").read_text())["records"] == result["records"]
    assert "50% of the timeline" in ran.stderr
    again = run("failure", *TINY, "--out", tmp_path)
    assert again.stderr.endswith("done (stored)\n") and "remapped" in again.stdout


def test_an_overloaded_machine_gives_no_figure_and_fails(tmp_path, monkeypatch):
    def overloaded(*_):
        raise measure.OverloadError("too slow")

    monkeypatch.setattr(measure, "measure", overloaded)
    point = run("point", "--json")
    assert json.loads(point.stdout)["throughput"] is None and str(point.exception) == "too slow"
    skew = run("skew", "--quick", "--out", tmp_path)
    assert skew.stdout.count("no figure") == 9
    assert str(skew.exception) == "no figure for 9 of 9 points: too slow"
    run("draw", tmp_path, "--out", tmp_path / "again")
    assert (tmp_path / "again/skew.png").read_bytes() == (tmp_path / "skew.png").read_bytes()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["point", "--mechanism", "best"], "choose one of nocache, partition"),
        (["point", "--shift", "10"], "write SECONDS:KEYS"),
        (["point", "--shift", "0:5"], "both above 0"),
        (["point", "--testbed", "nothing.yaml"], "nothing.yaml: cannot be read"),
        (["point", "--coherence", "none"], "choose store-first or two-phase"),
        (["point", "--uniform-writes"], "add --write-ratio"),
        (["point", "--spine-speed", "0"], "give a number of racks"),
        (["point", "--layers", "3", "--mechanism", "one-hash"], "one-hash has only two layers"),
        (["layers", "--layers", "3"], "leave out --layers"),
        (["show", "nowhere"], "nowhere: has no points"),
        (["draw", "nowhere"], "nowhere: has no results"),
    ],
)
def test_bad_options_are_explained(arguments, message):
    error = run(*arguments).exception
    assert isinstance(error, ConfigError) and message in str(error)
