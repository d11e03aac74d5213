"""The conformance suite runs each test on every driver."""

import pytest

from support.bfrt_bench import Bench


@pytest.fixture
def bench():
    with Bench() as made:
        yield made


@pytest.fixture(params=["grpc", "sde", "local"])
def kind(request):
    return request.param


@pytest.fixture
def driver(bench, kind):
    bench.open_ports()
    return bench.connect(kind)
