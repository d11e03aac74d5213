import asyncio
import re
import shutil
import ssl

import pytest

from distcache.core.errors import ConfigError, UnavailableError
from distcache.core.protocol.messages import Health
from distcache.core.protocol.services import AGENT
from distcache.core.runtime import listener, rpc, tls
from distcache.core.runtime.tcp import Tcp
from support.calls import free_address, in_loop, served, until
from support.certificates import Authority, openssl


@pytest.fixture(scope="module")
def ours(tmp_path_factory):
    return Authority(tmp_path_factory.mktemp("ours"))


@pytest.fixture(scope="module")
def theirs(tmp_path_factory):
    return Authority(tmp_path_factory.mktemp("theirs"))


@pytest.fixture(scope="module")
def secure(ours):
    return Tcp(tls.load(ours.issue("member")))


async def failure(network, agent):
    with pytest.raises(UnavailableError) as caught:
        await rpc.stub(network, AGENT, str(agent.address)).purge("s")
    assert not agent.heard
    return str(caught.value)


@pytest.mark.process
@in_loop
async def test_members_call_each_other_across_a_restart(ours, secure):
    address = free_address()
    peer = rpc.Connection(Tcp(tls.load(ours.issue("caller"))), AGENT, str(address))
    for _ in range(2):
        async with served(secure, address):
            assert await peer.stub().holds([bytes(1_000_000), b"\xff"]) == [False, True]
    peer.close()


@pytest.mark.process
@in_loop
async def test_a_caller_with_no_certificate_is_refused(ours, secure, caplog):
    anonymous = tls.load(ours.issue("anonymous"))
    anonymous.client = ssl.create_default_context(cafile=ours.folder / "ca.crt")
    anonymous.client.verify_flags = ssl.VERIFY_DEFAULT
    async with served(secure) as agent:
        assert "TLS" in await failure(Tcp(anonymous), agent)
        assert await agent.stub.counters() == {"rpc_tls_refused": 1}
        assert "peer did not return a certificate" in caplog.text


@pytest.mark.process
@in_loop
async def test_a_caller_of_another_authority_is_refused(ours, theirs, secure, caplog):
    async with served(secure) as agent:
        assert "TLS" in await failure(Tcp(tls.load(theirs.issue("guest", trusting=[ours]))), agent)
        assert await agent.stub.counters() == {"rpc_tls_refused": 1}
        assert re.search("TLS failed: (self.signed|unable to get local issuer)", caplog.text)


@pytest.mark.process
@in_loop
async def test_a_server_of_another_authority_or_name_is_refused(ours, theirs, secure):
    async with served(Tcp(tls.load(theirs.issue("host", trusting=[ours])))) as agent:
        assert re.search("TLS failed: (self.signed|unable to get local issuer)", await failure(secure, agent))
    async with served(Tcp(tls.load(ours.issue("other", host="DNS:other.invalid")))) as agent:
        assert "TLS failed: IP address mismatch" in await failure(secure, agent)


@pytest.mark.process
@in_loop
async def test_plaintext_and_tls_name_each_other(secure):
    async with served(secure) as agent:
        assert "it speaks only TLS; add --tls" in await failure(Tcp(), agent)
        assert await agent.stub.counters() == {"rpc_tls_refused": 1}
    async with served() as agent:
        assert "it does not speak TLS" in await failure(secure, agent)
        assert await agent.stub.counters() == {"rpc_tls_refused": 1}


@pytest.mark.process
@in_loop
async def test_a_stalled_handshake_is_dropped(secure, monkeypatch, caplog):
    async with served(secure) as agent:
        with monkeypatch.context() as patch:
            patch.setattr(listener, "TIMEOUT", 0.2)
            _, writer = await asyncio.open_connection(*agent.address)
            writer.write(b"\x16\3\1")
            await until(lambda: "rpc_too_slow: 1" in caplog.text)
        assert await agent.stub.health() == Health(7, "")
        writer.close()


def refusal(folder):
    with pytest.raises(ConfigError) as caught:
        tls.load(folder)
    return str(caught.value)


@pytest.mark.process
@pytest.mark.parametrize("name", [tls.AUTHORITY, tls.CERTIFICATE, tls.KEY])
def test_a_missing_or_garbled_file_is_named(ours, name):
    folder = ours.issue(f"without-{name}")
    for content in (b"", b"text\n", bytes(range(256))):
        (folder / name).write_bytes(content)
        assert re.fullmatch(
            f"{folder / name}: holds no (certificate|private key) in PEM form", refusal(folder)
        )
    (folder / name).unlink()
    assert refusal(folder).startswith(f"{folder / name}: cannot be read: No such file")


@pytest.mark.process
def test_a_key_that_will_not_do_is_named(ours):
    folder = ours.issue("mismatched")
    openssl(folder, "pkey -in tls.key -aes128 -passout pass:secret -out locked.key")
    shutil.copy(ours.folder / "ca.key", folder / "tls.key")
    assert refusal(folder).endswith(f"cannot be used as the key of {folder}/tls.crt: key values mismatch")
    shutil.copy(folder / "locked.key", folder / "tls.key")
    assert "tls.key: has a passphrase" in refusal(folder)


@pytest.mark.process
def test_a_certificate_that_peers_would_refuse_is_named(ours, theirs):
    assert "tls.crt: peers would refuse it: certificate has expired" in refusal(ours.issue("old", days=0))
    assert "purpose" in refusal(ours.issue("server-only", usage="serverAuth"))
    stray = theirs.issue("stray")
    shutil.copy(ours.folder / "ca.crt", stray)
    assert "unable to get local issuer certificate" in refusal(stray)
