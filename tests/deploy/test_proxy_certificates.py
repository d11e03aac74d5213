"""A proxy's certificate renews leases, and can do nothing else."""

import re
from pathlib import Path
from types import SimpleNamespace

import pytest

from distcache.core.errors import UnavailableError
from distcache.core.protocol.messages import Lease, LeaseRequest, RefusedError
from distcache.core.protocol.services import AGENT, CONTROLLER
from distcache.core.runtime import rpc, tls
from distcache.core.runtime.tcp import Tcp
from distcache.deploy.certificates import Authority
from support import certificates, etcds
from support.calls import free_address, in_loop, served

SECURITY = (Path(__file__).parents[2] / "docs/security.md").read_text()


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    secrets, proxy = tmp_path_factory.mktemp("secrets"), tmp_path_factory.mktemp("proxy")
    authority = Authority(secrets)
    authority.issue_to_proxy(proxy)
    return SimpleNamespace(member=authority.provide("member", ["127.0.0.1"]), proxy=proxy)


class Controller:
    async def renew_lease(self, request):
        return Lease(request.done, 1.0)

    async def state(self):
        return "{}"


@in_loop
async def test_a_controller_lets_it_renew_a_lease_and_refuses_its_other_calls(folders):
    member, proxy, address = Tcp(tls.load(folders.member)), Tcp(tls.load(folders.proxy)), free_address()
    async with member.serving(CONTROLLER, Controller(), address):
        stub = rpc.stub(proxy, CONTROLLER, str(address))
        assert await stub.renew_lease(LeaseRequest("holder", "", 7)) == Lease(7, 1.0)
        for call in (stub.state, stub.status, lambda: stub.set_drained("spine1", True)):
            with pytest.raises(RefusedError, match="a proxy's certificate may not call"):
                await call()
        assert await rpc.stub(member, CONTROLLER, str(address)).state() == "{}"


@in_loop
async def test_other_daemons_refuse_it_in_the_handshake(folders, caplog):
    async with served(Tcp(tls.load(folders.member))) as agent:
        with pytest.raises(UnavailableError):
            await rpc.stub(Tcp(tls.load(folders.proxy)), AGENT, str(agent.address)).health()
        assert await agent.stub.counters() == {"rpc_tls_refused": 1}
    assert "unhandled critical extension" in caplog.text


@pytest.mark.process
@in_loop
async def test_one_that_is_made_by_hand_as_the_docs_say_is_limited_too(tmp_path):
    (mark,) = re.findall(r"\S+=critical,ASN1:NULL", SECURITY)
    authority, address = certificates.Authority(tmp_path), free_address()
    proxy = Tcp(tls.load(authority.issue("proxy", usage=f"serverAuth,clientAuth\n{mark}")))
    async with Tcp(tls.load(authority.issue("member"))).serving(CONTROLLER, Controller(), address):
        with pytest.raises(RefusedError, match="a proxy's certificate may not call state"):
            await rpc.stub(proxy, CONTROLLER, str(address)).state()


@pytest.mark.etcd
def test_etcd_refuses_it(folders, tmp_path):
    with etcds.running(tmp_path, certificates=folders.member) as (member,):
        assert member.post("kv/range", key=b"state")
        member._certificates = folders.proxy
        assert member.post("kv/range", key=b"state") is None
