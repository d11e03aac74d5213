"""The drill that starts Sentinels of its own."""

import json
import signal
import subprocess

import pytest

from support import labs
from support.labs import distcache, eventually


@pytest.mark.lab
def test_the_drill_passes_reports_its_time_and_leaves_nothing(tmp_path):
    (scratch := tmp_path / "tmp").mkdir()
    result = distcache(
        "drill", "store-failover", "--slack", "10", "--json", cwd=tmp_path, env={"TMPDIR": str(scratch)}
    )
    summary = json.loads(result.stdout)
    assert (summary["passed"], summary["stale_reads"], summary["lost_writes"]) == (True, 0, 0)
    (timing,) = [timing for timing in summary["timings"] if timing["target"]]
    assert (timing["since"], timing["target"]) == ("the promotion", 20) and timing["seconds"] > 0
    assert [promise["kept"] for promise in summary["promises"]] == [True, True]
    assert not labs.working_in(tmp_path) and not list(scratch.iterdir())


@pytest.mark.lab
@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL], ids=lambda ending: ending.name)
def test_a_drill_that_is_ended_while_its_sentinels_start_leaves_nothing(tmp_path, monkeypatch, ending):
    (scratch := tmp_path / "tmp").mkdir()
    monkeypatch.setenv("TMPDIR", str(scratch))
    with subprocess.Popen([*labs.COMMAND, "drill", "store-failover"], cwd=tmp_path) as drill:
        try:
            eventually(lambda: len(labs.working_in(scratch)) >= 6, 120)
        finally:
            drill.send_signal(ending)
    eventually(lambda: not labs.working_in(tmp_path) and not list(scratch.iterdir()))


@pytest.mark.process
def test_a_deployment_is_refused_before_any_machine_is_reached(tmp_path):
    (file := tmp_path / "t.yaml").write_text(labs.TINY)
    refusal = distcache("drill", "store-failover", "--on", file, cwd=tmp_path, status=1).stderr
    assert "runs only on a lab of its own" in refusal
