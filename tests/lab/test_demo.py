import asyncio
from types import SimpleNamespace

import psutil

from distcache.clients import workloads
from distcache.lab import demo
from distcache.lab.record import Record
from support import labs


def test_the_demo_goes_on_when_an_agent_does_not_answer_and_says_so_once(tmp_path, monkeypatch):
    monkeypatch.setattr(demo, "_AGENT_DEADLINE", 0.5)
    said = []
    audience = SimpleNamespace(say=said.append, show=lambda glance: None)
    workload = workloads.zipf(keys=20, requests=200, exponent=0.99, write_every=100)
    with labs.running(tmp_path, labs.TINY) as lab:
        agent = psutil.Process(lab.node("agent-rack")["pid"])

        async def freeze():
            agent.suspend()

        show = demo._Show(Record.require(tmp_path / ".distcache/lab"), workload, audience)
        try:
            result = asyncio.run(show.play(freeze))
        finally:
            agent.resume()
    assert (result.wrong, result.failed) == (0, 0)
    (remark,) = [text for text in said if text.startswith("The keys of rack are shown as last seen")]
    assert "no answer" in remark
