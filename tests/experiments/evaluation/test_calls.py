import asyncio

import pytest

from distcache.core.protocol.messages import RefusedError
from distcache.core.protocol.services import SHIM
from distcache.core.runtime import rpc
from distcache.experiments.evaluation.calls import InProcessNetwork


class FailingShim:
    async def write_report(self):
        raise RefusedError("no report")


def test_a_failure_that_the_caller_ignores_still_ends_the_measurement():
    network = InProcessNetwork()
    shim = network.add(SHIM, "server", FailingShim())
    network.raise_failure()
    assert asyncio.run(rpc.or_none(shim.write_report())) is None
    with pytest.raises(RefusedError, match="no report"):
        network.raise_failure()
