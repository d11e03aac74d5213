"""The benchmark of a spine's death runs, on clusters of the smallest size."""

import json

import pytest
from typer.testing import CliRunner

from distcache.cli import app
from distcache.experiments.bench import control, fixture

pytestmark = pytest.mark.lab


def test_a_spines_death_is_timed_in_a_lab_and_among_many_shims_to_a_process(monkeypatch):
    monkeypatch.setattr(control, "RACKS", 2)
    monkeypatch.setattr(control, "RACK_SERVERS", 3)
    monkeypatch.setattr(control, "SHIM_PROCESSES", 1)
    monkeypatch.setattr(control, "LAB", fixture.shape(1, 1, 2))
    done = CliRunner().invoke(app, "bench control --rounds 1 --seconds 0.05 --json", catch_exceptions=False)
    figures = json.loads(done.stdout)["figures"]
    assert [figure["what"].split(":")[0] for figure in figures] == ["the default lab", *["6 shims"] * 3]
    assert all(figure["ours"] > 0 for figure in figures)
