import pytest

from support import labs


@pytest.fixture(scope="session")
def lab(tmp_path_factory):
    """A small lab for tests that break nothing in it. Each uses keys of its own."""
    with labs.running(tmp_path_factory.mktemp("shared-lab")) as running:
        yield running


@pytest.fixture
def client(lab):
    with lab.client(timeout=20) as connected:
        yield connected
