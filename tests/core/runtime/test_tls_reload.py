"""A daemon follows its certificate, key and authorities while it runs."""

import asyncio
import ssl

import pytest

from distcache.core.errors import UnavailableError
from distcache.core.protocol.messages import Health
from distcache.core.protocol.services import AGENT
from distcache.core.runtime import metrics, rpc, tls
from distcache.core.runtime.tcp import Tcp
from support.calls import free_address, in_loop, served, until
from support.certificates import Authority, install

pytestmark = pytest.mark.process


@pytest.fixture(autouse=True)
def quick_polls(monkeypatch):
    monkeypatch.setattr(tls, "POLL_SECONDS", 0.01)


@pytest.fixture
def old(tmp_path):
    return Authority(tmp_path / "old")


@pytest.fixture
def new(tmp_path):
    return Authority(tmp_path / "new")


async def reload(credentials, source, target):
    before = credentials.client
    install(source, target)
    await until(lambda: credentials.client is not before)


async def scrape(address, credentials):
    reader, writer = await asyncio.open_connection(*address, ssl=credentials.client)
    try:
        writer.write(b"GET /metrics HTTP/1.0\r\n\r\n")
        return (await reader.read()).decode()
    finally:
        writer.transport.abort()


async def no_numbers():
    return metrics.Reading("", {})


@in_loop
async def test_only_the_connections_of_a_removed_authority_end_and_none_in_a_call(old, new):
    folder = new.issue("daemon", trusting=[old])
    ours, outgoing = tls.load(folder), Tcp(tls.load(old.issue("outgoing", trusting=[new])))
    async with served(Tcp(ours)) as agent:
        idle, busy, staying = (
            rpc.Connection(network, AGENT, str(agent.address))
            for network in (outgoing, outgoing, Tcp(tls.load(new.issue("staying"))))
        )
        assert await idle.stub().health() == await staying.stub().health()
        call = asyncio.create_task(busy.stub().purge("under way"))
        await until(lambda: agent.heard)

        await reload(ours, new.issue("next"), folder)
        assert await staying.stub().counters() == {"rpc_untrusted": 1}
        agent.purged.set()
        await call
        assert await staying.stub().counters() == {"rpc_untrusted": 2} and agent.heard == ["under way"]
        for connection in (idle, busy):
            with pytest.raises(UnavailableError, match="TLS"):
                await connection.stub().health()
        staying.close()


@in_loop
async def test_a_caller_leaves_a_server_whose_authority_it_has_removed(old, new):
    folder = new.issue("caller", trusting=[old])
    ours = tls.load(folder)
    async with served(Tcp(ours)), served(Tcp(tls.load(old.issue("server", trusting=[new])))) as agent:
        with rpc.Connection(Tcp(ours), AGENT, str(agent.address)) as connection:
            assert await connection.stub().health() == Health(7, "")
            await reload(ours, new.issue("next"), folder)
            with pytest.raises(UnavailableError, match="TLS failed"):
                await connection.stub().health()


@in_loop
async def test_bad_files_change_nothing_and_show_in_the_log_and_the_metrics(old, new, caplog):
    folder, successor, address = old.issue("daemon"), new.issue("next"), free_address()
    ours, peer = tls.load(folder), tls.load(old.issue("peer"))
    good = {path: path.read_bytes() for path in folder.iterdir()}
    authority, other = (folder / "ca.crt").read_bytes(), (successor / "ca.crt").read_bytes()
    async with served(Tcp(ours)) as agent, metrics.serving(address, ours, "agent", no_numbers):
        for name, content, reason in (
            ("tls.key", (successor / "tls.key").read_bytes(), "key values mismatch"),
            ("tls.crt", good[folder / "tls.crt"][:200], "holds no certificate"),
            ("ca.crt", authority + other[:200], "damaged or cut short"),
            ("ca.crt", other, "peers would refuse it"),
            ("tls.key", None, "No such file"),
        ):
            (folder / name).unlink() if content is None else (folder / name).write_bytes(content)
            await until(lambda: ours.problem)
            assert await rpc.stub(Tcp(peer), AGENT, str(agent.address)).health() == Health(7, "")
            assert "distcache_agent_tls_reload_failed 1.0" in await scrape(address, peer)
            assert caplog.text.count(reason) == 1
            (folder / name).write_bytes(good[folder / name])
            await until(lambda: not ours.problem)

        await reload(ours, successor, folder)
        assert "distcache_agent_tls_reload_failed 0.0" in await scrape(address, tls.load(successor))
        with pytest.raises(ssl.SSLCertVerificationError):
            await scrape(address, peer)
