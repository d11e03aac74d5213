import pytest

from support import labs, proxies


@pytest.fixture(scope="module")
def proxy(lab):
    with proxies.proxy(lab.service, "--timeout", "30") as address:
        yield address


@pytest.fixture(scope="session")
def tagged_lab(tmp_path_factory):
    """A lab of four servers with hash tags, which tests may flush."""
    with labs.running(
        tmp_path_factory.mktemp("tagged"), labs.WITH_TAGS + "durability: everysec\n"
    ) as running:
        yield running


@pytest.fixture(scope="module")
def tagged(tagged_lab):
    with proxies.proxy(tagged_lab.service, "--timeout", "30", "--admin") as address:
        yield address


@pytest.fixture
def ask(tagged):
    """A connection to the emptied lab with hash tags."""
    with proxies.Raw(tagged) as connection:
        assert connection("FLUSHALL") == b"+OK\r\n"
        yield connection
