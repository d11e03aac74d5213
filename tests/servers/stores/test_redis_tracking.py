"""Which changes of a real Redis the tracker reports. tests/lab/test_eviction.py has the switches too."""

import asyncio

import pytest
import redis

from distcache.core.protocol.wire import Status
from distcache.core.runtime import daemon
from distcache.servers.stores.base import StoreResult
from distcache.servers.stores.redis_endpoint import Endpoint
from distcache.servers.stores.redis_tracking import ChangeTracker
from support import stores
from support.calls import in_loop

pytestmark = pytest.mark.store


@in_loop
async def test_a_change_of_the_widest_value_is_reported_and_the_shims_own_write_is_not():
    keys, widest, reports = [b"own", b"foreign"], bytes(1008), asyncio.Queue()
    with stores.of_kind("redis") as server, redis.Redis(*server.address) as other:
        tracker = ChangeTracker(Endpoint(server.url))
        async with daemon.Tasks() as tasks:
            tasks.spawn("tracker", tracker.run(lambda: keys, reports.put_nowait))
            await asyncio.sleep(0)
            for key in keys:
                tracker.note_fill(key, StoreResult(Status.OK, widest))
            tracker.note_write(b"own")
            other.mset(dict.fromkeys(keys, b"new"))
            assert await asyncio.wait_for(reports.get(), 60) == [b"foreign"]
