"""Topologies, reports, results and an import's progress of the first release open with nothing lost."""

import json
from pathlib import Path

import pytest
import redis

from distcache.cli import drill_compare
from distcache.drills.reporting import files
from distcache.experiments.evaluation import results
from support import stores
from support.release import CURRENT, lost

pytestmark = pytest.mark.release

# The release's importer, stopped after its first batch as if by Ctrl-C.
INTERRUPTED_IMPORT = """
import asyncio, pathlib, sys
from distcache.clients import importing
def tell(progress, total):
    if progress.copied:
        sys.exit()
asyncio.run(importing.copy(sys.argv[1], sys.argv[2], pathlib.Path(sys.argv[3]), False, tell))
"""
# A soak's report, as the release saves one.
SAVE_REPORT = """
import pathlib, sys
from distcache.lab.drills.report import *
found = Report("soak", "2026-01-02T03:04:05Z", {"spines": 2}, {"cores": 2}, passed=True, reads=700, seed=1)
found.timings = [Timing("writes resume", "the failure", 2.5, 2, False)]
found.promises = [Promise("memory is flat", True)]
found.memory, found.memory_flat = [Memory("switches", [(0.0, 40.0), (2.0, 40.5)], 0.5, True)], True
found.events, found.samples = [Event(0.5, "fault", "kill")], [Sample(2.0, 200, 100, 50, 10, 0, 0)]
print(save(found, "<svg/>", pathlib.Path(sys.argv[1]))[0], end="")
"""


def test_a_drill_report_keeps_every_figure_and_can_be_compared(first_release, tmp_path, capsys):
    old = Path(first_release.run("-c", SAVE_REPORT, tmp_path).stdout)
    new = files.save(files.load(old), tmp_path).report
    assert lost(json.loads(old.read_text()), json.loads(new.read_text())) == []
    drill_compare.compare(old, new, as_json=True)
    figures = {row["name"]: row["first"] for row in json.loads(capsys.readouterr().out)["rows"]}
    assert figures["verdict"] == "passed, but MISSED 1 time target"
    assert (figures["length"], figures["throughput"], figures["writes resume"]) == (2, 360, 2.5)


@pytest.mark.parametrize("name", ["lab", "testbed", "fabric"])
def test_an_example_topology_means_what_it_meant(first_release, name):
    file = first_release.source / f"examples/{name}.yaml"
    old, new = (
        json.loads(each.distcache("check", file, "--json").stdout) for each in (first_release, CURRENT)
    )
    assert old["valid"] and lost(old, new) == []


def test_the_reports_of_experiments_keep_every_figure_and_can_be_drawn(first_release, tmp_path):
    folder = first_release.source / "docs/results"
    for report in results.load_reports(folder):
        results.save_report(tmp_path, report)
    originals = sorted(folder.glob("*.json"))
    assert len(originals) == 5
    for original in originals:
        assert (
            lost(json.loads(original.read_text()), json.loads((tmp_path / original.name).read_text())) == []
        )
    drawn = json.loads(CURRENT.distcache("eval", "draw", folder, "--out", tmp_path, "--json").stdout)["files"]
    assert sorted(Path(plot).stem for plot in drawn) == [original.stem for original in originals]


def test_a_point_that_the_release_measured_is_kept_and_not_taken_for_a_new_one(first_release, tmp_path):
    setting = ("--racks", 2, "--rack-servers", 2, "--cache-size", 5, "--keys", 1000, "--virtual-time")

    def measure(installation, *more):
        printed = installation.distcache("eval", "point", *setting, *more, "--out", tmp_path, "--json").stdout
        return json.loads(printed), {path: path.read_bytes() for path in (tmp_path / "points").iterdir()}

    (old, stored), (new, kept) = measure(first_release), measure(CURRENT, "--coherence", "two-phase")
    assert old["throughput"] > 0 and old.keys() <= new.keys() and lost(old["setting"], new["setting"]) == []
    assert len(stored) == 1 and len(kept) == 2 and stored.items() <= kept.items()
    listed = json.loads(CURRENT.distcache("eval", "show", tmp_path, "--json").stdout)["records"]
    [released] = (record for record in listed if record["criterion"] == "all-requests")
    assert released["setting"]["coherence"] == "two-phase"
    assert lost(json.loads(*stored.values()), {"version": 1, **released}) == []


def test_an_import_that_the_release_began_is_resumed(first_release, lab, client, tmp_path):
    values, progress = (
        {f"resumed:{number}": b"%d" % number for number in range(700)},
        tmp_path / "import.json",
    )
    with stores.redis_server() as (address, _), redis.Redis(*address) as source:
        source.mset(values)
        url = f"redis://{address}/0"
        first_release.run("-c", INTERRUPTED_IMPORT, url, lab.service, progress)
        assert 0 < json.loads(progress.read_text())["copied"] < len(values)
        done = CURRENT.distcache("import", url, "--service", lab.service, "--progress", progress, "--json")
    # An import that began again would count the first batch as kept.
    assert lost({"copied": len(values), "kept": 0}, json.loads(done.stdout)) == []
    assert client.mget(list(values)) == list(values.values())
