import pytest

from support.bfrt_bench import Bench
from support.bfrt_wire import Wire


@pytest.fixture
def bench():
    with Bench() as made:
        made.open_ports()
        yield made


@pytest.fixture
def wire(bench):
    return Wire(bench)
