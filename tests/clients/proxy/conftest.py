import pytest

from support import proxies


@pytest.fixture(scope="module")
def proxy(lab):
    with proxies.proxy(lab.service, "--timeout", "30") as address:
        yield address
