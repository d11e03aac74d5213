"""A controller that a deployment has left out does not lead, on a real etcd."""

import asyncio

import pytest

from distcache.control import etcd
from distcache.control.etcd_gateway import Endpoint, Gateway
from distcache.control.lease import DeposedError
from distcache.control.mirror import Mirror
from support import etcds
from support.calls import in_loop, until

pytestmark = pytest.mark.etcd


@pytest.fixture
def gateway(tmp_path):
    with etcds.running(tmp_path) as (member,):
        yield lambda: Gateway([Endpoint.parse(member.url)], None)


@in_loop
async def test_it_is_deposed_and_stands_by_until_it_is_a_candidate_again(gateway, tmp_path, caplog):
    replica = etcd.EtcdLease(gateway(), "/ours", Mirror(tmp_path / "state.json"), "a:1")

    async def lead():
        async with replica.taken():
            return True

    async with replica.taken():
        await etcd.set_candidates(gateway(), "/ours", ["b:1"])
        with pytest.raises(DeposedError, match="no longer names it"):
            await replica.keep()
    campaign = asyncio.create_task(lead())
    await until(lambda: "a deployment has left this replica out" in caplog.text)
    assert not campaign.done()
    await etcd.set_candidates(gateway(), "/ours", ["a:1", "b:1"])
    assert await asyncio.wait_for(campaign, 30)
