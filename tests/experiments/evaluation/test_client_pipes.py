"""A leaf whose clients lie in four pipes balances its reads on a sample of the replies."""

import pytest

from distcache.clients.workloads import loads
from distcache.experiments.evaluation.setting import Setting
from support.client_pipes import measured

pytestmark = [pytest.mark.switch, pytest.mark.store, pytest.mark.slow]


def test_a_tenth_of_the_replies_keeps_every_pipe_balanced():
    setting = Setting(racks=8, rack_servers=32, cache_size=20, server_rate=100_000, virtual_time=True)
    found = measured(setting, loads.zipf(1.1, 100_000), rate=2_000_000)
    assert found.throughput > 0.9 * found.bound and 0.05 < found.walked < 0.15
