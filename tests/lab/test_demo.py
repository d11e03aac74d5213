import asyncio
import json
from types import SimpleNamespace

import psutil
import pytest
import yaml
from typer.testing import CliRunner

from distcache.cli import app
from distcache.clients.asynchronous import AsyncClient
from distcache.clients.workloads.workload import zipf
from distcache.lab import demo
from distcache.lab.record import LabRecord
from support import labs

pytestmark = pytest.mark.lab


def test_the_demo_goes_on_when_an_agent_does_not_answer_and_says_so_once(tmp_path, monkeypatch):
    monkeypatch.setattr(demo, "_AGENT_TIMEOUT", 0.5)
    said = []
    observer = SimpleNamespace(say=said.append, show=lambda progress: None)
    workload = zipf(keys=20, requests=200, exponent=0.99, write_every=100)
    with labs.running(tmp_path, labs.TINY) as lab:
        agent = psutil.Process(lab.node("agent-rack")["pid"])

        async def freeze():
            agent.suspend()

        running = demo._Demo(LabRecord.require(tmp_path / ".distcache/lab"), workload, observer)
        try:
            result = asyncio.run(running.run(freeze))
        finally:
            agent.resume()
    assert (result.wrong, result.failed) == (0, 0)
    (remark,) = [text for text in said if text.startswith("The keys of rack are shown as last seen")]
    assert "no answer" in remark


@pytest.fixture
def small_demo(tmp_path, monkeypatch):
    """Return a function that runs the command on a lab of one server, with these further settings."""

    def run(**settings):
        (file := tmp_path / "topology.yaml").write_text(yaml.safe_dump(yaml.safe_load(labs.TINY) | settings))
        monkeypatch.setattr(demo, "DEFAULT_TOPOLOGY", file)
        monkeypatch.setattr(demo, "default_workload", lambda: zipf(20, 2000, 0.99, 100))
        return CliRunner().invoke(app, ["demo", "--json"])

    return run


def test_the_demo_fails_if_no_switch_answers(small_demo):
    result = small_demo(cache_size=0)
    assert json.loads(result.stdout)["hit_ratio"] == 0
    assert result.exit_code == 1 and "no switch answered a read" in str(result.exception)


def test_the_demo_fails_on_a_stale_value(small_demo, monkeypatch):
    store, written = AsyncClient.set, set()

    async def first_write_only(self, key, value, **options):
        if key not in written:
            written.add(key)
            await store(self, key, value, **options)

    monkeypatch.setattr(AsyncClient, "set", first_write_only)
    result = small_demo()
    wrong = json.loads(result.stdout)["wrong"]
    assert result.exit_code == 1 and wrong > 0 and f"{wrong} values were wrong" in str(result.exception)
