import asyncio

from distcache import AsyncClient
from distcache.clients.workloads import key_names
from distcache.clients.workloads.runner import Runner
from distcache.clients.workloads.traces import Request
from distcache.clients.workloads.workload import recorded
from distcache.core.protocol.wire import Op


def test_a_trace_is_run_with_its_operations_sizes_and_times_to_live(lab, client):
    requests = [
        Request(b"read", Op.GET, 0, 0, 40),
        Request(b"read", Op.GET, 300, 0, 40),
        Request(b"written", Op.SET, 700, 5000),
        Request(b"deleted", Op.DELETE),
        Request(b"deleted"),
        Request(b"written"),
        Request(b"unsized"),
    ]
    workload = recorded("t", key_names.renamed(requests), with_sizes=True)
    keys = list(dict.fromkeys(workload.keys))

    async def main():
        async with AsyncClient(lab.service, timeout=20) as cache:
            runner = Runner(cache, 11)
            await runner.store(keys, workload.sizes)
            await runner.run(workload)
            return runner.checked, runner.wrong, runner.failed

    assert asyncio.run(main()) == (5, 0, 0)
    assert [client.strlen(key) for key in keys] == [300, 700, 0, 11] and len(keys[0]) == 40
    assert 4000 < client.ttl(keys[1]) <= 5000 and client.ttl(keys[0]) == -1
    for key in keys:
        client.delete(key)
